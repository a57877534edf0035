"""Reads a file of text a part at a time: compressed or not, in any encoding, and with any kind of line end."""

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from pcn_dist.data.formats import compression
from pcn_dist.data.formats.tabular.csv_encoding import find_encoding
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

# Is told how many of a file's bytes have been read so far.
OnRead = Callable[[int], object]

# The most characters in a line of a table, or in one of its records. A long novel has 3 million.
MAX_RECORD = 128 * 2**20

_BLOCK_CHARACTERS = 2**18
_NO_SIZE_LIMIT = 2**62
_GLANCE_BYTES = 2**23
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")  # as `surrogateescape` leaves it


def blocks(path: Path, reading: Reading, on_read: OnRead = int) -> Iterator[str]:
    """Yield a text in blocks, each of which ends before white space. Every kind of line end is read as a newline.

    Earlier runs tokenised each block alone, so where the blocks end must not change.
    """
    with _opened_as_text(path, reading) as (text, stored):
        carried = text.read(1).removeprefix(_BYTE_ORDER_MARK)
        line = 1
        while block := text.read(_BLOCK_CHARACTERS):
            block = carried + block
            _check_decoded(block, path, line, text.encoding)
            end = _end_of_whole_words(block)
            carried = block[end:]
            line += block.count("\n", 0, end)
            on_read(stored.tell())
            yield block[:end]
        _check_decoded(carried, path, line, text.encoding)
        yield carried


def lines(path: Path, reading: Reading, on_read: OnRead = int) -> Iterator[tuple[int, str]]:
    """Yield each line of a text, after its number from 1."""
    with _opened_as_text(path, reading) as (text, stored):
        number = 0
        unreported = 0
        while line := text.readline(MAX_RECORD + 1):
            number += 1
            if len(line) > MAX_RECORD:
                raise too_long(path, number)
            _check_decoded(line, path, number, text.encoding)
            unreported += len(line)
            if unreported >= _BLOCK_CHARACTERS:
                on_read(stored.tell())
                unreported = 0
            if not reading.has_old_text_rules:
                line = line.removesuffix(_DOS_END_OF_FILE)
            yield number, line.removeprefix(_BYTE_ORDER_MARK)  # files that were joined have several


def too_long(path: Path, line: int) -> InputError:
    """Return the error for a record that passes `MAX_RECORD`."""
    return InputError(
        f"{path}, line {line}: this record has more than {MAX_RECORD:,} characters, the limit. "
        "Divide it, or save it as a .txt, which may have any length."
    )


@contextlib.contextmanager
def _opened_as_text(path: Path, reading: Reading) -> Iterator[tuple[io.TextIOWrapper, IO[bytes]]]:
    """Yield a file's text, and the file as it is stored. A failure to read it becomes an `InputError`."""
    encoding = reading.config.encoding or reading.found.get(("encoding", path))
    if not encoding:
        with compression.opened(path) as (content, _):
            encoding = find_encoding(content, path, _GLANCE_BYTES if reading.is_glance else _NO_SIZE_LIMIT, reading)
        reading.found["encoding", path] = encoding
    try:
        with (
            compression.opened(path) as (content, stored),
            io.TextIOWrapper(content, encoding, "surrogateescape") as text,
        ):
            yield text, stored
    except UnicodeError as error:
        raise InputError(f"{path} is not {encoding} text ({error}). Set data.encoding.") from error


def _check_decoded(text: str, path: Path, first_line: int, encoding: str) -> None:
    """Refuse a part of a file that holds null bytes, or bytes that its encoding lacks."""
    position = text.find("\0")
    fault = "it holds null bytes"
    if position < 0 and not text.isascii() and (undecoded := _UNDECODED_BYTE.search(text)):
        position = undecoded.start()
        fault = f"it holds the byte {ord(undecoded[0]) & 0xFF:#x}"
    if position >= 0:
        line = first_line + text.count("\n", 0, position)
        name = encoding.removesuffix("-sig")
        raise InputError(f"{path}, line {line}: this is not {name} text: {fault}. Correct that, or set data.encoding.")


def _end_of_whole_words(block: str) -> int:
    """Return where the block's last run of white space begins. A block with no such place is taken whole."""
    last_space = max(block.rfind("\n"), block.rfind(" "), 0)
    return len(block[:last_space].rstrip()) or len(block)
