"""HDF5 files, read in parts. An array may lie in a group, as `train/images` does."""

from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.formats.array_files import reading_errors
from pcn_dist.data.source_data import import_extra
from pcn_dist.errors import InputError

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


class Rows:
    def __init__(self, dataset: Any, origin: str) -> None:
        self.dataset, self.origin, self.shape, self.dtype = dataset, origin, dataset.shape, dataset.dtype

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """h5py reads a range many times as fast as a list of rows."""
        with reading_errors(self.origin):
            if rows[-1] - rows[0] < 2 * len(rows):
                return self.dataset[rows[0] : rows[-1] + 1][rows - rows[0]]
            return self.dataset[rows]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with reading_errors(self.origin):
            values = np.asarray(self.dataset[()])
        is_text = values.dtype.hasobject and all(isinstance(item, bytes) for item in values.flat)
        return values.astype(bytes) if is_text else values


def arrays_in(path: Path) -> dict[str, Rows]:
    h5py, found = import_extra("h5py", "hdf5", path), dict[str, Rows]()

    def visit(name: str, item: Any) -> None:  # it follows no link to another file
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            if item.external:
                raise InputError(f"{path}: {name} keeps its values in other files, which are never read.")
            found[name] = Rows(item, f"{path}: {name}")

    with reading_errors(str(path)):
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # this process has it open already, and HDF5 then wants the same locking
            file = h5py.File(path, "r")
        file.visititems(visit)
    return found
