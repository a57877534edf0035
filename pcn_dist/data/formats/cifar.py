"""Reads CIFAR-10 and CIFAR-100 from the folders that their archives unpack to.

Each split is one or more batch files. In the python version a batch is a pickled dict, from which no code is run. In
the binary version it is a row of bytes for each image: the label, and then the pixels.
"""

import math
import pickle
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcn_dist.data.formats.array_files import reading_errors
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit, chunks
from pcn_dist.errors import InputError

_IMAGE_SHAPE = (3, 32, 32)
_IMAGE_BYTES = math.prod(_IMAGE_SHAPE)
_CIFAR10_TRAIN_BATCHES = 5
# The patterns of the train and test batches: CIFAR-10 in either version, and CIFAR-100 in each.
_BATCH_PATTERNS = (("data_batch_*", "test_batch*"), ("train.bin", "test.bin"), ("train", "test"))
_CLASS_NAME_FILES = ("batches.meta", "batches.meta.txt", "meta", "fine_label_names.txt")
# What unpickling a file of something else may raise.
_PICKLE_ERRORS = (pickle.UnpicklingError, AttributeError, TypeError, IndexError, KeyError, MemoryError, OverflowError)


class _Batch(NamedTuple):
    pixels: np.ndarray  # [images, bytes]
    labels: np.ndarray


def batch_files(folder: Path) -> dict[str, list[Path]] | None:
    """Return each split's batch files, or None if this is no folder of CIFAR."""
    for train_pattern, test_pattern in _BATCH_PATTERNS:
        train = sorted(folder.glob(train_pattern))
        test = sorted(folder.glob(test_pattern))
        if train and all(path.is_file() and path.suffix in ("", ".bin") for path in train + test):
            return {"train": train, "test": test} if test else {"train": train}
    return None


def read_cifar(folder: Path, files: dict[str, list[Path]], reading: Reading) -> SourceData:
    """Read the `files` that `batch_files` found in `folder`."""
    train = files["train"]
    if train[0].name.startswith("data_batch") and len(train) != _CIFAR10_TRAIN_BATCHES:
        reading.warn(f"{folder} has {len(train)} training batches, where CIFAR-10 has {_CIFAR10_TRAIN_BATCHES}.")
    splits = {split: _join_batches(paths, reading.scratch) for split, paths in files.items()}
    return SourceData(splits, names=_read_class_names(folder), layout="channels_first", is_still=True)


def _join_batches(paths: Sequence[Path], scratch: Path) -> SourceSplit:
    """Copy the batches' pixels into one scratch file, so that only one batch is in memory at a time."""
    batch_labels = []
    with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as file:
        for path in paths:
            batch = _read_batch(path)
            for rows in chunks(len(batch.pixels), _IMAGE_SHAPE):
                file.write(batch.pixels[rows].tobytes())
            batch_labels.append(batch.labels)
    labels = np.concatenate(batch_labels)
    inputs = np.memmap(file.name, np.uint8, mode="r", shape=(len(labels), *_IMAGE_SHAPE))
    return SourceSplit(str(paths[0]), inputs, labels)


def _read_batch(path: Path) -> _Batch:
    with reading_errors(str(path)):
        if path.suffix == ".bin":
            return _read_binary_batch(path)
        return _read_pickled_batch(path)


def _read_binary_batch(path: Path) -> _Batch:
    label_bytes = 1 if "batch" in path.name else 2  # CIFAR-100's coarse label comes before its fine one
    record_bytes = label_bytes + _IMAGE_BYTES
    size = path.stat().st_size
    if size == 0 or size % record_bytes:
        raise ValueError("its length is not that of whole CIFAR records")
    records = np.memmap(path, np.uint8, mode="r").reshape(-1, record_bytes)
    return _Batch(pixels=records[:, label_bytes:], labels=records[:, label_bytes - 1])


def _read_pickled_batch(path: Path) -> _Batch:
    batch = _unpickle(path)
    pixels = batch.get("data")
    labels = batch.get("labels", batch.get("fine_labels"))
    if not isinstance(pixels, np.ndarray) or pixels.shape[1:] != (_IMAGE_BYTES,) or labels is None:
        raise ValueError("it is not a CIFAR batch")
    if pixels.dtype != np.uint8 or len(pixels) == 0 or len(pixels) != np.size(labels):
        raise ValueError("a CIFAR batch holds pixels as bytes, and one label for each image")
    return _Batch(pixels, np.asarray(labels))


def _read_class_names(folder: Path) -> list[str] | None:
    paths = [folder / name for name in _CLASS_NAME_FILES if (folder / name).is_file()]
    if not paths:
        return None
    path = paths[0]
    with reading_errors(str(path)):
        if path.suffix == ".txt":
            return path.read_text().split()
        meta = _unpickle(path)
        class_names = meta.get("label_names", meta.get("fine_label_names", []))
        return [_as_text(name) for name in class_names] or None


def _unpickle(path: Path) -> dict[str, Any]:
    """Load a pickled dict of plain values and arrays, without running any code that the file names."""
    try:
        with path.open("rb") as file:
            loaded = _PlainUnpickler(file, encoding="bytes").load()
        contents = {}
        for key, value in loaded.items():
            contents[_as_text(key)] = value.to_array() if isinstance(value, _RecordedCall) else value
        return contents
    except InputError as error:
        raise InputError(f"{path} {error}") from error
    except _PICKLE_ERRORS as error:
        raise ValueError("it is not a CIFAR batch") from error


class _RecordedCall:
    """Stands in for NumPy's own constructors. It only keeps their arguments, so a file can run no code at all."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.state: Any = ()

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def to_array(self) -> np.ndarray:
        """Build the array of numbers that the call would have built."""
        if self.state:  # `_reconstruct` makes an empty array, and the state fills it
            _, shape, dtype_call, is_fortran, data = self.state
        else:  # `_frombuffer`, in pickle's protocol 5
            data, dtype_call, shape, order = self.arguments
            is_fortran = order == "F"
        dtype = np.dtype(_as_text(dtype_call.arguments[0]))
        if dtype.kind not in "buif":
            raise TypeError(f"{dtype} is no type of numbers")
        return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")


class _PlainUnpickler(pickle.Unpickler):
    """Loads Python's plain values, records NumPy's arrays, and refuses every other object."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("numpy") and name in ("_reconstruct", "ndarray", "dtype", "_frombuffer"):
            return _RecordedCall
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes for Python 2
            return lambda text, encoding: text.encode("latin1")
        raise InputError(f"holds the pickled Python object {module}.{name}, which is never loaded.")


def _as_text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
