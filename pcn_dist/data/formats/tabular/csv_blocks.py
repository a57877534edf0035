"""Splits the lines of a CSV file into cells with pyarrow, a block of rows at a time.

pyarrow wants every row to have the same number of cells. It hands back each "odd" row that has another. Python's more
lenient `csv` module then reads that, and it is put back in its place.
"""

import csv
import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pcn_dist.data.formats.tabular.csv_lines import MAX_LINE
from pcn_dist.errors import InputError

PADDING = " \t\u00a0\u202f\u200b\ufeff"  # what is stripped from both ends of a cell

_LEAST_BLOCK_BYTES = 2**20
_MOST_BLOCK_BYTES = 4 * MAX_LINE
_LEAST_LINES_IN_A_BLOCK = 64
_MOST_QUOTED_CHARACTERS = 200  # of pyarrow's message, which may hold a whole line


class Block(NamedTuple):
    """Some rows, with their cells as they were written."""

    lines: np.ndarray  # the number of each row's line
    columns: list[Any]  # pyarrow's arrays of text


@dataclass(frozen=True, kw_only=True)
class BlockReader:
    """Reads the rows below a table's header, once its layout is known."""

    path: Path
    separator: str
    lines_above: int  # the number of lines before the first row of data
    header_width: int
    usual_cells: int  # in a row, counting empty ones at its end
    longest_line: int  # of the first few

    def blocks(self, data_lines: Iterator[str]) -> Iterator[Block]:
        """Yield all rows in order. No block is empty, and each has at least as many columns as the header."""
        column_count = max(self.usual_cells, self.header_width)
        odd_rows: dict[int, str] = {}  # by line, those that are not yet put back
        next_line = self.lines_above + 1
        try:
            for batch in self._open(data_lines, column_count, odd_rows):
                if len(batch) == 0:
                    continue
                # pyarrow reads ahead, so some of the odd rows may lie beyond this batch.
                candidates = np.arange(next_line, next_line + len(batch) + len(odd_rows))
                lines = np.setdiff1d(candidates, list(odd_rows))[: len(batch)]
                next_line = lines[-1] + 1
                odd_lines = [line for line in odd_rows if line < next_line]
                odd_in_batch = {line: odd_rows.pop(line) for line in odd_lines}
                yield self._with_odd_rows(Block(lines, batch.columns), odd_in_batch)
        except pa.ArrowException as error:
            cause = str(error)[:_MOST_QUOTED_CHARACTERS]
            raise InputError(f"Cannot read {self.path} ({cause}). Is a quote left open?") from error
        if odd_rows:
            no_rows = Block(np.empty(0, int), [pa.array([], pa.string())] * column_count)
            yield self._with_odd_rows(no_rows, odd_rows)

    def wrong_width(self, line: int, cell_count: int) -> InputError:
        """Return the error for a row with more or fewer cells than the header."""
        message = f"{self.path}, line {line}: {cell_count} cells, where the header has {self.header_width}."
        if self.separator == "," and cell_count > self.header_width:
            message += " A number with a decimal comma needs quotes here."
        return InputError(message)

    def _open(self, data_lines: Iterator[str], column_count: int, odd_rows: dict[int, str]) -> Any:
        """Return pyarrow's reader of batches of text, which adds each odd row to `odd_rows`."""

        def set_aside(row: Any) -> str:
            odd_rows[self.lines_above + row.number] = row.text
            return "skip"

        names = [str(number) for number in range(column_count)]
        block_bytes = max(_LEAST_BLOCK_BYTES, min(_LEAST_LINES_IN_A_BLOCK * self.longest_line, _MOST_BLOCK_BYTES))
        return pa.csv.open_csv(
            _Utf8Stream(data_lines),
            pa.csv.ReadOptions(use_threads=False, block_size=block_bytes, column_names=names),
            pa.csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )

    def _with_odd_rows(self, block: Block, odd_rows: Mapping[int, str]) -> Block:
        """Return the block with the odd rows among its own, in the order of their lines."""
        if not odd_rows:
            return block
        rows = [self._parse_odd_row(line, text, len(block.columns)) for line, text in odd_rows.items()]
        odd_columns = [pa.array(cells) for cells in zip(*rows, strict=True)]
        lines = np.concatenate([block.lines, list(odd_rows)])
        order = np.argsort(lines)
        columns = [pa.concat_arrays(list(pair)).take(order) for pair in zip(block.columns, odd_columns, strict=True)]
        return Block(lines[order], columns)

    def _parse_odd_row(self, line: int, text: str, column_count: int) -> list[str]:
        """Return `column_count` cells. The row may be odd only by empty cells at its end, or spaces before quotes."""
        reader = csv.reader(io.StringIO(text), delimiter=self.separator, skipinitialspace=True)
        try:
            cells = [cell.strip(PADDING) for cell in next(reader, [])]
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: {error}. Is a quote left open?") from error
        is_too_short = any(cells) and len(cells) < self.header_width
        is_too_long = any(cells[self.header_width :])
        if is_too_short or is_too_long:
            raise self.wrong_width(line, len(cells))
        padded = cells + [""] * column_count
        return padded[:column_count]


class _Utf8Stream(io.RawIOBase):
    """Lines of text as the binary file that pyarrow reads."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._pending = bytearray()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while len(self._pending) < len(buffer):
            line = next(self._lines, None)
            if line is None:
                break
            self._pending += line.encode()
        size = min(len(buffer), len(self._pending))
        buffer[:size] = self._pending[:size]
        del self._pending[:size]
        return size
