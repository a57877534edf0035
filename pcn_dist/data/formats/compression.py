"""Opens compressed files of text, keeps them within a limit, and tells them from their unpacked copies."""

import bz2
import contextlib
import gzip
import lzma
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from pcn_dist.data.formats import archives
from pcn_dist.data.formats.files import cause_of
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

_UNPACKERS: dict[str, Any] = {
    ".gz": gzip.open,
    ".zst": lambda stored: pa.CompressedInputStream(stored, "zstd"),
    ".xz": lzma.open,
    ".bz2": bz2.open,
}
SUFFIXES = tuple(_UNPACKERS)
_BLOCK_BYTES = 2**20


def unpacked_name(name: str) -> str:
    """Return a file's name without the suffix that says that it is compressed."""
    return name.rpartition(".")[0] if name.lower().endswith(SUFFIXES) else name


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield a file's unpacked bytes, and the file as it is stored. A failure to read it becomes an `InputError`."""
    unpack = _UNPACKERS.get(path.suffix.lower())
    try:
        with path.open("rb") as stored:
            yield unpack(stored) if unpack else stored, stored
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"Cannot read {path}: {cause_of(error)}.") from error


def check_unpacked_size(paths: Iterable[Path]) -> None:
    """Refuse files that together unpack further than an archive may. Nothing is written, so no disk fills first.

    No format states its true size, so they are read through. That takes far less time than tokenising them.
    """
    packed_before = 0
    unpacked = 0
    for path in paths:
        if not path.name.lower().endswith(SUFFIXES):
            continue
        packed_before += path.stat().st_size
        limit = archives.plausible_bytes(packed_before)
        with opened(path) as (content, _):
            while block := content.read(_BLOCK_BYTES):
                unpacked += len(block)
                if unpacked > limit:
                    raise InputError(
                        f"{path} unpacks to more than {archives.MAX_RATIO} times its size, the limit. If it is sound, "
                        "unpack it yourself."
                    )


def without_packed_copies(paths: Sequence[Path], reading: Reading) -> list[Path]:
    """Return the paths, less each compressed file that lies beside another form of itself, as `gunzip -k` leaves it."""
    kept: dict[Path, Path] = {}
    for path in paths:
        unpacked = path.with_name(unpacked_name(path.name))
        if path == unpacked or unpacked not in kept:
            kept[unpacked] = path
    originals = set(kept.values())
    reading.leave_out((path.name for path in paths if path not in originals), "as compressed copies of other files")
    return [path for path in paths if path in originals]
