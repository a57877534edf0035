"""Tells which cells of a table are gaps, and which different spellings stand for one value.

A gap is a cell with no value: it is empty, or says `NA` or the like.
"""

import unicodedata
from collections import Counter

from pcn_dist.data.source_data import Reading

USUAL_GAPS = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "?", "-", "."})
RARE_SHARE = 0.1


def gap_spellings(reading: Reading) -> frozenset[str]:
    """Return what the table writes in a gap, in lower case: `data.missing`, or else the usual."""
    if not reading.config.missing:
        return USUAL_GAPS
    return frozenset({"", *map(str.lower, reading.config.missing)})


def tidy(text: str) -> str:
    """Return a cell with single spaces and composed accents. Such differences never mean another value."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def fold(text: str) -> str:
    """Return a cell without what a typist gets wrong: capitals, the letters' width, and a full stop at the end."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold().removesuffix(".")


def find_misspellings(counts: Counter[str], column: str, reading: Reading) -> dict[str, str]:
    """Map each rare spelling of a common value to the common one, and warn of it.

    `counts` says how often each cell occurs in the column. Two common spellings, such as AA and Aa, stay apart.
    """
    corrections = {}
    commonest_by_fold: dict[str, str] = {}
    for text, count in counts.most_common():
        common = commonest_by_fold.setdefault(fold(text), text)
        if text == common:
            continue
        is_rare = count <= RARE_SHARE * counts[common]
        is_one_off = count == 1 and counts[common] > 2
        if is_rare or is_one_off:
            corrections[text] = common
            verdict = "is taken for"
        else:
            verdict = "is kept apart from"
        reading.warn(f"In {column}, {text!r} {verdict} {common!r}. If that is wrong, respell it.")
    return corrections
