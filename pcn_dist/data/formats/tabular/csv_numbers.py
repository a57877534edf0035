"""Numbers as tables spell them: with a decimal point or comma, and perhaps with thousands set apart."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pcn_dist.data.source_data import Reading

_TRUTHS = {"true": 1.0, "false": 0.0}
_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": " ", "'": " "})
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{thousands} ]\d{{3}})+)"
    return re.compile(rf"(?=.*\d)[-+]?{whole}(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)? ?%?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Numbers:
    decimal: str = "."

    @classmethod
    def for_cells(cls, cells: Iterable[str], separator: str, path: Path, reading: Reading) -> "Numbers":
        """The first number that can be read in only one way decides for the whole file."""
        if reading.config.decimal is not None:
            return cls("," if reading.config.decimal == "comma" else ".")
        doubtful = None
        for cell in cells:
            if "," in cell or "." in cell:
                fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell.translate(_SIGNS))]
                if len(fitting) == 1:
                    return cls(fitting[0])
                doubtful = doubtful or _EITHER.fullmatch(cell)
        if not doubtful:
            return cls()
        numbers = cls("," if doubtful[1] == "," and separator != "," else ".")
        if (doubtful[1], separator) not in ((".", ","), (".", "\t")):
            reading.warn(
                f"{path}: {doubtful[0]} could have a decimal or a thousands mark, and is read as "
                f"{numbers.parse(doubtful[0]):g}. data.decimal=point or data.decimal=comma settles it."
            )
        return numbers

    def parse(self, cell: str) -> float | None:
        text = cell.translate(_SIGNS).strip()
        if not _PATTERNS[self.decimal].fullmatch(text):
            return _TRUTHS.get(text.lower())
        digits = re.sub(r"[ %.]" if self.decimal == "," else "[ %,]", "", text).replace(",", ".")
        try:
            value = float(digits) / (100 if text.endswith("%") else 1)
        except ValueError:
            return None
        return value if math.isfinite(value) else None
