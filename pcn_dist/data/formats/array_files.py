"""`.npy`, `.npz` and IDX files, mapped into memory and never unpickled."""

import contextlib
import gzip
import math
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from io import BufferedIOBase
from pathlib import Path
from typing import IO

import numpy as np

from pcn_dist.data.formats.folders import entries
from pcn_dist.data.source_data import SPLIT_NAMES, SourceData, SourceSplit
from pcn_dist.errors import InputError

_ROLES = dict.fromkeys(("x", "image", "images", "inputs", "features", "data"), "inputs")
_ROLES |= dict.fromkeys(("y", "label", "labels", "target", "targets"), "labels")
_IDX_NAME = re.compile(r"idx\d[-.]ubyte(\.gz)?$", re.IGNORECASE)
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def role_of(name: str) -> tuple[str, str] | None:
    """The split and role that a name such as `x_train`, `X_test` or `t10k-labels-idx1-ubyte` stands for."""
    words = re.split(r"[-_. ]", name.lower())
    roles = [_ROLES[word] for word in words if word in _ROLES]
    splits = [SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES]
    return (splits[0] if splits else "train", roles[-1]) if roles else None


def from_named_arrays(arrays: Mapping[str, np.ndarray], origin: str) -> SourceData:
    names: dict[tuple[str, str], str] = {}
    for name in arrays:
        role = role_of(name)
        if role in names:
            raise InputError(f"{origin}: {names[role]} and {name} both look like {' '.join(role)}. Keep one.")
        if role:
            names[role] = name
    for split in {"train", *(split for split, _ in names)}:
        if (split, "inputs") not in names:
            raise InputError(
                f"{origin} has no {split} inputs. It should have x_train, y_train, x_test and y_test, "
                f"and has: {', '.join(arrays) or 'nothing'}."
            )
    return SourceData(
        {
            split: SourceSplit(f"{origin}: {name}", arrays[name], arrays.get(names.get((split, "labels"), "")))
            for (split, role), name in names.items()
            if role == "inputs"
        }
    )


def read_npy(path: Path) -> np.ndarray:
    with _reading(str(path)):
        return np.lib.format.open_memmap(path, mode="r")


def read_npz(path: Path, scratch: Path) -> dict[str, np.ndarray]:
    """The arrays that have a role or, if none has, all. They unpack into `scratch`, not into memory."""
    with _reading(str(path)), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        arrays: dict[str, np.ndarray] = {}
        for member in [member for member in members if role_of(member)] or members:
            name = member.removesuffix(".npy")
            with _reading(f"{path}: {name}"), archive.open(member) as packed:
                arrays[name] = np.lib.format.open_memmap(_unpack(packed, scratch), mode="r")
        return arrays


def idx_files(folder: Path) -> dict[str, Path]:
    """By name. Where a file is there both gzipped and not, the plain one."""
    files = [entry for entry in entries(folder) if _IDX_NAME.search(entry.name) and entry.is_file()]
    return {entry.name.removesuffix(".gz"): Path(entry.path) for entry in reversed(files)}


def read_idx(path: Path, scratch: Path) -> np.ndarray:
    with _reading(str(path)):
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
def _reading(origin: str) -> Iterator[None]:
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
