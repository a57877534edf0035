"""Reads a table of sentences and their labels, for a classifier.

Each sample is a row of `data.context` tokens: the sentence's own, with any that the tokenizer puts around them, such
as `[CLS]`, and then the *pad token*, which fills the row up. A longer sentence is cut short.

The cache entry has the tokens of each of the source's splits, and `<split>-labels.npy`. Where the source has no test
split, the held-out sentences are the last rows of the training tokens, so that all can be scored without a copy.
"""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcn_dist.data.corpora import token_store
from pcn_dist.data.corpora.documents import DocumentReader
from pcn_dist.data.corpora.files import Corpus
from pcn_dist.data.corpora.text_tables import Shards
from pcn_dist.data.corpora.tokenizing import on_all_cores
from pcn_dist.data.description import Description
from pcn_dist.data.formats.tabular.arrow_files import schema_of
from pcn_dist.data.formats.tabular.arrow_tables import class_names
from pcn_dist.data.formats.tabular.table_columns import ROW_NUMBER_NAMES
from pcn_dist.data.formats.tabular.tables import read_labels
from pcn_dist.data.source_data import Reading, chunks, some_of
from pcn_dist.data.splits import Selection, assign_rows
from pcn_dist.data.targets import Targets, read_targets
from pcn_dist.data.tokenizers import HuggingFaceTokenizer, Tokenizer, find_tokenizer
from pcn_dist.errors import InputError

_PAD_NAME = "<pad>"  # of the token that is added to a vocabulary with none to pad with


class Rows(NamedTuple):
    """Some sentences as tokens."""

    tokens: np.ndarray  # [sentences, context]
    lengths: np.ndarray  # how many tokens each had before it was cut short or filled up


def convert(
    corpus: Corpus, reader: DocumentReader, label_names: list[str], folder: Path, run: Description | None
) -> Description:
    """Write the sentences' tokens and labels into the cache entry `folder`, and describe them.

    Args:
        corpus: The tables.
        reader: Reads their column of sentences.
        label_names: The names of their columns of labels.
        folder: The cache entry that is being built.
        run: The description of a trained run's data, if the tokens and classes are to be numbered as they were there.
    """
    reading = reader.reading
    context = reading.config.context
    assert context is not None
    tables = {split: Shards(paths, reading) for split, paths in corpus.splits.items()}
    _check_label_columns(tables["train"], label_names)
    _warn_of_unused_columns(tables["train"], [reader.column, *label_names], reading)
    first_path = corpus.splits["train"][0]
    names = class_names(schema_of(first_path), label_names, first_path) if corpus.format == "arrow" else None
    data = read_labels(tables, label_names, names, reading)
    targets = read_targets(data, reading, run.targets if run else reading.config.targets)
    if run is not None and run.targets == "classes":
        targets = _with_classes(targets, run.classes, reading)

    tokenizer = _tokenizer_of_run(reading.config.tokenizer, run) if run else _new_tokenizer(corpus, reader)
    vocabulary, pad_token = _with_pad_token(tokenizer)
    is_usable = {}
    for split, paths in corpus.splits.items():
        has_text = _tokenize_into_scratch(paths, split, reader, tokenizer, pad_token)
        is_usable[split] = targets.is_labelled[split] & has_text
    if not is_usable["train"].any():
        raise InputError(f"No row of {first_path} has both a sentence and a label.")
    targets = replace(targets, is_labelled=is_usable)

    try:
        selections = assign_rows(data, targets, reading)
    except InputError:  # too few to hold any out, which matters only for training
        if run is None:
            raise
        selections = {"train": Selection("train", np.flatnonzero(is_usable["train"]))}
    description = Description(
        shape=(context,),
        sequences=False,
        classes=targets.names,
        white=None,
        fingerprint=_write(selections, targets, vocabulary, reading, folder),
        targets=targets.kind,
        range=(0, len(vocabulary) - 1),
        pad_token=pad_token,
        vocabulary=vocabulary,
        has_exact_tokens=True,
        reading=reading.text_rules,
    )
    if targets.kind != "values":
        return description
    values = selections["train"].labels(targets).astype(np.float64)
    deviation = np.where(values.std(0) > 0, values.std(0), 1.0)
    return replace(description, target_mean=tuple(values.mean(0).tolist()), target_deviation=tuple(deviation.tolist()))


def rows_for_run(sentences: Sequence[str], tokenizer_name: str, run: Description) -> Rows:
    """Return new sentences as the rows of tokens that a trained run takes. `tokenizer_name` is `data.tokenizer`."""
    assert run.pad_token is not None
    return _as_rows(sentences, _tokenizer_of_run(tokenizer_name, run), run.shape[0], run.pad_token)


def _new_tokenizer(corpus: Corpus, reader: DocumentReader) -> Tokenizer:
    name = reader.reading.config.tokenizer
    alphabet: set[str] = set()
    if name == "characters":
        alphabet, _ = reader.characters([path for paths in corpus.splits.values() for path in paths])
    return find_tokenizer(name, sorted(alphabet))


def _tokenizer_of_run(name: str, run: Description) -> Tokenizer:
    tokenizer = find_tokenizer(name, alphabet=run.vocabulary[:-1])  # the last of an alphabet is the pad token
    if _with_pad_token(tokenizer)[0] != run.vocabulary:
        raise InputError(f"data.tokenizer {name} is not the one that the run was trained with.")
    return tokenizer


def _with_pad_token(tokenizer: Tokenizer) -> tuple[tuple[str, ...], int]:
    """Return the names of all tokens, and the one to pad with: the tokenizer's, or its end token, or else a new one."""
    names = tuple(tokenizer.names)
    if isinstance(tokenizer, HuggingFaceTokenizer) and tokenizer.pad_token is not None:
        return names, tokenizer.pad_token
    if tokenizer.end_token is not None:
        return names, tokenizer.end_token
    return (*names, _PAD_NAME), len(names)


def _as_rows(sentences: Sequence[str], tokenizer: Tokenizer, context: int, pad_token: int) -> Rows:
    """Tokenise sentences. One that is blank gets the length 0."""
    rows = Rows(np.full((len(sentences), context), pad_token, np.int32), np.zeros(len(sentences), np.int64))
    for row, sentence in enumerate(sentences):
        if not sentence.strip():
            continue
        if isinstance(tokenizer, HuggingFaceTokenizer):
            tokens = tokenizer.encode_sentence(sentence)
            rows.lengths[row] = len(tokens)
            if len(tokens) > context:  # the tokenizer cuts it, since it knows which last tokens must stay
                tokens = tokenizer.encode_sentence(sentence, most_tokens=context)
        else:
            tokens = tokenizer.encode(sentence)
            rows.lengths[row] = len(tokens)
        rows.tokens[row, : len(tokens)] = tokens[:context]
    return rows


def _tokenize_into_scratch(
    paths: Sequence[Path], split: str, reader: DocumentReader, tokenizer: Tokenizer, pad_token: int
) -> np.ndarray:
    """Write a row of tokens for each row of these tables, and return which of them have a sentence."""
    reading = reader.reading
    context = reading.config.context
    assert context is not None
    sentences = ("".join(document) for document in reader.documents(paths, f"Tokenising the {split} split"))
    work = functools.partial(_as_rows, tokenizer=tokenizer, context=context, pad_token=pad_token)
    lengths_by_batch = []
    with token_store.path_of(reading.scratch, split).open("wb") as file:
        # A row takes up its whole context, however short its sentence is.
        for rows in on_all_cores(work, sentences, lambda sentence: max(len(sentence), context), tokenizer):
            file.write(rows.tokens.astype(token_store.DTYPE).tobytes())
            lengths_by_batch.append(rows.lengths)

    lengths = np.concatenate(lengths_by_batch)
    of_all = f"of the {len(lengths):,} sentences of the {split} split"
    if empty := np.count_nonzero(lengths == 0):
        reading.warn(f"{empty:,} {of_all} are empty, and count as unlabelled.")
    if too_long := np.count_nonzero(lengths > context):
        reading.warn(
            f"{too_long:,} {of_all} are cut to data.context {context}. The longest has {lengths.max():,} tokens."
        )
    return lengths > 0


def _write(
    selections: Mapping[str, Selection], targets: Targets, vocabulary: Sequence[str], reading: Reading, folder: Path
) -> str:
    """Copy the selected rows from the scratch folder into the cache entry, and return their fingerprint."""
    context = reading.config.context
    assert context is not None
    digest = hashlib.sha256(ascii((context, vocabulary, targets.names)).encode())
    rows_by_source: dict[str, list[np.ndarray]] = {}
    for split in ("train", "validation", "test"):
        if split in selections:
            labels = selections[split].labels(targets)
            np.save(folder / f"{split}-labels.npy", labels)
            digest.update(split.encode() + labels.tobytes())
            # A validation split that serves as the test split is stored under the latter name.
            source = "train" if selections[split].source_split == "train" else split
            rows_by_source.setdefault(source, []).append(selections[split].rows)

    for split, parts in rows_by_source.items():
        tokens = token_store.mapped_tokens(reading.scratch, selections[split].source_split).reshape(-1, context)
        rows = np.concatenate(parts)
        token_store.write_tokens(folder, split, (tokens[rows[part]] for part in chunks(len(rows), [context])), digest)
    return digest.hexdigest()


def _with_classes(targets: Targets, classes: tuple[str, ...], reading: Reading) -> Targets:
    """Renumber the targets as a run's `classes`, of which this table may have only some."""
    if unknown := [name for name in targets.names if name not in classes]:
        raise InputError(f"{reading.config.source} has the class {unknown[0]}, but the run has {some_of(classes)}.")
    renumbered = np.array([classes.index(name) for name in targets.names])
    values = {split: renumbered[numbers] for split, numbers in targets.values.items()}
    return replace(targets, names=classes, values=values)


def _check_label_columns(table: Shards, label_names: Sequence[str]) -> None:
    for name in label_names:
        if table.header.index(name) in table.unusable:
            raise InputError(
                f"The column {name} of {table.path} does not hold one number or name a row. Give several labels a "
                "column each, and name those in data.target_column."
            )


def _warn_of_unused_columns(table: Shards, used: Sequence[str | None], reading: Reading) -> None:
    silent = {*ROW_NUMBER_NAMES, "idx", *map(str.lower, reading.config.ignore_columns)}
    unused = [name for name in table.header if name not in used and name.lower() not in silent]
    reading.leave_out(unused, f"of the columns of {table.path}")
