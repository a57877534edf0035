"""What a table's first lines tell of it: its separator, and which row is its header, if any."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice

from pcn_dist.data.formats.tabular.csv_numbers import Numbers
from pcn_dist.data.formats.tabular.table_parts import MISSING

LOOKED_AT = 200
WORD = re.compile(r'"[^"]*"|\S+')
# A comma comes last, since it may be a decimal mark between any of the others.
_SEPARATORS = "\t;|,"

Rows = list[tuple[int, list[str]]]  # each with its line's number


def find_header(opening: Rows, target_names: set[str]) -> tuple[int, list[str]]:
    used = [cells_used(cells) for _, cells in opening]
    width = max(Counter(used[len(used) // 2 :]).most_common(), key=lambda kind: (kind[1], kind[0]))[0]
    is_full = [
        own >= width and sum(map(bool, cells)) >= min(max(width - 1, 2), width)
        for own, (_, cells) in zip(used, opening, strict=True)
    ]
    named = [
        i for i, (_, cells) in enumerate(opening[:-1]) if is_full[i] and target_names & {cell.lower() for cell in cells}
    ]
    index = named[0] if named else is_full.index(True) if any(is_full) else 0
    return opening[index][0], opening[index][1][: used[index]]


def is_data(header: list[str], below: list[list[str]], target_names: set[str]) -> bool:
    """Whether what would be the header is like the rows below it: numbers over numbers, and words that recur."""
    names = {name for name in target_names if not name.lstrip("-").isdigit()}
    if names & {*map(str.lower, header)} or header == [str(n) for n in range(len(header))]:
        return False  # pandas names columns by counting
    alike = {True: list[bool](), False: []}
    for name, *cells in islice(zip(header, *below, strict=False), LOOKED_AT):
        given = [cell for cell in cells if cell.lower() not in MISSING]
        is_numeric = bool(given) and all(map(_is_number, given))
        if name.lower() not in MISSING and (is_numeric or len(set(given)) <= len(given) / 2):
            alike[is_numeric].append(_is_number(name) if is_numeric else name in given)
    if alike[True]:
        return all(alike[True]) and (any(alike[False]) or not alike[False] or not _rises(header))
    return 2 * sum(alike[False]) > len(alike[False])


def cells_used(cells: Sequence[str]) -> int:
    return max(column for column, cell in enumerate(cells) if cell) + 1


def _is_number(cell: str) -> bool:
    return Numbers(".").parse(cell) is not None or Numbers(",").parse(cell) is not None


def _rises(header: Sequence[str]) -> bool:
    """As years or wavelengths do."""
    values = [value for value in map(Numbers().parse, header) if value is not None]
    return len(values) > 1 and values == sorted(set(values))


def is_spaced(lines: list[str], separator: str) -> bool:
    """Whether runs of spaces part the columns, as in many older archives."""
    later = [line for line in lines[len(lines) // 2 :] if line.strip()]
    widths = {len(WORD.findall(line)) for line in later}
    has_no_other = all(separator not in re.sub(r'"[^"]*"', "", line) for line in later)
    has_spaced_numbers = separator == "\t" and all(
        sum(map(_is_number, line.split("\t")[0].split())) > 3 for line in later
    )
    return len(widths) == 1 and min(widths) > 1 and (has_no_other or has_spaced_numbers)


def find_separator(lines: list[str], target_names: set[str]) -> str:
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
