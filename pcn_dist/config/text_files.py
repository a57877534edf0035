"""Small text files, in whichever Unicode encoding an editor saved them."""

import codecs
from pathlib import Path

from pcn_dist.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ODD_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


def encoding_of(start: bytes) -> str:
    """By the byte-order mark or, without one, by the zero that UTF-16 has beside a plain letter."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def read_text(path: Path, most_bytes: int, noun: str) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > most_bytes:
        raise InputError(f"{path} is larger than {most_bytes // 1024} KiB, the limit for {noun}.")
    try:
        return raw.decode(encoding := encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not {encoding.removesuffix('-sig').upper()} text. Save it as UTF-8."
        ) from error


def with_plain_spaces(text: str) -> str:
    """Text pasted from a page or a document has others."""
    return text.translate(_ODD_SPACES)
