"""Reads a table of text, as spreadsheets and data archives save it.

Its first lines tell the separator and the header. pyarrow then reads the rows below, in parts.
"""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcn_dist.data.formats.tabular import csv_layout
from pcn_dist.data.formats.tabular.csv_blocks import PADDING, Block, BlockReader
from pcn_dist.data.formats.tabular.csv_layout import Row
from pcn_dist.data.formats.tabular.csv_lines import TextFile
from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat, find_number_format
from pcn_dist.data.formats.tabular.table_columns import TARGET_NAMES
from pcn_dist.data.formats.tabular.table_parts import Part, check_width, no_rows
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
OTHER_SUFFIXES = (".txt", ".data", ".data.gz")  # of a table only where the file itself is named

_LAYOUT_LINES = 200  # how many the layout is told from


class TextTable:
    """A CSV file or the like, as a `Table`. Where it has no header, its columns are named by their numbers."""

    unusable = ()  # every column is text

    def __init__(self, path: Path, reading: Reading, *, has_header: bool | None = True) -> None:
        """Find the file's layout. If `has_header` is None, the first rows tell that too."""
        self.path = path
        self._reading = reading
        self._file = TextFile(path, reading)
        target_names = {name.lower() for name in reading.config.target_column or TARGET_NAMES}
        self._separator = csv_layout.find_separator(list(islice(self._file, _LAYOUT_LINES)), target_names)

        first_lines = list(islice(self._lines(), _LAYOUT_LINES))
        rows = self._first_rows(first_lines, least=1 if has_header is False else 2)
        usual_cells = Counter(len(row.cells) for row in csv_layout.later_half(rows)).most_common(1)[0][0]
        header_row = csv_layout.find_header(rows, target_names)
        self.header = header_row.cells[: header_row.width]
        check_width(len(self.header), path)
        if has_header is None:
            below = [row.cells for row in rows if row.line > header_row.line]
            has_header = not csv_layout.is_data(self.header, below, target_names)
        self.has_header = has_header

        if has_header:
            top_line = header_row.line
        else:
            top_line = next(row.line for row in rows if len(row.cells) == usual_cells)
            width = max(row.width for row in rows if row.line >= top_line)
            self.header = [str(number) for number in range(width)]
            reading.note(f"{path} has no header, so its columns go by number, from 0. data.header settles that.")
        self._leave_out_titles(row for row in rows if row.line < top_line)

        self._reader = BlockReader(
            path=path,
            separator=self._separator.character,
            lines_above=top_line if has_header else top_line - 1,
            header_width=len(self.header),
            usual_cells=usual_cells,
            longest_line=max(map(len, first_lines)),
        )

    @cached_property
    def number_format(self) -> NumberFormat:
        """How the file spells its numbers. Finding out may take a pass over all of it."""
        cells = chain.from_iterable(self.rows()) if self._may_have_ambiguous_marks() else ()
        return find_number_format(cells, self._separator.character, self.path, self._reading)

    def rows(self) -> Iterator[list[str]]:
        """Yield the cells of each row of data, as many as the header has."""
        for part in self.parts(range(len(self.header))):
            columns = [column.to_pylist() for column in part.columns]
            yield from map(list, zip(*columns, strict=True))

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield the rows of these columns, without empty rows and those that repeat the header, as joined files do."""
        data_lines = islice(self._lines(), self._reader.lines_above, None)
        for block in self._reader.blocks(data_lines):
            cells = _trimmed_cells(block)
            rows = self._data_rows(block, cells)
            if len(rows) == 0:
                continue
            # `cells` runs column after column, so one `take` picks the wanted rows of all wanted columns.
            column_starts = np.array(columns)[:, None] * len(block.lines)
            chosen = cells.take((column_starts + rows).ravel())
            chosen_columns = [chosen.slice(index * len(rows), len(rows)) for index in range(len(columns))]
            yield Part(block.lines[rows], chosen_columns)

    def _data_rows(self, block: Block, cells: Any) -> np.ndarray:
        """Return the indices of a block's rows that hold data. `cells` are its trimmed cells."""
        width = len(self.header)
        row_count = len(block.lines)
        is_filled = pc.binary_length(cells).to_numpy().reshape(len(block.columns), row_count) > 0
        too_long = np.flatnonzero(is_filled[width:].any(axis=0))
        if len(too_long):
            raise self._reader.wrong_width(block.lines[too_long[0]], len(block.columns))

        is_data = is_filled.any(axis=0)
        if self.has_header:
            begins_like_header = pc.equal(cells[:row_count], self.header[0])
            for row in np.flatnonzero(begins_like_header):
                if cells.take(np.arange(width) * row_count + row).to_pylist() == self.header:
                    is_data[row] = False
        return np.flatnonzero(is_data)

    def _may_have_ambiguous_marks(self) -> bool:
        """Whether a comma or a point could be misread. Looking at each cell of a plain file would be slow."""
        if self._separator.character == ",":  # then only a cell in quotes can have a comma
            return any('"' in line for line in self._lines())
        return any("," in line or "." in line for line in self._lines())

    def _leave_out_titles(self, rows: Iterable[Row]) -> None:
        titles = [self._separator.character.join(cell for cell in row.cells if cell) for row in rows]
        self._reading.leave_out(map(repr, titles), f"above the header of {self.path}")

    def _first_rows(self, first_lines: Sequence[str], least: int) -> list[Row]:
        """Return the rows that the layout is told from, of which there must be at `least` so many."""
        # Refuse an absurd width before parsing it. Half of the separators may stand inside quotes.
        for line in first_lines:
            check_width(line.count(self._separator.character) // 2 + 1, self.path)
        rows = list(islice(self._filled_rows(), _LAYOUT_LINES))
        if self._separator.is_declared:
            rows = [row for row in rows if row.line != 1]
        if len(rows) < least:
            raise no_rows(self.path)
        return rows

    def _filled_rows(self) -> Iterator[Row]:
        """Yield the rows that are not blank, from the very top. This is slow, but takes rows of any width."""
        reader = csv.reader(self._lines(), delimiter=self._separator.character, skipinitialspace=True)
        try:
            for raw_cells in reader:
                cells = [cell.strip(PADDING) for cell in raw_cells]
                if any(cells):
                    yield Row(reader.line_num, cells)
        except csv.Error as error:
            raise InputError(f"{self.path}, line {reader.line_num}: {error}. Is a quote left open?") from error

    def _lines(self) -> Iterator[str]:
        if self._separator.is_spaced:
            return map(csv_layout.spaces_to_tabs, self._file)
        return iter(self._file)


def _trimmed_cells(block: Block) -> Any:
    """Return a block's cells in one array, column after column, without the spaces and quotes around them."""
    cells = pc.utf8_trim(pa.concat_arrays(block.columns), PADDING)
    if pc.any(pc.starts_with(cells, '"')).as_py():  # pyarrow keeps quotes that a space stood before
        cells = pc.replace_substring_regex(cells, r'^"([^"]*)"$', r"\1")
    return cells
