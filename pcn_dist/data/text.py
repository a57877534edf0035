"""Reads text into the cache as tokens, and opens those as a run's splits. The readers are in `corpora`.

A language model trains on windows. A *window* is `data.context` tokens in a row, and each token's label is the next
one. A table that has labels beside its text is read as sentences for a classifier instead, and one of messages as
conversations. Text is tokenised a piece at a time, and the tokens are mapped from the cache, so memory does not grow
with the text.
"""

import contextlib
import hashlib
import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcn_dist.data import stamps
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import conversations, sentences, token_files, token_store
from pcn_dist.data.corpora.conversations import PaddedRows
from pcn_dist.data.corpora.documents import DocumentReader
from pcn_dist.data.corpora.files import (
    Corpus,
    find_corpus,
    format_of,
    is_loosely_named_text,
    token_files_in,
    warn_of_equal_files,
)
from pcn_dist.data.corpora.messages import TEMPLATE_COLUMNS, chat_columns
from pcn_dist.data.corpora.plain_text import blocks
from pcn_dist.data.corpora.text_tables import first_table, label_columns, text_columns
from pcn_dist.data.description import Description
from pcn_dist.data.formats import archives, compression
from pcn_dist.data.formats.files import walk
from pcn_dist.data.formats.tabular.arrow_files import schema_of
from pcn_dist.data.formats.tabular.arrow_images import may_hold_images
from pcn_dist.data.formats.tabular.table_columns import ROW_NUMBER_NAMES, TARGET_NAMES, USUAL_TEXT_COLUMN
from pcn_dist.data.source_data import Reading, some_of
from pcn_dist.data.splits import as_fraction, warn_of_unused_test_share
from pcn_dist.data.tokenizers import Tokenizer, find_tokenizer, start_tokens_for
from pcn_dist.errors import InputError

_SPLITS = ("train", "validation", "test")
_USUAL_TEST_SHARE = 0.1

log = logging.getLogger(__name__)


class Samples(NamedTuple):
    """A split's windows, sentences or conversations, as views of the cache."""

    inputs: np.ndarray | PaddedRows  # [samples, tokens]
    labels: np.ndarray | PaddedRows  # for a language model, the token after each input


def is_text(path: Path | None) -> bool:
    """Whether a path names a file of plain text: a `.txt` or `.md`, which may be compressed."""
    return path is not None and format_of(path.name) == "plain" and not path.is_dir()


def can_only_be_text(source: Path, *, has_targets: bool) -> bool:
    """Whether a model of `model.kind: module` reads a source as text, though no key of `data` says so.

    It is false for all that trains as images, arrays or a table of features, on which stored runs rely.
    `has_targets` is whether `data.target_column` is set.
    """
    with contextlib.suppress(InputError, OSError):  # reading the source will say what is wrong with it
        if not source.is_dir():
            return format_of(source.name) == "tokens" or _holds_only_text(source, has_targets=has_targets)
        if {"train.bin", "val.bin"} <= {path.name for path in token_files_in(source)}:
            return True
        has_text = False
        for entry in walk(source):  # which ends at the first image of an image set
            if _holds_only_text(Path(entry.path), has_targets=has_targets):
                has_text = True
            elif not entry.name.lower().startswith(("readme", "license", "cache-")):
                return False
        return has_text
    return False


def holds_conversations(config: DataConfig) -> bool:
    """Whether `data.source` will be read as conversations. It looks only at the start of one file."""
    if config.chat_columns:
        return True
    with tempfile.TemporaryDirectory() as scratch, contextlib.suppress(InputError, OSError):  # reading it will say more
        reading = Reading(config, Path(scratch), is_glance=True)
        corpus = find_corpus(Path(config.source), reading)
        is_table = corpus.format not in ("plain", "tokens")
        return is_table and chat_columns(first_table(corpus.splits["train"], reading), reading) is not None
    return False


def tokenizer_stamp(config: DataConfig) -> str:
    """Return a text that changes when `data.tokenizer` does: the stamp of its files, or else its name."""
    path = Path(config.tokenizer)
    return stamps.of_path(path) if path.exists() else config.tokenizer


def convert(source: Path | None, reading: Reading, folder: Path, run: Description | None) -> Description:
    """Write a text's tokens into the cache entry `folder`, and describe them.

    Args:
        source: The file or folder, or None if `data.source` is neither.
        reading: The config, and where notes and warnings go.
        folder: The cache entry that is being built.
        run: The description of a run's data, if the text is for that run. It is then read for the same task, and its
            characters and classes are numbered as that run's were.
    """
    if source is not None and source.name.lower().endswith(archives.SUFFIXES) and source.is_file():
        with archives.as_folder(source, reading) as unpacked:
            return convert(unpacked, reading, folder, run)
    corpus = find_corpus(source, reading, needs_train=run is None)
    if not reading.has_old_text_rules:
        compression.check_unpacked_size(corpus.paths)
        warn_of_equal_files(corpus.paths, reading)
    if corpus.format in ("plain", "tokens"):
        if (reading.config.target_column and run is None) or (run and run.pad_token is not None):
            raise InputError(f"{source} is no table, so it has no labels. A classifier needs sentences with labels.")
        if reading.config.chat_columns or (run and run.chat):
            raise InputError(f"{source} is no table, so it holds no conversations.")
        return _convert_for_windows(corpus, DocumentReader(reading), folder, run)

    table = first_table(corpus.splits["train"], reading)
    if (run is None or run.chat) and (turn_columns := chat_columns(table, reading)):
        silent = {*turn_columns.names, *TEMPLATE_COLUMNS, *ROW_NUMBER_NAMES, *reading.config.ignore_columns}
        reading.leave_out((name for name in table.header if name not in silent), f"of the columns of {table.path}")
        return conversations.convert(corpus, turn_columns, reading, folder, run)
    if run is not None and run.chat:
        raise InputError(f"The run was trained on conversations, but {table.path} has no column of them.")

    columns = text_columns(table, reading)
    if run is not None and run.is_pair != (len(columns) == 2):
        raise InputError(f"The run takes {'two columns' if run.is_pair else 'one column'} in data.text_column.")
    reader = DocumentReader(reading, columns[0])
    if run is not None and run.targets == "tokens":
        return _convert_for_windows(corpus, reader, folder, run)
    if label_names := label_columns(table, reading):
        listed = ", ".join(label_names)
        if len(columns) == 1:
            reading.note(
                f"Each row is a sentence, labelled by {listed}. A language model needs data.ignore_columns=[{listed}]."
            )
        return sentences.convert(corpus, columns, label_names, reading, folder, run)
    if run is not None or len(columns) == 2:
        raise InputError(f"{table.path} has no labels. Name their column in data.target_column.")
    if len(table.header) > 1:
        reading.note(f"Only the column {reader.column} is read. To classify it, name the labels in data.target_column.")
    return _convert_for_windows(corpus, reader, folder, run)


def open_splits(folder: Path, description: Description, config: DataConfig) -> dict[str, Samples]:
    """Return `train`, `test` and perhaps `validation` of a cache entry.

    Where the source has no test split, the last `data.test_share` of a language model's tokens are held out.
    """
    context = description.shape[0]
    stored = [split for split in _SPLITS if token_store.path_of(folder, split).exists()]
    if description.chat:
        return _open_conversations(folder, stored, config)
    tokens = {split: token_store.mapped_tokens(folder, split) for split in stored}
    if description.targets != "tokens":
        return _open_sentences(folder, {split: vector.reshape(-1, context) for split, vector in tokens.items()})

    remedy = "Lower data.context."
    if "test" not in tokens:
        train_share = 1 - as_fraction(config.test_share or _USUAL_TEST_SHARE)
        test_start = int(len(tokens["train"]) * train_share)
        tokens["train"], tokens["test"] = np.split(tokens["train"], [test_start])
        remedy = "Lower data.context, or change data.test_share."
    for split, vector in tokens.items():
        if len(vector) <= context:
            raise InputError(
                f"The {split} split of {config.source} has {len(vector):,} tokens, so it holds no window of "
                f"data.context {context} and the token after it. {remedy}"
            )
    return {split: _cut_into_windows(vector, context) for split, vector in tokens.items()}


def open_unseen(folder: Path, description: Description, config: DataConfig) -> Samples:
    """Return what to score of a text that a run was not trained on: its test split if it has one, and else all."""
    context = description.shape[0]
    split = "test" if token_store.path_of(folder, "test").exists() else "train"
    if description.chat:
        return Samples(*conversations.open_split(folder, split))
    tokens = token_store.mapped_tokens(folder, split)
    if description.targets != "tokens":
        paths = [folder / f"{name}-labels.npy" for name in dict.fromkeys([split, "test"])]
        labels = np.concatenate([np.load(path) for path in paths if path.exists()])
        return Samples(tokens.reshape(-1, context), labels)
    if len(tokens) <= context:
        raise InputError(
            f"{config.source} has {len(tokens):,} tokens to score, so it holds no window of data.context {context} "
            "and the token after it."
        )
    windows = _cut_into_windows(tokens, context)
    counts = f"{len(windows.labels) * context:,} of {len(tokens):,} tokens"
    log.info(f"Scoring {counts}: all but the first, and any at the end that fill no window.")
    return windows


def with_alphabet_of(earlier: Description, fresh: Description) -> Description | None:
    """Return a text's `fresh` description with an `earlier` run's alphabet, or None if that cannot serve or need not.

    Given to `cache.prepare` as the run, it has the characters numbered as the earlier run's weights expect.
    """
    if earlier.token_names == fresh.token_names or earlier.targets != fresh.targets or not earlier.token_names:
        return None
    if new_characters := sorted(set(fresh.token_names) - set(earlier.token_names)):
        listed = some_of([repr(character) for character in new_characters])
        log.warning(
            f"The text has characters that model.weights was not trained on: {listed}. "
            "So all are numbered afresh. Runs with data.tokenizer=bytes share their numbers."
        )
        return None
    fingerprint = f"{fresh.fingerprint} as {earlier.fingerprint}"
    if fresh.targets == "tokens":
        return replace(fresh, classes=earlier.classes, fingerprint=fingerprint)
    return replace(fresh, vocabulary=earlier.vocabulary, pad_token=earlier.pad_token, fingerprint=fingerprint)


def _holds_only_text(path: Path, *, has_targets: bool) -> bool:
    """Whether a file is plain text or JSON, or a Parquet or Arrow table with a column `text` and no targets."""
    file_format = format_of(path.name)
    if file_format is None:  # a `.data`, or a file with no suffix, may also be a table or an array
        return path.suffix.lower() in (".raw", ".tokens", ".text") and is_loosely_named_text(path)
    if file_format != "arrow" or has_targets:
        return file_format in ("plain", "json")
    schema = schema_of(path)
    header = {name.lower() for name in schema.names}
    has_images = any(may_hold_images(field.type) for field in schema)
    return USUAL_TEXT_COLUMN in header and header.isdisjoint({*TARGET_NAMES, "labels"}) and not has_images


def _convert_for_windows(corpus: Corpus, reader: DocumentReader, folder: Path, run: Description | None) -> Description:
    """Write one long row of tokens for each split."""
    reading = reader.reading
    config = reading.config
    assert config.context is not None
    first_path = corpus.splits["train"][0]
    stored_alphabet = token_files.stored_alphabet(first_path.parent, reading) if corpus.format == "tokens" else None
    alphabet: Sequence[str] = ()
    if config.tokenizer == "characters":
        alphabet = run.classes if run else tuple(sorted(stored_alphabet or _alphabet_of(corpus, reader)))
    tokenizer = find_tokenizer(config.tokenizer, alphabet)
    start_tokens = start_tokens_for(tokenizer, config, run)
    is_exact = run is None or run.has_exact_tokens or not is_text(Path(config.source))

    digest = hashlib.sha256()
    for split, paths in sorted(corpus.splits.items(), key=lambda item: _SPLITS.index(item[0])):
        if corpus.format == "tokens":
            chunks = token_files.tokens(paths, tokenizer, stored_alphabet, reading)
        elif is_exact:
            chunks = reader.tokens(paths, tokenizer, start_tokens, split)
        else:
            chunks = _tokens_of_each_block(first_path, tokenizer, reading)
        if token_store.write_tokens(folder, split, chunks, digest) == 0:
            raise InputError(f"The {split} split of {config.source} has no text.")
    if "test" in corpus.splits:
        warn_of_unused_test_share(reading)
    # Stored fingerprints hash an alphabet as a tuple, and other tokenizers' names as a list.
    digest.update(ascii((config.context, tokenizer.names)).encode())
    return Description(
        shape=(config.context,),
        sequences=False,
        classes=tuple(tokenizer.names),
        white=None,
        fingerprint=digest.hexdigest(),
        targets="tokens",
        range=(0, token_store.greatest_token(folder)),
        has_exact_tokens=is_exact,
        reading=reading.text_rules,
        start_tokens=start_tokens,
        end_tokens=() if tokenizer.end_token is None else (tokenizer.end_token,),
    )


def _tokens_of_each_block(path: Path, tokenizer: Tokenizer, reading: Reading) -> Iterator[np.ndarray]:
    """Tokenise a text as runs did before `has_exact_tokens`, when some tokenizers marked the start of each block."""
    return (tokenizer.encode(block) for block in blocks(path, reading))


def _alphabet_of(corpus: Corpus, reader: DocumentReader) -> set[str]:
    """Return the characters of all splits, and the newline if that is needed to part their documents."""
    alphabet: set[str] = set()
    for paths in corpus.splits.values():
        characters, documents = reader.characters(paths)
        alphabet |= characters
        if documents > 1:
            alphabet.add("\n")
    return alphabet


def _open_conversations(folder: Path, stored: Sequence[str], config: DataConfig) -> dict[str, Samples]:
    if "test" in stored:
        return {split: Samples(*conversations.open_split(folder, split)) for split in stored}
    inputs, labels = conversations.open_split(folder, "train")
    is_test = conversations.held_out(len(inputs), config.test_share or _USUAL_TEST_SHARE)
    rows_by_split = {"train": ~is_test, "test": is_test}
    return {split: Samples(inputs.only(rows), labels.only(rows)) for split, rows in rows_by_split.items()}


def _open_sentences(folder: Path, rows: dict[str, np.ndarray]) -> dict[str, Samples]:
    if "test" not in rows:
        train_count = len(np.load(folder / "train-labels.npy", mmap_mode="r"))
        rows["train"], rows["test"] = np.split(rows["train"], [train_count])
    if len(rows["test"]) == 0:
        raise InputError("The table has no test split, and too few sentences to spare one.")
    labels = {split: np.asarray(np.load(folder / f"{split}-labels.npy", mmap_mode="r")) for split in rows}
    return {split: Samples(rows[split], labels[split]) for split in rows}


def _cut_into_windows(tokens: np.ndarray, context: int) -> Samples:
    """Cut tokens into as many whole windows as there are labels for. No two windows overlap."""
    window_count = (len(tokens) - 1) // context
    used = window_count * context
    return Samples(inputs=tokens[:used].reshape(-1, context), labels=tokens[1 : used + 1].reshape(-1, context))
