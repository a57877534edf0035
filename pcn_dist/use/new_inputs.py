"""New inputs for a trained model, brought to the form that its training data had."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data import inputs
from pcn_dist.data.config import Layout
from pcn_dist.data.description import Description
from pcn_dist.data.formats import array_files, folders
from pcn_dist.data.formats.python_objects import as_array
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.source_data import Samples
from pcn_dist.errors import InputError


@dataclass(frozen=True)
class NewInputs:
    names: Sequence[str | int]  # a file, or a row of an array
    reader: Inputs

    def __len__(self) -> int:
        return len(self.names)

    def read(self, rows: slice) -> np.ndarray:
        return self.reader.read(np.arange(rows.start, rows.stop))


def read_new_inputs(value: Any, description: Description, layout: Layout | None) -> NewInputs:
    if isinstance(value, str | os.PathLike):
        return _from_path(Path(value).expanduser(), description, layout)
    if not isinstance(value, list | tuple) or not value or (np.isscalar(value[0]) and not isinstance(value[0], str)):
        return _from_array(as_array(value), "The input", description, layout)
    if all(isinstance(item, str | os.PathLike) for item in value):
        return _from_files([os.fspath(item) for item in value], description)
    arrays = [as_array(item) for item in value]
    if len({(array.shape, array.dtype) for array in arrays}) == 1:
        return _from_array(np.stack(arrays), "The input", description, layout)
    parts = [_from_array(array, f"Input {row}", description, layout) for row, array in enumerate(arrays)]
    read = [part.read(slice(0, len(part))) for part in parts]
    values = np.concatenate([part / np.float32(255) if part.dtype == np.uint8 else part for part in read])
    return NewInputs(
        range(len(values)), Inputs(values, description.sequences, "channels_first", description.shape, None, False)
    )


def _from_path(path: Path, description: Description, layout: Layout | None) -> NewInputs:
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if path.is_dir():
        files = [entry.path for entry in folders.walk(path) if folders.is_image(entry)]
        if not files:
            raise InputError(f"{path} holds no images.")
        return _from_files(files, description)
    if path.suffix.lower() == ".npy":
        return _from_array(array_files.read_npy(path), str(path), description, layout)
    if path.suffix.lower() != ".npz":
        return _from_files([str(path)], description)
    # A mapped file stays readable once it is deleted.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        arrays = array_files.read_npz(path, Path(scratch))
    name = _choose_array(list(arrays), path)
    return _from_array(arrays[name], f"{path}: {name}", description, layout)


def _choose_array(names: list[str], path: Path) -> str:
    """The test inputs if there are some, else the only inputs."""
    roles = {name: array_files.role_of(name) or ("train", "inputs") for name in names}
    candidates = [name for name in names if roles[name] == ("test", "inputs")]
    candidates = candidates or [name for name in names if roles[name][1] == "inputs"]
    if len(candidates) != 1:
        raise InputError(f"{path} should hold one input array, or x_test. It has: {', '.join(names) or 'nothing'}.")
    return candidates[0]


def _from_files(paths: list[str], description: Description) -> NewInputs:
    if not description.is_image or description.sequences or description.white is None:
        raise InputError(f"The run was not trained on the pixels of single images, so it cannot take {paths[0]}.")
    files = folders.ImageFiles(paths, description.shape)
    return NewInputs(paths, Inputs(files, False, "channels_first", description.shape, 255, True))


def _from_array(array: np.ndarray, origin: str, description: Description, preferred: Layout | None) -> NewInputs:
    found = inputs.survey(array, origin)
    samples, layout = _as_samples(array, origin, description, preferred)
    white = inputs.white_beside(found, description.white, description.is_image, origin)
    # The bundled digits count to 16 at their source, and may be given so.
    if white == 255 and 1 < (description.white or 1) < 255 and array.max() <= description.white:
        white = description.white
    reader = Inputs(samples, description.sequences, layout, description.shape, white, inputs.fits_bytes(found, white))
    return NewInputs(range(samples.shape[0]), reader)


def _as_samples(
    array: np.ndarray, origin: str, description: Description, preferred: Layout | None
) -> tuple[Samples, Layout]:
    """Decides whether the array is many samples or one. A reading that needs no conversion wins."""
    readings = [(samples, samples.shape[1 + description.sequences :]) for samples in (array, array[None])]
    if array.ndim == 3 + description.sequences and array.shape[-1] == 3:  # a colour image, not strips 3 wide
        readings.reverse()
    for may_convert in (False, True):
        for samples, shape in readings:
            if shape and (layout := inputs.layout_toward(shape, description.shape, preferred, may_convert)):
                return samples, layout
    wanted = ["time"] * description.sequences + [str(side) for side in description.shape]
    raise InputError(f"{origin} has the shape {list(array.shape)}, but the run takes samples of [{', '.join(wanted)}].")
