"""Turns new sentences into the rows of tokens that a trained classifier takes."""

import logging
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import plain_text, sentences
from pcn_dist.data.corpora.csv_header import is_table
from pcn_dist.data.corpora.files import format_of
from pcn_dist.data.corpora.text_tables import open_table, text_columns
from pcn_dist.data.description import Description
from pcn_dist.data.formats import compression
from pcn_dist.data.formats.torch_datasets import as_array
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_BETWEEN_PAIR = " | "  # in the name of a pair

log = logging.getLogger(__name__)


def read_sentences(value: Any, trained_on: Description, config: DataConfig) -> tuple[Sequence[str | int], np.ndarray]:
    """Return each input's name, and all of their tokens as [inputs, context].

    `value` is a sentence, a list of them, the `Path` of a file of them, or rows of token numbers. A sentence is its own
    name. A run on pairs takes a pair of sentences in place of each.
    """
    if isinstance(value, os.PathLike):
        value = _samples_in(Path(value).expanduser(), trained_on, config)
    elif hasattr(value, "tolist"):  # an array, a tensor or a pandas Series
        value = value.tolist()
    samples = _as_samples(value, is_pair=trained_on.is_pair)
    if samples is None:
        tokens = _checked_tokens(value, trained_on)
        return range(len(tokens)), tokens
    if len(samples) == 0:
        raise InputError("There are no sentences.")

    rows = sentences.rows_for_run(samples, config.tokenizer, trained_on)
    if not rows.lengths.all():
        raise InputError(f"Sentence {rows.lengths.argmin() + 1} is empty.")
    context = trained_on.shape[0]
    if too_long := np.count_nonzero(rows.lengths > context):
        log.warning(f"{too_long:,} of the {len(samples):,} sentences are cut to data.context {context}.")
    return [_BETWEEN_PAIR.join(sample) for sample in samples], rows.tokens


def _as_samples(value: Any, *, is_pair: bool) -> list[sentences.Sample] | None:
    """Return a caller's sentences or pairs, or None if they are no text."""
    is_lone_pair = is_pair and _are_texts(value) and len(value) == 2
    items = [value] if isinstance(value, str) or is_lone_pair else value
    if not isinstance(items, Sequence) or not all(isinstance(item, str) or _are_texts(item) for item in items):
        return None
    samples = [(item,) if isinstance(item, str) else tuple(item) for item in items]
    if any(len(sample) != 1 + is_pair for sample in samples):
        raise InputError(f"The run takes {'pairs of sentences' if is_pair else 'single sentences, and no pairs'}.")
    return samples


def _are_texts(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)


def _samples_in(path: Path, trained_on: Description, config: DataConfig) -> list[sentences.Sample]:
    """Return a text's lines that are not blank, or a table's columns of text."""
    file_format = format_of(path.name)
    if file_format in (None, "tokens") or not path.is_file():
        raise InputError(f"The run takes a .txt with a sentence on each line, or a table of them, but {path} is none.")
    compression.check_unpacked_size([path])
    samples: list[sentences.Sample]
    with tempfile.TemporaryDirectory() as scratch:
        reading = Reading(config, Path(scratch), needs_labels=False, text_rules=trained_on.reading)
        may_have_header = config.header is not False and not reading.has_old_text_rules
        if file_format == "plain" and not (may_have_header and is_table(path, reading)):
            samples = [(line.removesuffix("\n"),) for _, line in plain_text.lines(path, reading) if line.strip()]
        else:
            columns = text_columns(open_table(path, reading), reading)
            samples = list(sentences.samples_in([path], columns, reading, "Reading the sentences"))
    for warning in reading.warnings:
        log.warning(warning)
    return samples


def _checked_tokens(value: Any, trained_on: Description) -> np.ndarray:
    """Return a caller's token numbers as int64 [inputs, context], or raise an `InputError` if they do not fit."""
    (context,) = trained_on.shape
    vocabulary_size = len(trained_on.vocabulary)
    refusal = InputError(
        f"The run takes sentences, or rows of {context} whole numbers from 0 to {vocabulary_size - 1}."
    )
    try:
        tokens = np.atleast_2d(as_array(value))
    except ValueError as error:  # rows of different lengths
        raise refusal from error
    if (
        tokens.dtype.kind not in "iu"
        or tokens.shape[1:] != (context,)
        or ((tokens < 0) | (tokens >= vocabulary_size)).any()
    ):
        raise refusal
    return tokens.astype(np.int64)
