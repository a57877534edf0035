"""Lays out plain-text tables, and makes a user's names safe to stand in a cell."""

import os
from collections.abc import Sequence

_FORMULA_STARTS = ("=", "+", "-", "@")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a line for each row, with its cells padded so that the columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def printable(name: str) -> str:
    """Return a name on one line, with a space for each letter that cannot be printed."""
    return "".join(letter if letter.isprintable() else " " for letter in name)


def spreadsheet_cell(name: str) -> str:
    """Return a name from the user's data as a cell that is valid Unicode, and that a spreadsheet shows as text.

    A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
    """
    name = os.fsencode(name).decode(errors="backslashreplace").replace("\r", "\\r")
    is_number = name.removeprefix("-").isdecimal()
    is_formula = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith("\t")
    if is_formula and not is_number:
        return f"'{name}"
    return name
