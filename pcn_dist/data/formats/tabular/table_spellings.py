"""Which cells of a table are gaps, and which spellings stand for one value."""

import unicodedata
from collections import Counter

from pcn_dist.data.formats.tabular.table_parts import MISSING
from pcn_dist.data.source_data import Reading

RARE = 0.1


def missing_of(reading: Reading) -> frozenset[str]:
    return frozenset({"", *map(str.lower, reading.config.missing)}) if reading.config.missing else MISSING


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def plain(text: str) -> str:
    """Without what a typist gets wrong: capitals, the letters' width, and a full stop at the end."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold().removesuffix(".")


def slips(counts: Counter[str], column: str, reading: Reading) -> dict[str, str]:
    """Each rare spelling of a common value, with the common one. Two common ones, such as AA and Aa, stay apart."""
    found, usual = dict[str, str](), dict[str, str]()
    for text, count in counts.most_common():
        if (common := usual.setdefault(plain(text), text)) != text:
            is_slip = count <= RARE * counts[common] or count == 1 < counts[common] / 2
            found |= {text: common} if is_slip else {}
            verdict = "is taken for" if is_slip else "is kept apart from"
            reading.warn(f"In {column}, {text!r} {verdict} {common!r}. If that is wrong, respell it.")
    return found
