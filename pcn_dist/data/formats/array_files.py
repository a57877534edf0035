"""Reads `.npy`, `.npz` and IDX files. They are mapped into memory, and never unpickled.

IDX is MNIST's format. Its header has two zero bytes, a byte for the dtype, a byte for the number of axes, and then four
bytes for the length of each axis. The values follow, big-endian.
"""

import contextlib
import functools
import gzip
import math
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import IO

import numpy as np

from pcn_dist.data.formats.archives import Budget
from pcn_dist.data.formats.files import cause_of, entries
from pcn_dist.errors import InputError

_IDX_NAME = re.compile(r"idx\d[-.]ubyte(\.gz)?$", re.IGNORECASE)
_IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_GZIP_MAGIC = b"\x1f\x8b"


def read_npy(path: Path) -> np.ndarray:
    """Map a `.npy` file into memory, read-only."""
    with reading_errors(str(path)):
        return np.lib.format.open_memmap(path, mode="r")


def npz_readers(path: Path, scratch: Path) -> dict[str, Callable[[], np.ndarray]]:
    """Return a function for each array of an `.npz` file, by name. It unpacks into `scratch`, not into memory."""
    with reading_errors(str(path)), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]

    def read(name: str, member: zipfile.ZipInfo) -> np.ndarray:
        with reading_errors(f"{path}: {name}"), zipfile.ZipFile(path) as archive:
            Budget(path, scratch, any_ratio=True).spend(member.file_size)
            with archive.open(member) as packed:
                return np.lib.format.open_memmap(_copy_to_scratch(packed, scratch), mode="r")

    readers: dict[str, Callable[[], np.ndarray]] = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        readers[name] = functools.partial(read, name, member)
    return readers


def idx_files(folder: Path) -> dict[str, Path]:
    """Return a folder's IDX files, by their names without `.gz`. A plain file wins over its gzipped twin."""
    files = [entry for entry in entries(folder) if _IDX_NAME.search(entry.name) and entry.is_file()]
    # The plain name sorts first, so in reverse it overwrites the other.
    return {entry.name.removesuffix(".gz"): Path(entry.path) for entry in reversed(files)}


def read_idx(path: Path, scratch: Path) -> np.ndarray:
    """Map an IDX file into memory. A gzipped one is first unpacked into `scratch`."""
    with reading_errors(str(path)):
        plain_path = _without_gzip(path, scratch)
        with plain_path.open("rb") as file:
            header = file.read(4)
            if len(header) < 4 or header[:2] != b"\0\0" or header[2] not in _IDX_DTYPES:
                raise ValueError("it is not an IDX file")
            dtype = np.dtype(_IDX_DTYPES[header[2]])
            axes = header[3]
            shape = tuple(int.from_bytes(file.read(4), "big") for _ in range(axes))
        header_bytes = 4 + 4 * axes
        if plain_path.stat().st_size != header_bytes + math.prod(shape) * dtype.itemsize:
            raise ValueError(f"its length does not fit the shape in its header, {list(shape)}")
        return np.memmap(plain_path, dtype, mode="r", offset=header_bytes, shape=shape)


@contextlib.contextmanager
def reading_errors(origin: str) -> Iterator[None]:
    """Turn the errors of a damaged or missing file into an `InputError` that names `origin`."""
    try:
        yield
    except InputError:  # is a ValueError, but needs no wrapping
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "Python objects" in str(error):
            raise InputError(
                f"{origin} holds pickled Python objects, which are never loaded. "
                "Save it with .astype(str) or .astype(float)."
            ) from error
        raise InputError(f"Cannot read {origin}: {cause_of(error)}.") from error


def _without_gzip(path: Path, scratch: Path) -> Path:
    """Return the path of an unpacked copy of a gzipped file, or else the path itself."""
    with path.open("rb") as file:
        # The content tells, since browsers unzip a download and keep its name.
        if file.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC):
            return _copy_to_scratch(gzip.GzipFile(fileobj=file), scratch)
    return path


def _copy_to_scratch(stream: IO[bytes] | BufferedIOBase, scratch: Path) -> Path:
    with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as file:
        shutil.copyfileobj(stream, file)
    return Path(file.name)
