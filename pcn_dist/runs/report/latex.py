"""Turns text and numbers into LaTeX that compiles with no package, and in which no name can act as a command."""

import re
import unicodedata

from pcn_dist.text_table import printable

# pdfLaTeX stops at a letter that its fonts lack, so there `\unicodeletter` shows the code point in its place.
DEFINITIONS = r"\providecommand{\unicodeletter}[2]{\ifdefined\Umathchar#1\else[U+#2]\fi}"

_ESCAPES = {
    **{letter: f"\\{letter}" for letter in "#$%&_{}"},
    **{letter: f"{{{letter}}}" for letter in "[*"},  # at the start of a row, `\\` would take these as its own
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
}
# The accents that LaTeX's default fonts can put on a letter: grave, acute, circumflex, tilde, diaeresis, ring, caron
# and cedilla.
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0303\u0308\u030a\u030c\u0327]")
_END_OF_LATIN = "\u0180"


def text(name: str) -> str:
    """Return LaTeX that prints `name` as it is."""
    escaped = "".join(map(_escape, unicodedata.normalize("NFC", printable(name))))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would become a dash


def stacked(*lines: str) -> str:
    """Return these lines of text, one above the other, for the title of a column."""
    return r"\shortstack{" + r"\\".join(rf"\strut {text(line)}" for line in lines) + "}"


def formula(numbers: str) -> str:
    """Return text such as `1.5e-05 ± 0.2` as mathematics."""
    with_powers = re.sub(r"e([-+]\d+)", lambda match: rf"{{\times}}10^{{{int(match[1])}}}", numbers)
    return "$" + with_powers.replace("±", r"\pm") + "$"


def _escape(letter: str) -> str:
    if letter.isascii():
        return _ESCAPES.get(letter, letter)
    if letter < _END_OF_LATIN and _ACCENTED.fullmatch(unicodedata.normalize("NFD", letter)):
        return letter
    return rf"\unicodeletter{{{letter}}}{{{ord(letter):04X}}}"
