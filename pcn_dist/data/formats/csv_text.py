"""A table as spreadsheets save it: its separator, and where its header is."""

import csv
import gzip
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO

from pcn_dist.data.formats.csv_encoding import find_encoding
from pcn_dist.data.formats.csv_numbers import Numbers
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
MAX_BYTES = 16 * 2**30
MAX_LINE = 16 * 2**20
MAX_COLUMNS = 200_000

# A comma comes last, since it may be a decimal mark between any of the others.
_SEPARATORS = "\t;|,"
_LOOKED_AT = 200
_ODD_SPACES = " \t\u00a0\u202f\u200b\ufeff"


class TextTable:
    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading = path, reading
        self._target_names = {name.lower() for name in reading.config.target_column or ("label", "target")}
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than {MAX_BYTES // 2**30} GiB, the limit for a table.")
        self.encoding = reading.config.encoding or self._find_encoding()
        first = list(islice(self._lines(), _LOOKED_AT))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', first[0]) if first else None
        self.separator = declared[1] if declared else _find_separator(first, self._target_names)
        opening = [row for row in islice(self._all_rows(), _LOOKED_AT) if not (declared and row[0] == 1)]
        if len(opening) < 2:
            raise InputError(f"{path} has no rows of data below a header.")
        self.header_line, self.header = self._find_header(opening)
        titles = [self.separator.join(filter(None, cells)) for line, cells in opening if line < self.header_line]
        reading.leave_out(map(repr, titles), f"above the header of {path}")

    @cached_property
    def numbers(self) -> Numbers:
        cells = (cell for _, row in self.rows() for cell in row) if self._has_marks() else iter(())
        return Numbers.for_cells(cells, self.separator, self.path, self.reading)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each with its line's number, and as many cells as the header."""
        width = len(self.header)
        for line, cells in self._all_rows():
            if line > self.header_line and cells[:width] != self.header:  # joined files repeat their header
                if any(cells[width:]) or len(cells) < width:
                    hint = " A number with a decimal comma needs quotes here." * (
                        self.separator == "," and len(cells) > width
                    )
                    raise InputError(
                        f"{self.path}, line {line}: {len(cells)} cells, where the header has {width}.{hint}"
                    )
                yield line, cells[:width]

    def _has_marks(self) -> bool:
        """Whether a comma or a point could be misread. Looking at each cell of a plain file would be slow."""
        if self.separator == ",":
            return any('"' in line for line in self._lines())
        return any("," in line or "." in line for line in self._lines())

    def _find_header(self, opening: list[tuple[int, list[str]]]) -> tuple[int, list[str]]:
        used = [max(column for column, cell in enumerate(cells) if cell) + 1 for _, cells in opening]
        width = max(Counter(used[len(used) // 2 :]).most_common(), key=lambda kind: (kind[1], kind[0]))[0]
        is_full = [
            own >= width and sum(map(bool, cells)) >= min(max(width - 1, 2), width)
            for own, (_, cells) in zip(used, opening, strict=True)
        ]
        named = [
            i
            for i, (_, cells) in enumerate(opening[:-1])
            if is_full[i] and self._target_names & {cell.lower() for cell in cells}
        ]
        index = named[0] if named else is_full.index(True) if any(is_full) else 0
        if used[index] > MAX_COLUMNS:
            raise InputError(f"{self.path} has more than {MAX_COLUMNS:,} columns, the limit for a table.")
        return opening[index][0], opening[index][1][: used[index]]

    def _all_rows(self) -> Iterator[tuple[int, list[str]]]:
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
                    yield line.rstrip("\x1a").removeprefix("\ufeff")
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


def _find_separator(lines: list[str], target_names: set[str]) -> str:
    """The first that parts nearly all of the later lines alike. One that also sets a target's name apart goes first."""
    lines, ranked = [line for line in lines if line.strip()], [((False, 0.0), ",")]
    for separator in _SEPARATORS:
        try:
            rows = [
                cells
                for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True)
                if "".join(cells).strip()
            ]
        except csv.Error:
            continue
        widths = [len(cells) for cells in rows[len(rows) // 2 :]]
        width, count = max(Counter(widths).items(), key=lambda kind: kind[::-1], default=(0, 0))
        if width > 1:
            names = {cell.strip().lower() for cells in rows if len(cells) == width for cell in cells}
            ranked.append(((bool(names & target_names), min(count / len(widths), 0.9)), separator))
    return max(ranked, key=lambda candidate: candidate[0])[1]
