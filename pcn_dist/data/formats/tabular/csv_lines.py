"""Reads the lines of a table's text file, gzipped or not, in any encoding and within limits."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from pcn_dist.data.formats import compression
from pcn_dist.data.formats.tabular.csv_encoding import find_encoding
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

MAX_BYTES = 16 * 2**30
MAX_LINE = 16 * 2**20

_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARK = "\ufeff"  # files that were joined have one on a later line too


class TextFile:
    """The lines of a file. Each iteration reads it anew, so it is never held in memory."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path = path
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than {MAX_BYTES // 2**30} GiB, the limit for a table.")
        self._encoding = reading.config.encoding
        if not self._encoding:
            with compression.opened(path) as (content, _):
                self._encoding = find_encoding(content, path, MAX_BYTES, reading)

    def __iter__(self) -> Iterator[str]:
        size = 0
        with self._as_text() as file:
            while line := file.readline(MAX_LINE):
                size += len(line)
                if len(line) >= MAX_LINE or size > MAX_BYTES:
                    raise InputError(f"{self._path} passes the limits for a table: 16 MiB a line, and 16 GiB in all.")
                if "\0" in line:
                    raise InputError(f"{self._path} is not a text table. Save it as CSV in UTF-8.")
                yield line.rstrip(_DOS_END_OF_FILE).removeprefix(_BYTE_ORDER_MARK)

    @contextlib.contextmanager
    def _as_text(self) -> Iterator[IO[str]]:
        """Open the file. A failure to read it, inside the block too, becomes an `InputError`."""
        try:
            with compression.opened(self._path) as (content, _), io.TextIOWrapper(content, self._encoding) as text:
                yield text
        except UnicodeError as error:
            raise InputError(f"{self._path} is not {self._encoding} text. Name its own in data.encoding.") from error
