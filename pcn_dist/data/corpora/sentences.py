"""Reads a table of sentences, or of pairs of them, and their labels, for a classifier.

Each sample is a row of `data.context` tokens: the sentences' own, with any that the tokenizer puts around them, such
as `[CLS]`. The *pad token* fills the row up, on the side on which the tokenizer pads. A longer sample is cut short.

The cache entry has the tokens of each of the source's splits, and `<split>-labels.npy`. Where the source has no test
split, the held-out sentences are the last rows of the training tokens, so that all can be scored without a copy.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcn_dist.data.corpora import token_store
from pcn_dist.data.corpora.files import Corpus
from pcn_dist.data.corpora.text_tables import Shards, each_file, texts_in
from pcn_dist.data.corpora.tokenizing import most_characters, on_all_cores
from pcn_dist.data.description import Description
from pcn_dist.data.formats.tabular.arrow_files import schema_of
from pcn_dist.data.formats.tabular.arrow_tables import class_names
from pcn_dist.data.formats.tabular.table_columns import ROW_NUMBER_NAMES, normalised
from pcn_dist.data.formats.tabular.tables import read_labels
from pcn_dist.data.source_data import Reading, chunks, some_of
from pcn_dist.data.splits import Selection, assign_rows
from pcn_dist.data.targets import Targets, read_targets
from pcn_dist.data.tokenizers import HuggingFaceTokenizer, Tokenizer, find_tokenizer
from pcn_dist.errors import InputError

_PAD_NAME = "<pad>"  # of the token that is added to a vocabulary with none to pad with
_NAMES_OF_ANSWERS = ("completion", "answer", "response", "output")

# One sentence, or the two of a pair.
Sample = tuple[str, ...]


class Rows(NamedTuple):
    """Some sentences as tokens."""

    tokens: np.ndarray  # [sentences, context]
    lengths: np.ndarray  # how many tokens each had before it was cut short or filled up


@dataclass(frozen=True)
class _RowMaker:
    """Turns samples into rows of `context` tokens."""

    tokenizer: Tokenizer
    context: int
    pad_token: int
    pads_left: bool

    def __call__(self, samples: Sequence[Sample]) -> Rows:
        """Tokenise samples. One with a blank sentence gets the length 0."""
        rows = Rows(np.full((len(samples), self.context), self.pad_token, np.int32), np.zeros(len(samples), np.int64))
        for row, sample in enumerate(samples):
            if not all(sentence.strip() for sentence in sample):
                continue
            tokens, rows.lengths[row] = self._tokens_and_whole_length(sample)
            first = self.context - len(tokens) if self.pads_left else 0
            rows.tokens[row, first : first + len(tokens)] = tokens
        return rows

    def _tokens_and_whole_length(self, sample: Sample) -> tuple[np.ndarray, int]:
        # Tokenising all of a huge sentence could take gigabytes.
        most = most_characters(self.context)
        if isinstance(self.tokenizer, HuggingFaceTokenizer):
            kept = slice(-most, None) if self.tokenizer.wrapped.truncation_side == "left" else slice(most)
            texts = [sentence[kept] for sentence in sample]
            tokens = self.tokenizer.encode_sentences(texts)
            if len(tokens) <= self.context:
                return tokens, len(tokens)
            # The tokenizer cuts it, since it knows which tokens must stay.
            return self.tokenizer.encode_sentences(texts, most_tokens=self.context)[: self.context], len(tokens)

        first, *others = (self.tokenizer.encode(sentence[:most]).astype(np.int32) for sentence in sample)
        if not others:
            return first[: self.context], len(first)
        # The pad token parts a pair, of which the longer sentence is cut first.
        room = self.context - 1
        first_kept = max(room // 2, room - len(others[0]))
        tokens = np.concatenate([first[:first_kept], [self.pad_token], others[0]])
        return tokens[: self.context], len(first) + 1 + len(others[0])


def convert(
    corpus: Corpus, columns: list[str], label_names: list[str], reading: Reading, folder: Path, run: Description | None
) -> Description:
    """Write the sentences' tokens and labels into the cache entry `folder`, and describe them.

    Args:
        corpus: The tables.
        columns: The name of their column of sentences, or the two of a pair.
        label_names: The names of their columns of labels.
        reading: The config, and where notes and warnings go.
        folder: The cache entry that is being built.
        run: The description of a trained run's data, if the tokens and classes are to be numbered as they were there.
    """
    context = reading.config.context
    assert context is not None
    tables = {split: Shards(paths, reading) for split, paths in corpus.splits.items()}
    _check_label_columns(tables["train"], label_names, reading)
    _warn_of_unused_columns(tables["train"], [*columns, *label_names], reading)
    first_path = corpus.splits["train"][0]
    names = class_names(schema_of(first_path), label_names, first_path) if corpus.format == "arrow" else None
    data = read_labels(tables, label_names, names, reading)
    targets = read_targets(data, reading, run.targets if run else reading.config.targets)
    if run is not None and run.targets == "classes":
        targets = _with_classes(targets, run.classes, reading)

    tokenizer = _tokenizer_of_run(reading.config.tokenizer, run) if run else _new_tokenizer(corpus, columns, reading)
    vocabulary, pad_token = _with_pad_token(tokenizer)
    make_rows = _RowMaker(tokenizer, context, pad_token, run.pads_left if run else _pads_left(tokenizer, pad_token))
    token_types, separator_token = _token_types(tokenizer, len(columns), reading)
    is_usable = {}
    for split, paths in corpus.splits.items():
        has_text = _tokenize_into_scratch(paths, columns, split, make_rows, reading)
        _warn_of_marks_in_text(split, make_rows, separator_token, reading)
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
    fingerprint = _write(selections, targets, vocabulary, reading, folder)
    description = Description(
        shape=(context,),
        sequences=False,
        classes=targets.names,
        white=None,
        fingerprint=fingerprint,
        targets=targets.kind,
        range=(0, token_store.greatest_token(folder)),
        pad_token=pad_token,
        vocabulary=vocabulary,
        has_exact_tokens=True,
        reading=reading.text_rules,
        pads_left=make_rows.pads_left,
        is_pair=len(columns) == 2,
        token_types=token_types,
        separator_token=separator_token,
    )
    if targets.kind != "values":
        return description
    values = selections["train"].labels(targets).astype(np.float64)
    deviation = np.where(values.std(0) > 0, values.std(0), 1.0)
    return replace(description, target_mean=tuple(values.mean(0).tolist()), target_deviation=tuple(deviation.tolist()))


def rows_for_run(samples: Sequence[Sample], tokenizer_name: str, run: Description) -> Rows:
    """Return new samples as the rows of tokens that a trained run takes. `tokenizer_name` is `data.tokenizer`."""
    assert run.pad_token is not None
    return _RowMaker(_tokenizer_of_run(tokenizer_name, run), run.shape[0], run.pad_token, run.pads_left)(samples)


def samples_in(paths: Sequence[Path], columns: Sequence[str], reading: Reading, title: str) -> Iterator[Sample]:
    """Yield each row's sentences, and report progress under `title`. A null is an empty sentence."""
    for path, on_read in each_file(paths, title):
        first = texts_in(path, columns[0], reading, on_read)
        others = [texts_in(path, column, reading) for column in columns[1:]]
        for texts in zip(first, *others, strict=True):
            yield tuple(text or "" for text in texts)


def _new_tokenizer(corpus: Corpus, columns: Sequence[str], reading: Reading) -> Tokenizer:
    alphabet: set[str] = set()
    if reading.config.tokenizer == "characters":
        for sample in samples_in(corpus.paths, columns, reading, "Finding the characters"):
            alphabet.update(*sample)
    return find_tokenizer(reading.config.tokenizer, sorted(alphabet))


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


def _pads_left(tokenizer: Tokenizer, pad_token: int) -> bool:
    """Whether the tokenizer pads on the left. It cannot if a sentence begins with the very token that pads it."""
    if not isinstance(tokenizer, HuggingFaceTokenizer):
        return False
    return tokenizer.wrapped.padding_side == "left" and pad_token not in tokenizer.start_tokens


def _token_types(tokenizer: Tokenizer, sentences: int, reading: Reading) -> tuple[tuple[int, ...], int | None]:
    """Return `token_types` and `separator_token`, as `Description` has them."""
    if reading.has_old_text_rules or not isinstance(tokenizer, HuggingFaceTokenizer):
        return (), None
    types, separator = tokenizer.token_types(sentences)
    if types and types[1] != types[2] and separator is None:
        reading.warn("The tokenizer puts no token between the sentences of a pair, so all get the type of the first.")
        return (types[0], types[1], types[1], types[1]), None
    return types, separator


def _tokenize_into_scratch(
    paths: Sequence[Path], columns: Sequence[str], split: str, make_rows: _RowMaker, reading: Reading
) -> np.ndarray:
    """Write a row of tokens for each row of these tables, and return which of them have their sentences."""
    context = make_rows.context
    samples = samples_in(paths, columns, reading, f"Tokenising the {split} split")
    lengths_by_batch = []
    with token_store.path_of(reading.scratch, split).open("wb") as file:
        # A row takes up its whole context, however short its sentences are.
        batches = on_all_cores(make_rows, samples, lambda sample: sum(map(len, sample)) + context, make_rows.tokenizer)
        for rows in batches:
            file.write(rows.tokens.astype(token_store.DTYPE).tobytes())
            lengths_by_batch.append(rows.lengths)

    lengths = np.concatenate(lengths_by_batch)
    of_all = f"of the {len(lengths):,} {'pairs' if len(columns) == 2 else 'sentences'} of the {split} split"
    if empty := np.count_nonzero(lengths == 0):
        reading.warn(f"{empty:,} {of_all} are empty, and count as unlabelled.")
    if too_long := np.count_nonzero(lengths > context):
        reading.warn(
            f"{too_long:,} {of_all} are cut to data.context {context}. "
            f"The longest has {lengths.max():,} tokens or more."
        )
    return lengths > 0


def _warn_of_marks_in_text(split: str, make_rows: _RowMaker, separator_token: int | None, reading: Reading) -> None:
    """Warn of sentences that spell out a token by which a model finds the end of one, such as `</s>` in HTML."""
    tokenizer = make_rows.tokenizer
    is_closed_by_end = (
        isinstance(tokenizer, HuggingFaceTokenizer) and tokenizer.wrapped.eos_token_id in tokenizer.closing_tokens
    )
    mark = tokenizer.end_token if is_closed_by_end else separator_token
    if mark is None or mark == make_rows.pad_token:
        return
    rows = token_store.mapped_tokens(reading.scratch, split).reshape(-1, make_rows.context)
    counts = np.concatenate([(rows[part] == mark).sum(1) for part in chunks(len(rows), [make_rows.context])])
    with_more = np.flatnonzero(counts > counts[counts > 0].min(initial=make_rows.context))
    if len(with_more):
        reading.warn(
            f"{len(with_more):,} samples of the {split} split have {tokenizer.names[mark]} in their text, the first in "
            f"row {with_more[0] + 1:,}. A model takes that for the end of a sentence, and T5 and BART fail on it."
        )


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


def _check_label_columns(table: Shards, label_names: Sequence[str], reading: Reading) -> None:
    for name in label_names:
        if normalised(name) in _NAMES_OF_ANSWERS:
            reading.warn(
                f"Each different {name} is a class. For a model that writes its answers out, name the columns in "
                "data.prompt_column and data.answer_column instead."
            )
        if table.header.index(name) in table.unusable:
            raise InputError(
                f"The column {name} of {table.path} does not hold one number or name a row. Give several labels a "
                "column each, and name those in data.target_column."
            )


def _warn_of_unused_columns(table: Shards, used: Sequence[str], reading: Reading) -> None:
    silent = {*ROW_NUMBER_NAMES, "idx", *map(str.lower, reading.config.ignore_columns)}
    unused = [name for name in table.header if name not in used and name.lower() not in silent]
    reading.leave_out(unused, f"of the columns of {table.path}")
