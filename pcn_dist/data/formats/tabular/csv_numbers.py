"""Parses numbers as tables spell them: with a decimal point or comma, and perhaps with thousands set apart."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pcn_dist.data.source_data import Reading

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# A typeset minus becomes a hyphen, and the spaces and apostrophes that group thousands become plain spaces.
_PLAIN_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": " ", "'": " "})
# In 1,234 or 1.234, the mark may be a decimal or a thousands mark.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number such as `-1,234.5e3` or `12 %`, under these two marks."""
    has_a_digit = r"(?=.*\d)"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{thousands} ]\d{{3}})+)"
    fraction = rf"(?:[{decimal}]\d*)?"
    exponent = r"(?:[eE][-+]?\d+)?"
    return re.compile(f"{has_a_digit}[-+]?{whole}{fraction}{exponent} ?%?", re.ASCII)


_PATTERN_BY_DECIMAL = {
    ".": _number_pattern(decimal=".", thousands=","),
    ",": _number_pattern(decimal=",", thousands="."),
}


@dataclass(frozen=True)
class NumberFormat:
    """How one table spells its numbers."""

    decimal: str = "."  # or ",". The other of the two may group thousands.

    def parse(self, cell: str) -> float | None:
        """Return a cell's value, or None if it is no finite number. `true` is 1, and `50%` is 0.5."""
        text = cell.translate(_PLAIN_SIGNS).strip()
        if not _PATTERN_BY_DECIMAL[self.decimal].fullmatch(text):
            return _TRUTH_VALUES.get(text.lower())
        ignored = "[ %.]" if self.decimal == "," else "[ %,]"
        try:
            value = float(re.sub(ignored, "", text).replace(",", "."))
        except ValueError:
            return None
        if text.endswith("%"):
            value /= 100
        return value if math.isfinite(value) else None


def find_number_format(cells: Iterable[str], separator: str, path: Path, reading: Reading) -> NumberFormat:
    """Return the format that `data.decimal` names, or else that of the first cell that can be read in only one way."""
    if reading.config.decimal is not None:
        return NumberFormat("," if reading.config.decimal == "comma" else ".")
    ambiguous = None
    for cell in cells:
        if "," not in cell and "." not in cell:
            continue
        text = cell.translate(_PLAIN_SIGNS)
        decimals = [decimal for decimal, pattern in _PATTERN_BY_DECIMAL.items() if pattern.fullmatch(text)]
        if len(decimals) == 1:
            return NumberFormat(decimals[0])
        ambiguous = ambiguous or _AMBIGUOUS.fullmatch(cell)
    if ambiguous is None:
        return NumberFormat()

    # The mark is taken for a decimal one, unless it is a comma in a file that commas separate.
    mark = ambiguous["mark"]
    number_format = NumberFormat("." if separator == "," else mark)
    is_usual = mark == "." and separator in (",", "\t")
    if not is_usual:
        cell = ambiguous.group()
        reading.warn(
            f"{path}: {cell} could have a decimal or a thousands mark, and is read as "
            f"{number_format.parse(cell):g}. data.decimal=point or data.decimal=comma settles it."
        )
    return number_format
