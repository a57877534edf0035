"""A stamp changes when the data does, and costs far less than decoding it."""

import hashlib
import inspect
import io
import os
import pickle
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pcn_dist.data.formats.files import walk
from pcn_dist.data.source_data import chunks
from pcn_dist.errors import InputError

_LONGEST_PATH = 4096


def of_path(path: Path) -> str:
    return _of_files(walk(path) if path.is_dir() else [path])


def of_objects(objects: Any) -> str:
    """Of all that they hold: their arrays, the files that they name, and the code of their classes."""
    stamper = _Stamper()
    stamper.dump(objects)
    return hashlib.sha256(stamper.text.getvalue()).hexdigest()


def _of_files(files: Iterable[Path | os.DirEntry[str]]) -> str:
    digest = hashlib.sha256()
    for file in files:
        try:
            stat = file.stat()
        except OSError as error:
            raise InputError(f"Cannot read {os.fspath(file)}: {error.strerror}.") from error
        digest.update(os.fsencode(file) + f"\0{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}\0".encode())
    return digest.hexdigest()


class _Stamper(pickle.Pickler):
    """Pickling is only a way to visit everything. Nothing is ever loaded from it."""

    def __init__(self) -> None:
        self.text = io.BytesIO()
        super().__init__(self.text)

    def persistent_id(self, value: Any) -> bytes | None:
        stamp = _stamp_of(value)
        return None if stamp is None else stamp.encode(errors="backslashreplace")

    def reducer_override(self, value: Any) -> Any:
        try:
            value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:  # an open file, or a lock
            return str, (f"{type(value)} {getattr(value, 'filename', '')}",)
        return NotImplemented


def _stamp_of(value: Any) -> str | None:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).to_dense().numpy()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        digest, rows = hashlib.sha256(f"{value.dtype} {value.shape}".encode()), np.atleast_1d(value)
        for part in chunks(len(rows), rows.shape[1:]):
            digest.update(rows[part].tobytes())
        return digest.hexdigest()
    if isinstance(value, str | os.PathLike):
        return _of_named_file(os.fspath(value))
    if isinstance(value, type) or inspect.isfunction(value):
        return _of_code(value)
    return None


def _of_named_file(text: str) -> str:
    # A folder counts by its listing alone, since it may be one that also holds the run and the cache.
    try:
        if len(text) < _LONGEST_PATH and os.path.isfile(text):  # noqa: PTH113 (Path raises on names that are no paths)
            return _of_files([Path(text)])
        if text not in ("", ".", os.sep) and os.path.isdir(text):  # noqa: PTH112
            return f"{text} {_of_files(entry for entry in os.scandir(text) if entry.is_file())}"
    except (OSError, ValueError, InputError):
        pass
    return text


def _of_code(value: Any) -> str:
    """By its instructions, since a notebook's classes have no file."""
    name = f"{value.__module__}.{value.__qualname__}"
    if value.__module__.partition(".")[0] in ("builtins", "torch", "torchvision", "numpy", "collections", "copyreg"):
        return name
    members = (
        [member for kind in value.__mro__ for member in vars(kind).values()] if isinstance(value, type) else [value]
    )
    codes = [member.__code__ for member in members if inspect.isfunction(member)]
    constants = [[item for item in code.co_consts if isinstance(item, int | float | str)] for code in codes]
    return f"{name} {[code.co_code for code in codes]} {[code.co_names for code in codes]} {constants}"
