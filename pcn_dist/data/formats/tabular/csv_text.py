"""A table as spreadsheets and archives save it. pyarrow reads it, as its first lines say."""

import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pcn_dist.data.formats.tabular.csv_encoding import find_encoding
from pcn_dist.data.formats.tabular.csv_layout import (
    LOOKED_AT,
    WORD,
    cells_used,
    find_header,
    find_separator,
    is_data,
    is_spaced,
)
from pcn_dist.data.formats.tabular.csv_numbers import Numbers
from pcn_dist.data.formats.tabular.table_parts import MAX_COLUMNS, Part
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
OTHER_SUFFIXES = (".txt", ".data", ".data.gz")  # of a table only where the file itself is named
MAX_BYTES = 16 * 2**30
MAX_LINE = 16 * 2**20

_BLOCK = 2**20
_ODD_SPACES = " \t\u00a0\u202f\u200b\ufeff"


class TextTable:
    unusable = ()

    def __init__(self, path: Path, reading: Reading, has_header: bool | None = True) -> None:
        self.path, self.reading, self._is_spaced = path, reading, False
        self._target_names = {name.lower() for name in reading.config.target_column or ("label", "target")}
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than {MAX_BYTES // 2**30} GiB, the limit for a table.")
        self.encoding = reading.config.encoding or self._find_encoding()
        first = list(islice(self._lines(), LOOKED_AT))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', first[0]) if first else None
        self.separator = declared[1] if declared else find_separator(first, self._target_names)
        if not declared and is_spaced(first, self.separator):
            self.separator, self._is_spaced = "\t", True
            first = list(islice(self._lines(), LOOKED_AT))
        if max(line.count(self.separator) for line in [*first, ""]) >= 2 * MAX_COLUMNS:
            raise self._too_wide()
        opening = [row for row in islice(self._opening(), LOOKED_AT) if not (declared and row[0] == 1)]
        if len(opening) < (1 if has_header is False else 2):
            raise InputError(f"{path} has no rows of data below a header.")
        self._longest = max(map(len, first))
        self._cells = Counter(len(cells) for _, cells in opening[len(opening) // 2 :]).most_common(1)[0][0]
        self.header_line, self.header = find_header(opening, self._target_names)
        if len(self.header) > MAX_COLUMNS:
            raise self._too_wide()
        below = [cells for line, cells in opening if line > self.header_line]
        self.has_header = not is_data(self.header, below, self._target_names) if has_header is None else has_header
        if not self.has_header:
            self.header_line = next(line for line, cells in opening if len(cells) == self._cells) - 1
            width = max(cells_used(cells) for line, cells in opening if line > self.header_line)
            self.header = [str(number) for number in range(width)]
            reading.note(f"{path} has no header, so its columns go by number, from 0. data.header settles that.")
        titles = [
            self.separator.join(filter(None, cells))
            for line, cells in opening
            if line < self.header_line + (not self.has_header)
        ]
        reading.leave_out(map(repr, titles), f"above the header of {path}")

    @cached_property
    def numbers(self) -> Numbers:
        cells = (cell for _, row in self.rows() for cell in row) if self._has_marks() else iter(())
        return Numbers.for_cells(cells, self.separator, self.path, self.reading)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each with its line's number, and as many cells as the header."""
        for part in self.parts(range(len(self.header))):
            for line, *cells in zip(part.lines.tolist(), *(own.to_pylist() for own in part.columns), strict=True):
                yield line, cells

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """With no rows that are empty, and none that repeat the header, as joined files do."""
        width = len(self.header)
        for lines, raw in self._blocks():
            cells = pc.utf8_trim(pa.concat_arrays(raw), _ODD_SPACES)
            if pc.any(pc.starts_with(cells, '"')).as_py():  # a space stood before its quotes
                cells = pc.replace_substring_regex(cells, r'^"([^"]*)"$', r"\1")
            is_filled = pc.binary_length(cells).to_numpy().reshape(len(raw), -1) > 0
            for row in np.flatnonzero(is_filled[width:].any(0))[:1]:
                raise self._wrong_width(lines[row], len(raw))
            is_kept = is_filled.any(0)
            for row in np.flatnonzero(pc.equal(cells[: len(lines)], self.header[0])) if self.has_header else ():
                is_kept[row] &= cells.take(np.arange(width) * len(lines) + row).to_pylist() != self.header
            if count := int(is_kept.sum()):
                chosen = cells.take((np.array(columns)[:, None] * len(lines) + np.flatnonzero(is_kept)).ravel())
                yield Part(lines[is_kept], [chosen.slice(place * count, count) for place in range(len(columns))])

    def _blocks(self) -> Iterator[tuple[np.ndarray, list[Any]]]:
        """Rows' numbers, and columns of text. pyarrow hands back each row with other than the usual number of cells."""
        names, odd = [str(n) for n in range(max(self._cells, len(self.header)))], dict[int, str]()
        first, size = self.header_line + 1, max(_BLOCK, min(64 * self._longest, 4 * MAX_LINE))

        def set_aside(row: Any) -> str:
            odd[self.header_line + row.number] = row.text
            return "skip"

        lenient = {"newlines_in_values": True, "ignore_empty_lines": False, "invalid_row_handler": set_aside}
        try:
            reader = pa.csv.open_csv(
                _AsUtf8(islice(self._lines(), self.header_line, None)),
                pa.csv.ReadOptions(use_threads=False, block_size=size, column_names=names),
                pa.csv.ParseOptions(delimiter=self.separator, **lenient),
                pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
            for batch in reader:
                lines = np.setdiff1d(np.arange(first, first + len(batch) + len(odd)), list(odd))[: len(batch)]
                among = [line for line in odd if len(lines) and line < lines[-1]]
                first = lines[-1] + 1 if len(lines) else first
                yield from self._merged(lines, batch.columns, {line: odd.pop(line) for line in among})
        except pa.ArrowException as error:
            raise InputError(f"Cannot read {self.path} ({str(error)[:200]}). Is a quote left open?") from error
        yield from self._merged(np.empty(0, int), [pa.array([], pa.string())] * len(names), odd)

    def _merged(
        self, lines: np.ndarray, columns: list[Any], odd: dict[int, str]
    ) -> Iterator[tuple[np.ndarray, list[Any]]]:
        """An odd row is sound if it differs only by empty cells at its end, or by spaces before quotes."""
        mended = []
        for line, text in odd.items():
            try:
                cells = next(csv.reader(io.StringIO(text), delimiter=self.separator, skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"{self.path}, line {line}: {error}. Is a quote left open?") from error
            cells = [cell.strip(_ODD_SPACES) for cell in cells]
            if any(cells) and (len(cells) < len(self.header) or any(cells[len(self.header) :])):
                raise self._wrong_width(line, len(cells))
            mended.append((cells + [""] * len(columns))[: len(columns)])
        if mended:
            order = np.argsort(lines := np.concatenate([lines, list(odd)]))
            pairs = zip(columns, zip(*mended, strict=True), strict=True)
            lines, columns = lines[order], [pa.concat_arrays([own, pa.array(more)]).take(order) for own, more in pairs]
        if len(lines):
            yield lines, columns

    def _wrong_width(self, line: int, cells: int) -> InputError:
        width = len(self.header)
        hint = " A number with a decimal comma needs quotes here." * (self.separator == "," and cells > width)
        return InputError(f"{self.path}, line {line}: {cells} cells, where the header has {width}.{hint}")

    def _has_marks(self) -> bool:
        """Whether a comma or a point could be misread. Looking at each cell of a plain file would be slow."""
        if self.separator == ",":
            return any('"' in line for line in self._lines())
        return any("," in line or "." in line for line in self._lines())

    def _too_wide(self) -> InputError:
        return InputError(f"{self.path} has more than {MAX_COLUMNS:,} columns, the limit for a table.")

    def _opening(self) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True, strict=False)
        try:
            for cells in reader:
                cells = [cell.strip(_ODD_SPACES) for cell in cells]
                if any(cells):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{self.path}, line {reader.line_num}: {error}. Is a quote left open?") from error

    def _lines(self) -> Iterator[str]:
        size = 0
        try:
            with self._open("rt", encoding=self.encoding) as file:
                while line := file.readline(MAX_LINE):
                    size += len(line)
                    if len(line) >= MAX_LINE or size > MAX_BYTES:
                        raise InputError(
                            f"{self.path} passes the limits for a table: 16 MiB a line, and 16 GiB in all."
                        )
                    if "\0" in line:
                        raise InputError(f"{self.path} is not a text table. Save it as CSV in UTF-8.")
                    line = line.rstrip("\x1a").removeprefix("\ufeff")
                    yield "\t".join(WORD.findall(line)) + "\n" if self._is_spaced else line
        except UnicodeError as error:
            raise InputError(f"{self.path} is not {self.encoding} text. Name its own in data.encoding.") from error
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"Cannot read {self.path}: {getattr(error, 'strerror', None) or error}.") from error

    def _find_encoding(self) -> str:
        try:
            with self._open("rb") as file:
                return find_encoding(file, self.path, MAX_BYTES, self.reading)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"Cannot read {self.path}: {getattr(error, 'strerror', None) or error}.") from error

    def _open(self, mode: str, encoding: str | None = None) -> IO:
        opener = gzip.open if self.path.suffix.lower() == ".gz" else open
        return opener(self.path, mode, encoding=encoding)  # type: ignore[return-value]


class _AsUtf8(io.RawIOBase):
    def __init__(self, lines: Iterator[str]) -> None:
        self._lines, self._rest = lines, bytearray()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while len(self._rest) < len(buffer) and (line := next(self._lines, None)) is not None:
            self._rest += line.encode()
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        del self._rest[:size]
        return size
