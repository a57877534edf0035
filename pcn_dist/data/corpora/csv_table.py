"""Reads a CSV or TSV file that holds text, and keeps each cell as it was written.

The reader of tables of numbers does not suit text. It tells the separator from the rows, which here are full of
punctuation, and it strips spaces and quotes from the cells.
"""

import csv
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from pcn_dist.data.corpora import plain_text
from pcn_dist.data.formats.tabular.csv_layout import Row, find_separator
from pcn_dist.data.formats.tabular.csv_lines import MAX_LINE
from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat, find_number_format
from pcn_dist.data.formats.tabular.table_columns import TARGET_NAMES, find_targets
from pcn_dist.data.formats.tabular.table_parts import Part, check_width
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_LAYOUT_LINES = 200  # how many the separator is told from, where there is no header
_PART_ROWS = 1024
_HEADER_ADVICE = "The header must come first, so remove any title above it, or set data.header=false."
_QUOTING_ADVICE = "Quote such cells as CSV does, or save the table as JSON Lines."


class _QuoteError(InputError):
    """A file's quotes do not follow the rules of CSV."""


class CsvTable:
    """A CSV or TSV file, as a `Table`. Its first row is the header, unless `data.header` is false."""

    unusable = ()  # every column is text

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.has_header = reading.config.header is not False
        self._reading = reading

        filled_lines = (line for _, line in plain_text.lines(path, reading) if line.strip())
        first_lines = list(islice(filled_lines, 1 if self.has_header else _LAYOUT_LINES))
        separator = find_separator(first_lines, set(TARGET_NAMES))
        header_line = "".join(first_lines) if self.has_header else ""
        self._separator = separator.character
        if ".tsv" in path.name.lower() and self._separator not in header_line:
            self._separator = "\t"
        self._lines_above = int(separator.is_declared)  # Excel's `sep=;`
        # Only a file that is spaced as `id, text` has spaces that are no part of its cells.
        self._skips_spaces = f"{self._separator} " in header_line
        self._has_quoting = self._separator != "\t" or self._follows_rules_of_quoting()

        first_row = next(self._rows(has_quoting=self._has_quoting), Row(1, []))
        check_width(len(first_row.cells), path)
        if self.has_header and len(first_row.cells) == 1 and first_row.cells[0].startswith("# "):
            raise InputError(f"{path} begins with a comment. {_HEADER_ADVICE}")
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

    def parts(self, columns: Sequence[int]) -> Iterator[Part]:
        """Yield all rows of these columns, without the spaces around each cell. Labels are read so."""
        rows = self._data_rows()
        while some_rows := list(islice(rows, _PART_ROWS)):
            arrays = [pa.array([row.cells[column].strip() for row in some_rows], pa.string()) for column in columns]
            yield Part(np.array([row.line for row in some_rows]), arrays)

    def _follows_rules_of_quoting(self) -> bool:
        """Whether the whole file is valid CSV. In many TSV files a quote is only text, and then it is not."""
        try:
            for _ in self._rows(has_quoting=True):
                pass
        except _QuoteError:
            self._reading.note(f"{self.path} does not quote its cells as CSV does, so its quotes are read as text.")
            return False
        return True

    def _data_rows(self, on_read: plain_text.OnRead = int) -> Iterator[Row]:
        """Yield all rows but the header, which a file that was joined from several has more than once."""
        width = len(self.header)
        unnamed = [column for column in range(1, width) if not self.header[column]]  # the first may number the rows
        for row in self._rows(on_read, has_quoting=self._has_quoting):
            if self.has_header and [cell.strip() for cell in row.cells] == self.header:
                continue
            if len(row.cells) < width or any(row.cells[width:]):
                raise InputError(
                    f"{self.path}, line {row.line}: {len(row.cells)} cells, where the first row has {width}. "
                    f"Does a cell hold {self._separator!r} or a line break? {_QUOTING_ADVICE}"
                )
            if any(row.cells[column].strip() for column in unnamed):
                raise InputError(
                    f"{self.path}, line {row.line}: a cell lies in a column that the first row does not name. "
                    + _HEADER_ADVICE
                )
            if self._separator == "\t" and any("\t" in cell and "\n" in cell for cell in row.cells):
                raise InputError(
                    f"{self.path}, line {row.line}: a quote is left open, and takes in the next rows. "
                    "Save the table as CSV or JSON Lines."
                )
            yield row

    def _rows(self, on_read: plain_text.OnRead = int, *, has_quoting: bool) -> Iterator[Row]:
        """Yield the rows that are not blank, each with the line on which it begins."""
        lines = (line for _, line in plain_text.lines(self.path, self._reading, on_read))
        reader = csv.reader(
            islice(lines, self._lines_above, None),
            delimiter=self._separator,
            quoting=csv.QUOTE_MINIMAL if has_quoting else csv.QUOTE_NONE,
            skipinitialspace=self._skips_spaces,
            strict=True,
        )
        while True:
            line = self._lines_above + reader.line_num + 1
            usual_limit = csv.field_size_limit(MAX_LINE)  # of the whole process, and too low for a long document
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
