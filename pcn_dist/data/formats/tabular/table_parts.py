"""Some rows of a table, whatever its format. Work on them is done for all columns at once, so width costs nothing."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcn_dist.data.formats.tabular.csv_numbers import Numbers

MAX_COLUMNS = 200_000
MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "?", "-", "."})
_PLAIN_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?$"


@dataclass(frozen=True)
class Part:
    lines: np.ndarray  # where each row is, for messages
    columns: Sequence[Any]  # pyarrow's arrays, of text or of numbers

    def texts(self, column: int) -> tuple[list[str], np.ndarray]:
        """The column's different cells, and which of them each row has."""
        encoded = pc.fill_null(self.columns[column].cast(pa.string()), "").dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def numbers(self, numbers: Numbers, missing: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
        """[columns, rows] of values, with NaN for what is no number, and of whether a cell is a gap."""
        values = np.empty((len(self.columns), len(self.lines)))
        gaps, by_type = np.empty(values.shape, bool), dict[Any, list[int]]()
        for index, column in enumerate(self.columns):
            by_type.setdefault(column.type, []).append(index)
        for kind, own in by_type.items():
            cells = pa.concat_arrays([self.columns[index] for index in own])
            if pa.types.is_string(kind):
                found, is_gap = _parse(pc.fill_null(cells, ""), numbers, missing)
            else:
                found = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                is_gap = np.isnan(found) | np.isin(found, [n for n in map(numbers.parse, missing) if n is not None])
            values[own], gaps[own] = found.reshape(len(own), -1), is_gap.reshape(len(own), -1)
        values[gaps] = np.nan
        return values, gaps


class Table(Protocol):
    @property
    def path(self) -> object: ...

    @property
    def header(self) -> Sequence[str]: ...

    @property
    def has_header(self) -> bool: ...

    @property
    def numbers(self) -> Numbers: ...

    @property
    def unusable(self) -> Collection[int]:
        """The columns whose type is neither text nor numbers."""

    def parts(self, columns: Sequence[int]) -> Iterator[Part]: ...


@dataclass(frozen=True)
class Frame:
    """A data frame or an array, given from Python."""

    header: Sequence[str]
    cells: np.ndarray
    path, has_header, numbers, unusable = "The input", True, Numbers(), ()

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        own = [self.cells[:, column] for column in columns]
        arrays = [pa.array(column if column.dtype.kind in "buif" else map(str, column)) for column in own]
        yield Part(np.arange(len(self.cells)) + 1, arrays)


def _parse(cells: Any, numbers: Numbers, missing: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    """pyarrow reads the plain numbers. Each other spelling is read once."""
    values, gaps = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    is_plain = np.zeros(len(cells), bool)
    if numbers.decimal == "." and all(numbers.parse(spelling) is None for spelling in missing):
        is_plain = pc.match_substring_regex(cells, _PLAIN_NUMBER).to_numpy(zero_copy_only=False)
        values[is_plain] = cells.filter(is_plain).cast(pa.float64()).to_numpy()
    others = cells.filter(~is_plain).dictionary_encode()
    texts, which = others.dictionary.to_pylist(), others.indices.to_numpy()
    values[~is_plain] = np.array([numbers.parse(text) for text in texts], float)[which]
    gaps[~is_plain] = np.array([text.strip().lower() in missing for text in texts], bool)[which]
    return values, gaps
