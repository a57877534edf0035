"""Guesses the encoding of a table or a text, where `data.encoding` does not name it."""

import codecs
from pathlib import Path
from typing import IO

from pcn_dist.config.text_files import encoding_of
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_BLOCK_BYTES = 2**20
_UTF8 = "utf-8-sig"
_REPLACEMENT = "\ufffd"  # what a decoder puts in place of bytes that are not UTF-8


class _Utf8Tally:
    """Counts a file's characters beyond ASCII that are valid UTF-8, and those that are not."""

    def __init__(self) -> None:
        self.valid = 0
        self.invalid = 0
        self.first_invalid_line = 0
        self._line = 1
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")

    def add(self, block: bytes) -> None:
        """Count the file's next block."""
        text = self._decoder.decode(block, final=len(block) < _BLOCK_BYTES)
        # The file may have replacement characters of its own, which are valid.
        replaced = text.count(_REPLACEMENT) - block.count(_REPLACEMENT.encode())
        if replaced > 0:
            if self.invalid == 0:
                self.first_invalid_line = self._line + text.count("\n", 0, text.index(_REPLACEMENT))
            self.invalid += replaced
        beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
        self.valid += beyond_ascii - replaced
        self._line += text.count("\n")


def find_encoding(file: IO[bytes], path: Path, most_bytes: int, reading: Reading) -> str:
    """Return UTF-16 or UTF-32 if the first bytes say so, else UTF-8 if the file is valid, and else Windows-1252.

    `file` is open at its start, and about `most_bytes` of it are looked at.
    """
    block = file.read(_BLOCK_BYTES)
    encoding = encoding_of(block)
    if encoding != _UTF8:
        return encoding

    tally = _Utf8Tally()
    bytes_read = len(block)  # a stream that is being unpacked may not tell its position
    while _is_lines_of_text(block) and bytes_read <= most_bytes:
        tally.add(block)
        block = file.read(_BLOCK_BYTES)
        bytes_read += len(block)
    if tally.invalid == 0:
        return _UTF8
    if tally.valid > tally.invalid:  # under any one encoding, a class's name would have two spellings
        raise InputError(
            f"{path}, line {tally.first_invalid_line}: not UTF-8, unlike most of the file. "
            "Correct that, or set data.encoding."
        )
    reading.warn(f"{path} is not UTF-8, and is read as Windows-1252. If its names look wrong, set data.encoding.")
    return "cp1252"


def _is_lines_of_text(block: bytes) -> bool:
    """Whether a block is worth counting. Binary content and endless lines are refused soon enough, when read."""
    if not block or b"\0" in block:
        return False
    return len(block) < _BLOCK_BYTES or b"\n" in block or b"\r" in block
