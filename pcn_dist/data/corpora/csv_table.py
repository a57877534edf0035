"""Reads a CSV or TSV file that holds text, and keeps each cell as it was written.

The reader of tables of numbers does not suit text. It tells the separator from the rows, which here are full of
punctuation, and it strips spaces and quotes from the cells.
"""

import csv
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pcn_dist.data.corpora import plain_text
from pcn_dist.data.corpora.csv_header import find_layout
from pcn_dist.data.formats.tabular.csv_layout import Row
from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat, find_number_format
from pcn_dist.data.formats.tabular.table_columns import find_targets
from pcn_dist.data.formats.tabular.table_parts import Part, check_width
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_PART_ROWS = 1024
_MOST_CLOSING_NOTES = 5
_QUOTING_ADVICE = "Quote such cells as CSV does, or save the table as JSON Lines."
# The ways to write a quote inside a cell, as keywords of `csv.reader`.
_DOUBLED: dict[str, Any] = {}
_AFTER_BACKSLASH = {"escapechar": "\\", "doublequote": False}  # as Spark and MySQL write it
_UNQUOTED = {"quoting": csv.QUOTE_NONE}


class _QuoteError(InputError):
    """A file's quotes do not follow the rules of CSV."""


class CsvTable:
    """A CSV or TSV file, as a `Table`. It has a header, unless `data.header` is false."""

    unusable = ()  # every column is text

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.has_header = reading.config.header is not False
        self._reading = reading
        layout = find_layout(path, reading)
        reading.leave_out(map(repr, layout.titles), f"above the header of {path}")
        self._separator = layout.separator
        self._lines_above = layout.lines_above
        # Only a file whose header is spaced, as `id, text` is, has spaces that are no part of its cells.
        header_line = layout.first_line if self.has_header else ""
        self._skips_spaces = f"{self._separator} " in header_line
        self._strips_cells = f" {self._separator}" in header_line and not reading.has_old_text_rules

        try:
            first_row = next(self._rows(_DOUBLED if self.has_header else self._quoting), Row(1, []))
        except _QuoteError:
            first_row = next(self._rows(self._quoting))
        check_width(len(first_row.cells), path)
        if self.has_header:
            self.header = [cell.strip() for cell in first_row.cells]
        else:
            self.header = [str(number) for number in range(len(first_row.cells))]

    @cached_property
    def number_format(self) -> NumberFormat:
        """How the labels spell their numbers."""
        columns = find_targets(self.header, self._reading.config, self.path)
        cells = (row.cells[column].strip() for row in self._data_rows() for column in columns)
        return find_number_format(cells, self._separator, self.path, self._reading)

    def texts(self, column: int, on_read: plain_text.OnRead) -> Iterator[str]:
        """Yield each cell of a column, as it was written."""
        return (row.cells[column] for row in self._data_rows(on_read))

    def objects(self, on_read: plain_text.OnRead) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield each row's cells by their columns' names, after its place in the file."""
        for row in self._data_rows(on_read):
            yield f"line {row.line}", dict(zip(self.header, row.cells, strict=False))

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield all rows of these columns, without the spaces around each cell. Labels are read so."""
        rows = self._data_rows()
        while some_rows := list(islice(rows, _PART_ROWS)):
            arrays = [pa.array([row.cells[column].strip() for row in some_rows], pa.string()) for column in columns]
            yield Part(np.array([row.line for row in some_rows]), arrays)

    @cached_property
    def _quoting(self) -> dict[str, Any]:
        """How the whole file quotes its cells. In many TSV files a quote is only text."""
        if self._parses_with(_DOUBLED):
            return _DOUBLED
        if self._separator == "\t":
            self._reading.note(f"{self.path} does not quote its cells as CSV does, so its quotes are read as text.")
            return _UNQUOTED
        has_escapes = any('\\"' in line for _, line in plain_text.lines(self.path, self._reading))
        if has_escapes and self._parses_with(_AFTER_BACKSLASH):
            self._reading.note(f"{self.path} has a backslash before each quote within a cell, which is dropped.")
            return _AFTER_BACKSLASH
        return _DOUBLED  # under which reading it names the faulty line

    def _parses_with(self, quoting: dict[str, Any]) -> bool:
        try:
            for _ in self._rows(quoting):
                pass
        except _QuoteError:
            return False
        return True

    def _data_rows(self, on_read: plain_text.OnRead = int) -> Iterator[Row]:
        """Yield the rows of data: all but comments, notes at the end, and the header, which joined files repeat."""
        width = len(self.header)
        named_width = max((column + 1 for column in range(width) if self.header[column]), default=width)
        notes: list[Row] = []  # lines with one cell, which are faulty unless the table ends with them
        for row in self._rows(self._quoting, on_read):
            if self.has_header and [cell.strip() for cell in row.cells[:named_width]] == self.header[:named_width]:
                self._reading.leave_out((repr(note.cells[0]) for note in notes), f"above a header of {self.path}")
                notes.clear()
                continue
            if len(row.cells) == 1 < named_width and row.cells[0].startswith("#"):
                self._reading.warn(f"Lines of {self.path} that begin with # and have one cell are left out.")
                continue
            if len(row.cells) == 1 < named_width and len(notes) < _MOST_CLOSING_NOTES:
                notes.append(row)
                continue
            self._check_row(notes[0] if notes else row, named_width)
            cells = [cell.strip() for cell in row.cells] if self._strips_cells else row.cells
            yield Row(row.line, cells + [""] * (width - len(cells)))
        self._reading.leave_out((repr(row.cells[0][:80]) for row in notes), f"below the last full row of {self.path}")

    def _check_row(self, row: Row, named_width: int) -> None:
        """Refuse a row whose cells do not lie below the header's names."""
        width = len(self.header)
        place = f"{self.path}, line {row.line}"
        if len(row.cells) < named_width or any(map(str.strip, row.cells[width:])):
            raise InputError(
                f"{place}: {len(row.cells)} cells, where the first row has {width}. "
                f"Does a cell hold {self._separator!r} or a line break? {_QUOTING_ADVICE}"
            )
        # The first column may number the rows.
        if any(cell.strip() and not name for name, cell in zip(self.header[1:], row.cells[1:], strict=False)):
            raise InputError(
                f"{place}: a cell lies in a column that the header does not name. Name it there, or set "
                "data.header=false."
            )
        if self._separator == "\t" and any("\t" in cell and "\n" in cell for cell in row.cells):
            raise InputError(
                f"{place}: a quote is left open, and takes in the next rows. Save the table as CSV or JSON Lines."
            )

    def _rows(self, quoting: dict[str, Any], on_read: plain_text.OnRead = int) -> Iterator[Row]:
        """Yield the rows that are not blank, each with the line on which it begins."""
        lines = (line for _, line in plain_text.lines(self.path, self._reading, on_read))
        reader = csv.reader(
            islice(lines, self._lines_above, None),
            delimiter=self._separator,
            skipinitialspace=self._skips_spaces,
            strict=not self._strips_cells,  # a strict reader takes no space after a closing quote
            **quoting,
        )
        while True:
            line = self._lines_above + reader.line_num + 1
            # The limit is that of the whole process, and too low for a long document.
            usual_limit = csv.field_size_limit(plain_text.MAX_RECORD)
            try:
                cells = next(reader, None)
            except csv.Error as error:
                raise _QuoteError(f"{self.path}, line {line}: broken quotes ({error}). {_QUOTING_ADVICE}") from error
            finally:
                csv.field_size_limit(usual_limit)
            if cells is None:
                return
            if any(cell.strip() for cell in cells):
                yield Row(line, cells)
