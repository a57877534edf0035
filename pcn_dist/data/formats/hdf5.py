"""Reads the arrays of HDF5 files, some rows at a time. An array may lie in a group, as `train/images` does."""

from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.formats.array_files import reading_errors
from pcn_dist.data.source_data import import_extra
from pcn_dist.errors import InputError

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


class Hdf5Array:
    """An array in an open HDF5 file, which is read only when it is indexed or converted."""

    def __init__(self, dataset: Any, origin: str) -> None:
        self._dataset = dataset
        self._origin = origin
        self.shape = dataset.shape
        self.dtype = dataset.dtype

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows with these rising numbers."""
        with reading_errors(self._origin):
            first = rows[0]
            last = rows[-1]
            # h5py reads a range many times as fast as a list of rows, so close rows are picked out of one.
            if last - first < 2 * len(rows):
                return self._dataset[first : last + 1][rows - first]
            return self._dataset[rows]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Return the whole array. Texts, which h5py gives as Python objects, come as NumPy's bytes."""
        with reading_errors(self._origin):
            values = np.asarray(self._dataset[()])
        if values.dtype.hasobject and all(isinstance(item, bytes) for item in values.flat):
            return values.astype(bytes)
        return values


def arrays_in(path: Path) -> dict[str, Hdf5Array]:
    """Return a file's arrays, by their paths in it. The file stays open for as long as they live."""
    h5py = import_extra("h5py", path)
    arrays = {}

    def add_array(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        if item.external:
            raise InputError(f"{path}: {name} keeps its values in other files, which are never read.")
        arrays[name] = Hdf5Array(item, f"{path}: {name}")

    with reading_errors(str(path)):
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # this process has it open already, and HDF5 then wants the same locking
            file = h5py.File(path, "r")
        file.visititems(add_array)  # follows no link to another file
    return arrays
