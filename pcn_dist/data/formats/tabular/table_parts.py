"""What every format of table offers: a header, and its rows in parts that each fit in memory.

Work on a part is done for all of its columns at once, so a wide table costs no more than a long one. A gap is a cell
with no value.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat
from pcn_dist.errors import InputError

MAX_COLUMNS = 200_000
_PLAIN_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?$"  # which pyarrow parses as `NumberFormat` would


class Texts(NamedTuple):
    """A column as text, with each different cell stored once."""

    distinct: list[str]
    indices: np.ndarray  # for each row, of its cell in `distinct`


class Numbers(NamedTuple):
    """Cells as numbers."""

    values: np.ndarray  # NaN for a gap, and for any other cell that is no number
    is_gap: np.ndarray


@dataclass(frozen=True)
class Part:
    """Some rows of some columns of a table."""

    lines: np.ndarray  # where each row is in its file, for messages
    columns: Sequence[Any]  # pyarrow's arrays, of text or of numbers

    def texts(self, index: int) -> Texts:
        """Return one of the part's columns as text."""
        return _as_texts(pc.fill_null(self.columns[index].cast(pa.string()), ""))

    def numbers(self, number_format: NumberFormat, gaps: Collection[str]) -> Numbers:
        """Return all columns as numbers, in arrays of [columns, rows]. `gaps` are the spellings of a gap."""
        indices_by_type: dict[Any, list[int]] = {}
        for index, column in enumerate(self.columns):
            indices_by_type.setdefault(column.type, []).append(index)

        values = np.empty((len(self.columns), len(self.lines)))
        is_gap = np.empty(values.shape, bool)
        for arrow_type, indices in indices_by_type.items():
            cells = pa.concat_arrays([self.columns[index] for index in indices])
            if pa.types.is_string(arrow_type):
                numbers = _parse_texts(pc.fill_null(cells, ""), number_format, gaps)
            else:
                numbers = _cast_numbers(cells, number_format, gaps)
            values[indices] = numbers.values.reshape(len(indices), -1)
            is_gap[indices] = numbers.is_gap.reshape(len(indices), -1)
        values[is_gap] = np.nan
        return Numbers(values, is_gap)


class Table(Protocol):
    """A table in any format. Its columns are known by their indices in the header."""

    @property
    def path(self) -> object:
        """Names the table in messages."""

    @property
    def header(self) -> Sequence[str]:
        """The name of each column."""

    @property
    def has_header(self) -> bool:
        """Whether those names are the table's own, and not just the columns' numbers."""

    @property
    def number_format(self) -> NumberFormat:
        """How its cells of text spell numbers."""

    @property
    def unusable(self) -> Collection[int]:
        """The columns whose type is neither text nor numbers."""

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield all rows of these columns, in order."""


@dataclass(frozen=True)
class Frame:
    """A data frame or an array that was given from Python, as a `Table`."""

    header: Sequence[str]
    cells: np.ndarray  # [rows, columns]

    path = "The input"
    has_header = True
    number_format = NumberFormat()
    unusable = ()

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        if self.cells.dtype.kind in "buif":
            arrays = [pa.array(self.cells[:, column]) for column in columns]
        else:
            arrays = [pa.array(map(str, self.cells[:, column])) for column in columns]
        yield Part(np.arange(len(self.cells)) + 1, arrays)


def check_width(column_count: int, path: object) -> None:
    """Raise an `InputError` if a table has too many columns."""
    if column_count > MAX_COLUMNS:
        raise InputError(f"{path} has more than {MAX_COLUMNS:,} columns, the limit for a table.")


def no_rows(path: object) -> InputError:
    """Return the error for a table with no data."""
    return InputError(f"{path} has no rows of data below a header.")


def _as_texts(cells: Any) -> Texts:
    encoded = cells.dictionary_encode()
    return Texts(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())


def _numeric_gaps(number_format: NumberFormat, gaps: Collection[str]) -> list[float]:
    """Return the numbers that stand for a gap, as -999 may."""
    return [value for value in map(number_format.parse, gaps) if value is not None]


def _cast_numbers(cells: Any, number_format: NumberFormat, gaps: Collection[str]) -> Numbers:
    """Convert cells that are numbers of some type already."""
    values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    is_gap = np.isnan(values) | np.isin(values, _numeric_gaps(number_format, gaps))
    return Numbers(values, is_gap)


def _parse_texts(cells: Any, number_format: NumberFormat, gaps: Collection[str]) -> Numbers:
    """Parse cells of text. pyarrow parses the plain numbers, and Python each other spelling just once."""
    values = np.full(len(cells), np.nan)
    is_gap = np.zeros(len(cells), bool)
    is_plain = np.zeros(len(cells), bool)
    if number_format.decimal == "." and not _numeric_gaps(number_format, gaps):
        is_plain = pc.match_substring_regex(cells, _PLAIN_NUMBER).to_numpy(zero_copy_only=False)
        values[is_plain] = cells.filter(is_plain).cast(pa.float64()).to_numpy()

    others = _as_texts(cells.filter(~is_plain))
    values[~is_plain] = np.array([number_format.parse(text) for text in others.distinct], float)[others.indices]
    is_gap[~is_plain] = np.array([text.strip().lower() in gaps for text in others.distinct], bool)[others.indices]
    return Numbers(values, is_gap)
