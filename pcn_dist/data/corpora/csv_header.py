"""Finds the header of a CSV or TSV file that holds text, below any titles, comments and empty rows.

Rows of text are full of punctuation, so they cannot tell the separator, as rows of numbers do. Each of the first lines
is tried as the header instead, with its own separator. The best is the one that names the most *known* columns: those
that the config names, and those that are found by their usual names.
"""

import csv
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import plain_text
from pcn_dist.data.formats.tabular.csv_layout import find_separator, later_half
from pcn_dist.data.formats.tabular.table_columns import TARGET_NAMES, USUAL_TEXT_COLUMN, normalised
from pcn_dist.data.source_data import Reading

_USUAL_NAMES = (USUAL_TEXT_COLUMN, *TARGET_NAMES, "messages", "prompt", "completion")
_INSPECTED_LINES = 200
_INSPECTED_CHARACTERS = 2**20
_MOST_TITLES = 50  # lines above the header that are not blank
_MOST_FULL_TITLES = 8  # with more lines above it that are as wide as the data, a line is a row of data itself
_LONGEST_HEADER = 2**16
_FITTING_SHARE = 0.8  # of the rows below a header that have its width. Others may be faulty, or cut by the inspection.
_NAME = re.compile(r"[^\W\d][\w.-]*")
_NUMBER = re.compile(r"[-+]?[\d.,]+")


class Layout(NamedTuple):
    """Where a table begins, and how its cells are set apart."""

    separator: str
    lines_above: int  # of the header or, where there is none, of the first row
    first_line: str  # that header or row, as it was written
    titles: Sequence[str] = ()  # the lines above it that say anything


class _Candidate(NamedTuple):
    """A line, read as if it were the header."""

    line: int  # its index among the file's lines
    separator: str
    names: list[str]  # its cells that are filled
    known: int  # how many of those are known columns
    fits: bool  # whether the rows below are as wide as it is


def find_layout(path: Path, reading: Reading) -> Layout:
    """Return the layout of a table. A run under the old rules takes its first row for the header, whatever it is."""
    lines = _first_lines(path, reading)
    filled = [index for index, line in enumerate(lines) if line.strip()]
    if not filled:
        return Layout(",", 0, "")
    declared = find_separator([lines[filled[0]]], set())
    separator = declared.character if declared.is_declared else None  # by Excel's `sep=;`
    start = filled[0] + 1 if declared.is_declared else 0

    if reading.config.header is False:
        separator = separator or _separator_of([lines[index] for index in filled], path, reading)
        top = start if reading.has_old_text_rules else _first_full_row(lines, start, separator)
    elif reading.has_old_text_rules:
        separator = separator or _separator_of([lines[filled[0]]], path, reading)
        return Layout(separator, start, lines[filled[0]])
    elif header := _best_header(lines, start, separator, path, reading):
        separator = header.separator
        top = header.line
    else:
        return Layout(separator or ",", start, "")
    titles = [line.strip().strip(separator) for line in lines[start:top]]
    return Layout(separator, top, "".join(lines[top : top + 1]), [title for title in titles if title.strip(' "')])


def is_table(path: Path, reading: Reading) -> bool:
    """Whether a file that is named as plain text is a table of text, as a spreadsheet's "Unicode text" is."""
    config = reading.config
    if config.header is False:
        return bool(config.target_column or config.chat_columns)
    header = _best_header(_first_lines(path, reading), 0, None, path, reading)
    if header is None or not header.fits or len(header.names) < 2:
        return False
    return header.known >= 2 or (header.known == 1 and (header.separator == "\t" or bool(config.target_column)))


def _first_lines(path: Path, reading: Reading) -> list[str]:
    """Return the lines that the layout is told from. The last may be cut short."""
    text = ""
    for block in plain_text.blocks(path, reading):
        text += block
        if len(text) >= _INSPECTED_CHARACTERS or text.count("\n") > _INSPECTED_LINES:
            break
    return [f"{line}\n" for line in text.split("\n", _INSPECTED_LINES)[:_INSPECTED_LINES]]


def _best_header(
    lines: Sequence[str], start: int, separator: str | None, path: Path, reading: Reading
) -> _Candidate | None:
    """Return the likeliest header from the line `start` on, or None if all lines are blank."""
    known_names = _known_names(reading.config)
    filled = (index for index in range(start, len(lines)) if lines[index].strip(' \t\n,;|"'))
    candidates: list[_Candidate] = []
    for index in islice(filled, _MOST_TITLES + 1):
        line = lines[index][:_LONGEST_HEADER]
        own_separator = separator or _separator_of([line], path, reading)
        cells = _rows_of([line], own_separator)[0]
        names = [cell.strip() for cell in cells if cell.strip()]
        known = len(known_names & set(map(normalised, names)))
        full_above = sum(len(above.names) == len(names) for above in candidates)
        if full_above > _MOST_FULL_TITLES and len(names) > 1:
            break
        if candidates and known < 2 and any(map(_NUMBER.fullmatch, names)):
            known = 0  # it is a row such as `7,text`
        fits = _fits(cells, _rows_of(lines[index + 1 :], own_separator))
        candidates.append(_Candidate(index, own_separator, names, known, fits))

    def rank(candidate: _Candidate) -> tuple[int, bool, bool, bool]:
        is_comment = lines[candidate.line].lstrip().startswith("# ")
        # A title fits too, as the header of one column, if the rows do not have its separator.
        names_columns = len(candidate.names) > 1 and all(map(_NAME.fullmatch, candidate.names))
        return candidate.known, candidate.fits, not is_comment, bool(candidate.known) or names_columns

    return max(candidates, key=rank, default=None)  # of equals, the first


def _known_names(config: DataConfig) -> set[str]:
    named = [*config.text_columns, *config.chat_columns, *config.target_column, *config.ignore_columns]
    return {normalised(name) for name in (*_USUAL_NAMES, *named) if name}


def _separator_of(lines: Sequence[str], path: Path, reading: Reading) -> str:
    """Return the separator that these lines have. A TSV file has tabs, unless its header has another."""
    names = set(TARGET_NAMES) if reading.has_old_text_rules else _known_names(reading.config)
    separator = find_separator(lines, names).character
    header_line = "" if reading.config.header is False else lines[0]
    if ".tsv" in path.name.lower() and separator not in header_line:
        return "\t"
    return separator


def _fits(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether nearly all later rows have a cell for each name, and none that the header does not name."""
    named = {column for column, name in enumerate(header) if name.strip()}
    allowed = named | {0}  # which may number the rows
    filled_rows = [row for row in later_half(rows) if "".join(row).strip()]
    fitting = 0
    for row in filled_rows:
        filled = {column for column, cell in enumerate(row) if cell.strip()}
        fitting += len(row) > max(named, default=0) and filled <= allowed
    return fitting >= _FITTING_SHARE * len(filled_rows) > 0


def _first_full_row(lines: Sequence[str], start: int, separator: str) -> int:
    """Return where a table with no header begins: after any comments, and any titles that fill one cell of several."""
    later_rows = later_half(_rows_of(lines, separator))
    if not any(len(row) > 1 for row in later_rows):
        return start
    for index in range(start, len(lines)):
        cells = _rows_of([lines[index]], separator)[0]
        opens_quote = lines[index].count('"') % 2 == 1
        if (sum(bool(cell.strip()) for cell in cells) > 1 or opens_quote) and not lines[index].startswith("# "):
            return index
    return start


def _rows_of(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Parse some lines, however faulty they are."""
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell is longer than the module's limit
        return [line.split(separator) for line in lines]
