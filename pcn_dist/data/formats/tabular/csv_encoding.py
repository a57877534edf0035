"""A table's encoding, where `data.encoding` does not name it."""

import codecs
from pathlib import Path
from typing import IO

from pcn_dist.config.text_files import encoding_of
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_BLOCK = 2**20


def find_encoding(file: IO[bytes], path: Path, most_bytes: int, reading: Reading) -> str:
    block = file.read(_BLOCK)
    encoding, decoder = encoding_of(block), codecs.getincrementaldecoder("utf-8")("replace")
    lines, valid, invalid, first_invalid = 1, 0, 0, 0  # of the characters beyond ASCII
    while encoding == "utf-8-sig" and block and b"\0" not in block and file.tell() <= most_bytes:
        if len(block) == _BLOCK and b"\n" not in block and b"\r" not in block:
            break  # a line of this length meets its limit soon enough
        text = decoder.decode(block, final=len(block) < _BLOCK)
        broken = text.count("\ufffd") - block.count("\ufffd".encode())
        if broken > 0 and not invalid:
            first_invalid = lines + text.count("\n", 0, text.index("\ufffd"))
        invalid += max(broken, 0)
        valid += len(text) - len(text.encode("ascii", "ignore")) - broken
        lines, block = lines + text.count("\n"), file.read(_BLOCK)
    if not invalid:
        return encoding
    if valid > invalid:  # any one reading would split a class in two
        raise InputError(
            f"{path}, line {first_invalid}: not UTF-8, unlike most of the file. Correct that, or set data.encoding."
        )
    reading.warn(f"{path} is not UTF-8, and is read as Windows-1252. If its names look wrong, set data.encoding.")
    return "cp1252"
