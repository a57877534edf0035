"""Stamps of files and of Python objects.

A stamp is a text that changes when the data does, and costs far less than decoding it. It goes into the name of the
data's cache entry, so a change to how stamps are made would orphan the entries that users have.
"""

import contextlib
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

_MAX_PATH_LENGTH = 4096
# Classes and functions of these packages count by their names alone.
_LIBRARIES = ("builtins", "torch", "torchvision", "numpy", "collections", "copyreg")


def of_path(path: Path) -> str:
    """Stamp a file, or all the files below a folder, by their names, sizes and times."""
    if path.is_dir():
        return _of_files(walk(path))
    return _of_files([path])


def of_objects(objects: Any) -> str:
    """Stamp all that some objects hold: their arrays, the files that they name, and the code of their classes."""
    pickled = io.BytesIO()
    _StampingPickler(pickled).dump(objects)
    return hashlib.sha256(pickled.getvalue()).hexdigest()


class _StampingPickler(pickle.Pickler):
    """Writes stamps in place of arrays, paths and code.

    Pickling is only a way to visit everything. Nothing is ever loaded from the result.
    """

    def persistent_id(self, value: Any) -> bytes | None:
        stamp = _of_value(value)
        if stamp is None:
            return None
        return stamp.encode(errors="backslashreplace")

    def reducer_override(self, value: Any) -> Any:
        """Write a description in place of what cannot be pickled, such as an open file or a lock."""
        try:
            value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:
            return str, (f"{type(value)} {getattr(value, 'filename', '')}",)
        return NotImplemented


def _of_value(value: Any) -> str | None:
    """Stamp an array, a text or some code. Return None for anything else, which the pickler then looks into."""
    if isinstance(value, torch.Tensor):
        return _of_tensor(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return _of_array(value)
    if isinstance(value, str | os.PathLike):
        return _of_text(os.fspath(value))
    if isinstance(value, type) or inspect.isfunction(value):
        return _of_code(value)
    return None


def _of_tensor(tensor: torch.Tensor) -> str:
    tensor = tensor.detach().cpu()
    if tensor.dtype == torch.bfloat16:  # NumPy has no such type
        tensor = tensor.float()
    return _of_array(tensor.to_dense().numpy())


def _of_array(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.dtype} {array.shape}".encode())
    rows = np.atleast_1d(array)
    for chunk in chunks(len(rows), rows.shape[1:]):
        digest.update(rows[chunk].tobytes())
    return digest.hexdigest()


def _of_text(text: str) -> str:
    """Stamp the file or folder that a text names. A text that names neither is its own stamp."""
    # These use os.path, because Path raises on names that are no paths.
    with contextlib.suppress(OSError, ValueError, InputError):
        if len(text) < _MAX_PATH_LENGTH and os.path.isfile(text):  # noqa: PTH113
            return _of_files([Path(text)])
        if text not in ("", ".", os.sep) and os.path.isdir(text):  # noqa: PTH112
            # Its subfolders do not count, since they may hold the run and the cache.
            files = (entry for entry in os.scandir(text) if entry.is_file())
            return f"{text} {_of_files(files)}"
    return text


def _of_files(files: Iterable[Path | os.DirEntry[str]]) -> str:
    digest = hashlib.sha256()
    for file in files:
        try:
            stat = file.stat()
        except OSError as error:
            raise InputError(f"Cannot read {os.fspath(file)}: {error.strerror}.") from error
        digest.update(os.fsencode(file) + f"\0{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}\0".encode())
    return digest.hexdigest()


def _of_code(class_or_function: Any) -> str:
    """Stamp a function, or a class's methods, by their bytecode. A notebook's classes have no file to go by."""
    module = class_or_function.__module__
    name = f"{module}.{class_or_function.__qualname__}"
    if module.partition(".")[0] in _LIBRARIES:
        return name
    if isinstance(class_or_function, type):
        members = [member for base in class_or_function.__mro__ for member in vars(base).values()]
    else:
        members = [class_or_function]

    instructions = []
    names_used = []
    constants = []
    for function in filter(inspect.isfunction, members):
        code = function.__code__
        instructions.append(code.co_code)
        names_used.append(code.co_names)
        constants.append([constant for constant in code.co_consts if isinstance(constant, int | float | str)])
    return f"{name} {instructions} {names_used} {constants}"
