"""Tells a table's layout from its first lines: its separator, and which row is its header, if any.

Titles and notes may stand above the header, so the later half of those lines shows what a row of data is like.
`target_names` are the names, in lower case, that the target column may have. They help to tell the header.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

from pcn_dist.data.formats.tabular.csv_numbers import NumberFormat
from pcn_dist.data.formats.tabular.table_spellings import USUAL_GAPS

T = TypeVar("T")

# A comma comes last, since it may be a decimal mark between any of the others.
_SEPARATORS = "\t;|,"
_REGULAR_ENOUGH = 0.9  # separators that give this share of the rows one width are equally good
_COMPARED_COLUMNS = 200
_MOST_NUMBERS_IN_A_CELL = 3  # with more before a line's first tab, spaces separate columns too
_DECLARATION = re.compile(r'"?sep=(?P<separator>.)"?\s*')  # such as Excel's `sep=;`
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"[^"]*"|\S+')


class Separator(NamedTuple):
    """What stands between the cells of a row."""

    character: str
    is_declared: bool = False  # by the file's first line, which is then no row
    is_spaced: bool = False  # the file has runs of spaces, and each line needs `spaces_to_tabs`


class Row(NamedTuple):
    """A row that is not blank."""

    line: int  # from 1
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is filled."""
        return max(column for column, cell in enumerate(self.cells) if cell) + 1


def later_half(rows: Sequence[T]) -> Sequence[T]:
    return rows[len(rows) // 2 :]


def find_separator(lines: Sequence[str], target_names: set[str]) -> Separator:
    """Return the separator that the first line declares, or else the first that splits nearly all later lines alike.

    One that also sets a target's name apart goes before the others.
    """
    declaration = _DECLARATION.fullmatch(lines[0]) if lines else None
    if declaration:
        return Separator(declaration["separator"], is_declared=True)

    filled_lines = [line for line in lines if line.strip()]
    best_character = ","
    best_score = (False, 0.0)
    for character in _SEPARATORS:
        score = _score_separator(character, filled_lines, target_names)
        if score > best_score:
            best_character = character
            best_score = score
    if _is_spaced(lines, best_character):
        return Separator("\t", is_spaced=True)
    return Separator(best_character)


def spaces_to_tabs(line: str) -> str:
    """Return the line with one tab between its words. Spaces inside quotes stay."""
    return "\t".join(_WORD.findall(line)) + "\n"


def find_header(rows: Sequence[Row], target_names: set[str]) -> Row:
    """Return the row that would be the header: the first full one that names a target, or else the first full one.

    A full row is as wide as the data. One of its cells may be empty, as that above a data frame's index is.
    """
    data_width, _ = _commonest([row.width for row in later_half(rows)])
    least_filled = min(max(data_width - 1, 2), data_width)
    full_rows = [row for row in rows if row.width >= data_width and sum(map(bool, row.cells)) >= least_filled]
    for row in full_rows:
        has_rows_below = row is not rows[-1]
        if has_rows_below and target_names & {cell.lower() for cell in row.cells}:
            return row
    return full_rows[0] if full_rows else rows[0]


def is_data(header: list[str], below: Sequence[list[str]], target_names: set[str]) -> bool:
    """Whether what would be the header is like the rows below it: numbers over numbers, and words that recur."""
    target_words = {name for name in target_names if not name.lstrip("-").isdigit()}
    if target_words & {name.lower() for name in header}:
        return False
    if header == [str(number) for number in range(len(header))]:  # pandas names columns by counting
        return False

    numbers_fit = []  # for each column of numbers, whether its top cell is one too
    words_fit = []  # for each column of recurring words, whether its top cell is among them
    for top, *cells in islice(zip(header, *below, strict=False), _COMPARED_COLUMNS):
        if top.lower() in USUAL_GAPS:
            continue
        filled = [cell for cell in cells if cell.lower() not in USUAL_GAPS]
        if filled and all(map(_is_number, filled)):
            numbers_fit.append(_is_number(top))
        elif len(set(filled)) <= len(filled) / 2:
            words_fit.append(top in filled)

    if not numbers_fit:
        # With no column of numbers to go by, the majority of the columns of words decides.
        return 2 * sum(words_fit) > len(words_fit)
    # Numbers over numbers may still be a header, as in `country, 2020, 2021`.
    if words_fit and not any(words_fit) and _numbers_rise(header):
        return False
    return all(numbers_fit)


def _score_separator(separator: str, lines: Sequence[str], target_names: set[str]) -> tuple[bool, float]:
    """Return whether a separator sets a target's name apart, and the share of the later rows that it splits alike."""
    try:
        parsed = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return False, 0.0
    rows = [cells for cells in parsed if "".join(cells).strip()]
    widths = [len(cells) for cells in later_half(rows)]
    width, count = _commonest(widths)
    if width <= 1:
        return False, 0.0
    texts = {cell.strip().lower() for cells in rows if len(cells) == width for cell in cells}
    return bool(texts & target_names), min(count / len(widths), _REGULAR_ENOUGH)


def _is_spaced(lines: Sequence[str], separator: str) -> bool:
    """Whether runs of spaces separate the columns, as in many older archives, rather than `separator` alone."""
    later_lines = [line for line in later_half(lines) if line.strip()]
    widths = {len(_WORD.findall(line)) for line in later_lines}
    if len(widths) != 1 or min(widths) == 1:
        return False
    if all(separator not in _QUOTED.sub("", line) for line in later_lines):
        return True
    if separator != "\t":
        return False
    first_cells = [line.split("\t")[0] for line in later_lines]
    return all(sum(map(_is_number, cell.split())) > _MOST_NUMBERS_IN_A_CELL for cell in first_cells)


def _commonest(widths: Sequence[int]) -> tuple[int, int]:
    """Return the commonest width and how often it occurs. A tie goes to the wider."""
    counts = Counter(widths)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    return width, counts[width]


def _is_number(cell: str) -> bool:
    return NumberFormat(".").parse(cell) is not None or NumberFormat(",").parse(cell) is not None


def _numbers_rise(header: Sequence[str]) -> bool:
    """Whether a row's numbers rise from left to right, as years or wavelengths that name columns do."""
    values = [value for value in map(NumberFormat().parse, header) if value is not None]
    return len(values) > 1 and values == sorted(set(values))
