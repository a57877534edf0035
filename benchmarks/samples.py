"""Random data sets of any length, in each format that is read in parts. A writer returns the `data.source`."""

import gzip
import io
import struct
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

_COLUMNS = 512  # so that the smaller table too fills a whole chunk


def _pixels(rows: int) -> np.ndarray:
    return np.random.default_rng(0).integers(256, size=(rows, 32, 32, 3), dtype=np.uint8)


def _labels(rows: int) -> np.ndarray:
    return (np.arange(rows) % 10).astype(np.uint8)


def _jpegs(rows: int) -> list[bytes]:
    files = [io.BytesIO() for _ in range(1000)]
    for pixels, file in zip(_pixels(len(files)), files, strict=True):
        Image.fromarray(pixels).save(file, "JPEG")
    return [files[row % len(files)].getvalue() for row in range(rows)]


def write_images(folder: Path, rows: int) -> Path:
    for label in range(10):
        (folder / f"images/class{label}").mkdir(parents=True)
    for row, jpeg in enumerate(_jpegs(rows)):
        (folder / f"images/class{row % 10}/{row}.jpg").write_bytes(jpeg)
    return folder / "images"


def _write_npz(folder: Path, rows: int) -> Path:
    np.savez(folder / "data.npz", x=_pixels(rows), y=_labels(rows))
    return folder / "data.npz"


def _write_npy(folder: Path, rows: int) -> Path:
    (folder := folder / "arrays").mkdir()
    np.save(folder / "x.npy", _pixels(rows))
    np.save(folder / "y.npy", _labels(rows))
    return folder


def _write_idx(folder: Path, rows: int) -> Path:
    (folder := folder / "idx").mkdir()
    for name, array in {"images-idx3": _pixels(rows).reshape(rows, 32, 96), "labels-idx1": _labels(rows)}.items():
        header = struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape)
        (folder / f"train-{name}-ubyte.gz").write_bytes(gzip.compress(header + array.tobytes(), 0))
    return folder


def _write_cifar(folder: Path, rows: int) -> Path:
    (folder := folder / "cifar-10-batches-bin").mkdir()
    records = np.column_stack([_labels(rows), _pixels(rows).reshape(rows, -1)])
    for number, part in enumerate(np.array_split(records, 5), 1):
        part.tofile(folder / f"data_batch_{number}.bin")
    records[:10].tofile(folder / "test_batch.bin")
    return folder


def _write_hdf5(folder: Path, rows: int) -> Path:
    with h5py.File(folder / "data.h5", "w") as file:
        file["x"], file["y"] = _pixels(rows), _labels(rows)
    return folder / "data.h5"


def _table(rows: int) -> dict[str, np.ndarray]:
    columns = np.random.default_rng(0).integers(256, size=(_COLUMNS, rows))
    return {**{f"pixel{number}": column for number, column in enumerate(columns)}, "label": _labels(rows)}


def _write_csv(folder: Path, rows: int) -> Path:
    table = _table(rows)
    np.savetxt(folder / "data.csv", np.column_stack([*table.values()]), "%d", ",", header=",".join(table), comments="")
    return folder / "data.csv"


def _write_parquet(folder: Path, rows: int) -> Path:
    pq.write_table(pa.table(_table(rows)), folder / "data.parquet", row_group_size=5000)
    return folder / "data.parquet"


def _write_hugging_face(folder: Path, rows: int) -> Path:
    (folder := folder / "repository").mkdir()
    table = pa.table({"image": [{"bytes": jpeg, "path": ""} for jpeg in _jpegs(rows)], "label": _labels(rows)})
    pq.write_table(table, folder / "train-00000-of-00001.parquet", row_group_size=1000)
    return folder


WRITERS: dict[str, Callable[[Path, int], Path]] = {
    "image folders": write_images,
    "`.npz`": _write_npz,
    "`.npy`": _write_npy,
    "IDX, gzipped": _write_idx,
    "CIFAR's binary batches": _write_cifar,
    "HDF5": _write_hdf5,
    "CSV": _write_csv,
    "Parquet": _write_parquet,
    "Hugging Face images": _write_hugging_face,
}
