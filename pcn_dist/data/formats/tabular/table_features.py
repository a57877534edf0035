"""Decides what becomes of each column of a table: a number, a category, or nothing.

The decisions are made on the training rows and stored with the run, and `table_inputs` applies them to any table. A
gap is a cell with no value, and a unit is one entry of the network's input.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from pcn_dist.data.formats.tabular.table_columns import ROW_NUMBER_NAMES, find_columns, list_columns
from pcn_dist.data.formats.tabular.table_parts import Part, Table
from pcn_dist.data.formats.tabular.table_spellings import find_misspellings, gap_spellings, tidy
from pcn_dist.data.source_data import Reading, some_of
from pcn_dist.errors import InputError

_MOST_CATEGORIES = 100
_MOST_CATEGORIES_IF_ASKED = 10_000
_MOST_CODES = 20  # different cells in a category that mixes numbers and words, such as 2, 3, 4, more
_MOST_STRAY_WORDS = 3  # different ones in a column of whole numbers

# Identifiers are nearly all different. With no name to go by, they must also be many, and large or close together.
_IDENTIFIER_DISTINCT_SHARE = 0.9
_LEAST_UNNAMED_IDENTIFIERS = 20
_LARGE_IDENTIFIER = 1000
_MOST_IDENTIFIER_SPACING = 1.5

_IDENTIFIER_NAME = re.compile(r"(?i:(.*[\W_])?(id|no|nr|row|rownames|key|index)\.?)|.*[a-z](Id|ID)")
_DATE_OR_TIME = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T ].*)?|\d{1,2}:\d\d(:\d\d)?.{0,12}")


class Feature(TypedDict, total=False):
    """How one column becomes units. It is a category if it has `categories`, and else a number."""

    fill: float | None  # what a gap in a number becomes. None refuses gaps.
    categories: list[str]  # each has a unit, which is 1 in the rows that have that value
    flag: bool  # whether one more unit marks the gaps


@dataclass
class _Column:
    """What the training rows hold in one column."""

    index: int
    name: str
    gap_count: int
    filled_count: int
    number_count: int  # of the filled cells, those that are numbers
    total: float  # of those numbers
    has_fractions: bool
    cell_counts: Counter[str] = field(default_factory=Counter)  # of each filled cell, where `count_cells` was asked

    @property
    def has_words(self) -> bool:
        return self.number_count < self.filled_count


class _TrainingRows:
    """Makes passes over the training rows of a table."""

    def __init__(self, table: Table, is_training: np.ndarray, reading: Reading) -> None:
        self._table = table
        self._is_training = is_training
        self._gaps = gap_spellings(reading)

    def summarise(self, indices: Sequence[int]) -> list[_Column]:
        """Count the gaps and the numbers of these columns."""
        gap_counts = np.zeros(len(indices), int)
        number_counts = np.zeros(len(indices), int)
        totals = np.zeros(len(indices))
        has_fractions = np.zeros(len(indices), bool)
        for part, is_training in self._parts(indices):
            numbers = part.numbers(self._table.number_format, self._gaps)
            values = numbers.values[:, is_training]
            gap_counts += numbers.is_gap[:, is_training].sum(axis=1)
            number_counts += (~np.isnan(values)).sum(axis=1)
            totals += np.nansum(values, axis=1)
            has_fractions |= (np.abs(values - np.rint(values)) > 0).any(axis=1)
        filled_counts = self._is_training.sum() - gap_counts
        return [
            _Column(
                index=index,
                name=self._table.header[index],
                gap_count=int(gap_counts[position]),
                filled_count=int(filled_counts[position]),
                number_count=int(number_counts[position]),
                total=float(totals[position]),
                has_fractions=bool(has_fractions[position]),
            )
            for position, index in enumerate(indices)
        ]

    def count_cells(self, columns: Sequence[_Column]) -> None:
        """Fill in the `cell_counts` of these columns. Counting stops once a column has too many for a category."""
        for part, is_training in self._parts([column.index for column in columns]):
            for position, column in enumerate(columns):
                if len(column.cell_counts) > _MOST_CATEGORIES_IF_ASKED:
                    continue
                texts = part.texts(position)
                counts = np.bincount(texts.indices[is_training], minlength=len(texts.distinct))
                for text, count in zip(texts.distinct, counts, strict=True):
                    if count and text.strip().lower() not in self._gaps:
                        column.cell_counts[tidy(text)] += int(count)

    def _parts(self, indices: Sequence[int]) -> Iterator[tuple[Part, np.ndarray]]:
        """Yield each part of these columns, with which of its rows are for training."""
        if not indices:
            return
        start = 0
        for part in self._table.parts(indices):
            stop = start + len(part.lines)
            yield part, self._is_training[start:stop]
            start = stop


def decide_features(
    table: Table, candidates: Sequence[int], is_training: np.ndarray, reading: Reading
) -> dict[int, Feature]:
    """Return a `Feature` for each of the `candidates` columns that is worth learning from, and tell the user."""
    config = reading.config
    asked_categories = set(find_columns(config.categories, table.header, "data.categories", table.path))
    asked_to_keep = set(find_columns(config.keep_columns, table.header, "data.keep_columns", table.path))
    asked_to_keep |= asked_categories

    training_rows = _TrainingRows(table, is_training, reading)
    columns = training_rows.summarise(_usable(table, candidates, reading))
    # Counting cells is slow, so columns that are plainly numbers are spared it.
    doubtful = [
        column
        for column in columns
        if column.has_words or column.index in asked_categories or _may_be_identifiers(column, table)
    ]
    training_rows.count_cells(doubtful)

    features = {}
    left_out: dict[str, list[str]] = {}  # names, by the reason
    for column in columns:
        is_category = column.index in asked_categories or (column.has_words and not _is_mistyped(column, table))
        reason = _reason_to_leave_out(column, table, is_category=is_category)
        must_keep = column.index in asked_to_keep and column.filled_count > 0
        if reason and not must_keep:
            left_out.setdefault(reason, []).append(column.name or "one with no name")
        elif is_category:
            features[column.index] = _as_category(column, table, reading)
        else:
            features[column.index] = _as_number(column, reading)

    _warn_of_left_out(left_out, table, reading)
    if not features:
        raise InputError(
            f"{table.path} has no column of numbers or categories to learn from. It has: {list_columns(table.header)}."
        )
    _note_added_units({table.header[index]: feature for index, feature in features.items()}, reading)
    return features


def _usable(table: Table, indices: Sequence[int], reading: Reading) -> list[int]:
    """Return the columns that hold numbers or text, and warn of the others."""
    unusable = set(table.unusable)
    names = [table.header[index] for index in indices if index in unusable]
    reading.leave_out(names, f"as bytes, times or structures in {table.path}")
    return [index for index in indices if index not in unusable]


def _as_category(column: _Column, table: Table, reading: Reading) -> Feature:
    if len(column.cell_counts) > _MOST_CATEGORIES_IF_ASKED:
        raise InputError(
            f"{table.path}: {column.name} has over {_MOST_CATEGORIES_IF_ASKED:,} values, too many for a category."
        )
    misspellings = find_misspellings(column.cell_counts, column.name, reading)
    return Feature(categories=sorted(column.cell_counts.keys() - misspellings), flag=column.gap_count > 0)


def _as_number(column: _Column, reading: Reading) -> Feature:
    fills = {"mean": column.total / max(column.number_count, 1), "zero": 0.0, "refuse": None}
    return Feature(fill=fills[reading.config.fill], flag=column.gap_count > 0)


def _is_mistyped(column: _Column, table: Table) -> bool:
    """Whether a column with words is one of numbers with a few wrong cells, which are later refused by their line."""
    # A column that is mostly words is no column of numbers.
    if 2 * column.number_count < column.filled_count:
        return False
    if column.has_fractions:
        return True
    word_counts = [count for text, count in column.cell_counts.items() if table.number_format.parse(text) is None]
    # Few different cells, in which every word recurs, are a category such as 2, 3, 4, more.
    are_codes = len(column.cell_counts) <= _MOST_CODES and 1 not in word_counts
    return len(word_counts) <= _MOST_STRAY_WORDS and not are_codes


def _reason_to_leave_out(column: _Column, table: Table, *, is_category: bool) -> str | None:
    """Return what the column is, in words for a warning, if there is nothing to learn from it."""
    if column.name.lower() in ROW_NUMBER_NAMES:
        return "identifiers"
    if column.filled_count == 0:
        return "empty"
    counts = column.cell_counts
    if is_category:
        if all(map(_DATE_OR_TIME.fullmatch, counts)):
            return "times"
        if len(counts) > min(_MOST_CATEGORIES, counts.total() / 2):
            return "identifiers or free text"
    elif counts and _are_identifiers(counts, table):
        return "identifiers"
    return None


def _may_be_identifiers(column: _Column, table: Table) -> bool:
    """Whether a column of whole numbers is named as identifiers are, or comes first in a table with no names."""
    if column.has_fractions:
        return False
    return bool(_IDENTIFIER_NAME.fullmatch(column.name)) or (column.index == 0 and not table.has_header)


def _are_identifiers(counts: Counter[str], table: Table) -> bool:
    """Whether the cells of a column that may be identifiers bear that out."""
    numbers = [number for number in map(table.number_format.parse, counts) if number is not None]
    if len(numbers) < len(counts) or len(counts) < _IDENTIFIER_DISTINCT_SHARE * counts.total():
        return False
    if table.has_header:
        return True
    are_large = min(numbers) >= _LARGE_IDENTIFIER
    are_close = max(numbers) - min(numbers) < _MOST_IDENTIFIER_SPACING * len(numbers)
    return len(numbers) >= _LEAST_UNNAMED_IDENTIFIERS and (are_large or are_close)


def _warn_of_left_out(names_by_reason: Mapping[str, list[str]], table: Table, reading: Reading) -> None:
    for reason, names in names_by_reason.items():
        warning = f"Left out of {table.path}, as {reason}: {some_of(names)}."
        if reason != "empty":
            warning += " data.keep_columns keeps them."
        reading.warn(warning)


def _note_added_units(features: Mapping[str, Feature], reading: Reading) -> None:
    """Tell the user which columns become more than one unit."""
    categories = [
        f"{name} ({len(feature['categories'])})" for name, feature in features.items() if "categories" in feature
    ]
    if categories:
        reading.note(
            f"Categories, with a unit for each value: {some_of(categories)}. data.categories adds others, and "
            "data.ignore_columns leaves one out."
        )
    flagged = [name for name, feature in features.items() if feature["flag"]]
    if flagged:
        fill = "zero" if reading.config.fill == "zero" else "the training mean"
        reading.note(
            f"Gaps are flagged in a unit of their own, and numbers are filled with {fill}: {some_of(flagged)}. "
            "data.fill and data.missing change that."
        )
