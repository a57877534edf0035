"""Reads small text files, in whichever Unicode encoding an editor saved them."""

import codecs
from pathlib import Path

from pcn_dist.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ODD_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


def encoding_of(start: bytes) -> str:
    """Return the Unicode encoding of a file that begins with these bytes. With no sign of another, it is UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows by the zero byte beside a plain letter.
    if start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path, max_bytes: int, noun: str) -> str:
    """Return the text of a file of at most `max_bytes`. `noun`, such as "a config", names its kind in messages."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > max_bytes:
        raise InputError(f"{path} is larger than {max_bytes // 1024} KiB, the limit for {noun}.")

    encoding = encoding_of(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line_number = content.count(b"\n", 0, error.start) + 1
        encoding_name = encoding.removesuffix("-sig").upper()
        raise InputError(f"{path}, line {line_number}: not {encoding_name} text. Save it as UTF-8.") from error


def with_plain_spaces(text: str) -> str:
    """Replace no-break spaces and drop zero-width ones. Text pasted from a page or a document has them."""
    return text.translate(_ODD_SPACES)
