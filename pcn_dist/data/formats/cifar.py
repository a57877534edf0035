"""CIFAR-10 and CIFAR-100, as their python and binary archives unpack."""

import pickle
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.formats.array_files import reading_errors
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit, chunks
from pcn_dist.errors import InputError

_SHAPE, _PIXELS = (3, 32, 32), 3072
_NAME_FILES = ("batches.meta", "batches.meta.txt", "meta", "fine_label_names.txt")


def files_of(folder: Path) -> dict[str, list[Path]] | None:
    """By split, if this is such a folder."""
    for train, test in (("data_batch_*", "test_batch*"), ("train.bin", "test.bin"), ("train", "test")):
        found = {"train": sorted(folder.glob(train)), "test": sorted(folder.glob(test))}
        if found["train"] and all(
            path.is_file() and path.suffix in ("", ".bin") for paths in found.values() for path in paths
        ):
            return {split: paths for split, paths in found.items() if paths}
    return None


def read_cifar(folder: Path, files: dict[str, list[Path]], reading: Reading) -> SourceData:
    splits = {}
    if files["train"][0].name.startswith("data_batch") and len(files["train"]) != 5:
        reading.warn(f"{folder} has {len(files['train'])} training batches, where CIFAR-10 has 5.")
    for split, paths in files.items():
        labels = []
        with tempfile.NamedTemporaryFile(dir=reading.scratch, delete=False) as file:
            for pixels, own in map(_read_batch, paths):
                for rows in chunks(len(pixels), _SHAPE):
                    file.write(pixels[rows].tobytes())
                labels.append(own)
        count = sum(map(len, labels))
        inputs = np.memmap(file.name, np.uint8, "r", shape=(count, *_SHAPE))
        splits[split] = SourceSplit(str(paths[0]), inputs, np.concatenate(labels))
    return SourceData(splits, names=_class_names(folder), layout="channels_first", is_still=True)


def _read_batch(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with reading_errors(str(path)):
        if path.suffix == ".bin":
            labels = 1 if "batch" in path.name else 2  # CIFAR-100's coarse label comes before its fine one
            if not (size := path.stat().st_size) or size % (labels + _PIXELS):
                raise ValueError("its length is not that of whole CIFAR records")
            records = np.memmap(path, np.uint8, "r").reshape(-1, labels + _PIXELS)
            return records[:, labels:], records[:, labels - 1]
        batch = _unpickle(path)
        pixels, classes = batch.get("data"), batch.get("labels", batch.get("fine_labels"))
        if not isinstance(pixels, np.ndarray) or pixels.shape[1:] != (_PIXELS,) or classes is None:
            raise ValueError("it is not a CIFAR batch")
        if pixels.dtype != np.uint8 or not 0 < len(pixels) == np.size(classes):
            raise ValueError("a CIFAR batch holds pixels as bytes, and one label for each image")
        return pixels, np.asarray(classes)


def _class_names(folder: Path) -> list[str] | None:
    path = next((folder / name for name in _NAME_FILES if (folder / name).is_file()), None)
    if path is None:
        return None
    with reading_errors(str(path)):
        if path.suffix == ".txt":
            return path.read_text().split()
        meta = _unpickle(path)
        return [_text(name) for name in meta.get("label_names", meta.get("fine_label_names", []))] or None


def _unpickle(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            loaded = _PlainUnpickler(file, encoding="bytes").load()
        return {_text(key): value.build() if isinstance(value, _Call) else value for key, value in loaded.items()}
    except InputError as error:
        raise InputError(f"{path} {error}") from error
    except (
        pickle.UnpicklingError,
        AttributeError,
        TypeError,
        IndexError,
        KeyError,
        MemoryError,
        OverflowError,
    ) as error:
        raise ValueError("it is not a CIFAR batch") from error


class _Call:
    """Stands in for NumPy's own constructors. It only keeps their arguments, so a file can run no code at all."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, ()

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def build(self) -> np.ndarray:
        if self.state:
            _, shape, kind, is_fortran, data = self.state
        else:
            data, kind, shape, order = self.arguments
            is_fortran = order == "F"
        dtype = np.dtype(_text(kind.arguments[0]))
        if dtype.kind not in "buif":
            raise TypeError
        return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("numpy") and name in ("_reconstruct", "ndarray", "dtype", "_frombuffer"):
            return _Call
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes for Python 2
            return lambda text, encoding: text.encode("latin1")
        raise InputError(f"holds the pickled Python object {module}.{name}, which is never loaded.")


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
