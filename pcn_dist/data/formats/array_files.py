"""`.npy`, `.npz` and IDX files, mapped into memory and never unpickled."""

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
from pcn_dist.data.formats.files import entries
from pcn_dist.errors import InputError

_IDX_NAME = re.compile(r"idx\d[-.]ubyte(\.gz)?$", re.IGNORECASE)
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def read_npy(path: Path) -> np.ndarray:
    with reading_errors(str(path)):
        return np.lib.format.open_memmap(path, mode="r")


def npz_readers(path: Path, scratch: Path) -> dict[str, Callable[[], np.ndarray]]:
    """A function for each array, which unpacks it into `scratch`, not into memory."""
    with reading_errors(str(path)), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]

    def read(member: zipfile.ZipInfo) -> np.ndarray:
        with reading_errors(f"{path}: {member.filename.removesuffix('.npy')}"), zipfile.ZipFile(path) as archive:
            Budget(path, scratch, any_ratio=True).spend(member.file_size)
            with archive.open(member) as packed:
                return np.lib.format.open_memmap(_unpack(packed, scratch), mode="r")

    return {member.filename.removesuffix(".npy"): functools.partial(read, member) for member in members}


def idx_files(folder: Path) -> dict[str, Path]:
    """By name. Where a file is there both gzipped and not, the plain one."""
    files = [entry for entry in entries(folder) if _IDX_NAME.search(entry.name) and entry.is_file()]
    return {entry.name.removesuffix(".gz"): Path(entry.path) for entry in reversed(files)}


def read_idx(path: Path, scratch: Path) -> np.ndarray:
    with reading_errors(str(path)):
        with path.open("rb") as file:
            # By content: browsers unzip a download and keep its name.
            is_gzipped = file.peek(2)[:2] == b"\x1f\x8b"
            plain = _unpack(gzip.GzipFile(fileobj=file), scratch) if is_gzipped else path
        with plain.open("rb") as file:
            header = file.read(4)
            if len(header) < 4 or header[:2] != b"\0\0" or header[2] not in _IDX_TYPES:
                raise ValueError("it is not an IDX file")
            shape = tuple(int.from_bytes(file.read(4), "big") for _ in range(header[3]))
        dtype, offset = np.dtype(_IDX_TYPES[header[2]]), 4 + 4 * len(shape)
        if plain.stat().st_size != offset + math.prod(shape) * dtype.itemsize:
            raise ValueError(f"its length does not fit the shape in its header, {list(shape)}")
        return np.memmap(plain, dtype, "r", offset, shape)


def _unpack(packed: IO[bytes] | BufferedIOBase, scratch: Path) -> Path:
    with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as file:
        shutil.copyfileobj(packed, file)
    return Path(file.name)


@contextlib.contextmanager
def reading_errors(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "Python objects" in str(error):
            raise InputError(
                f"{origin} holds pickled Python objects, which are never loaded. "
                "Save it with .astype(str) or .astype(float)."
            ) from error
        raise InputError(f"Cannot read {origin}: {getattr(error, 'strerror', None) or error}.") from error
