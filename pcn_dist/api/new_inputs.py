"""New inputs for a trained model, brought to the form that its training data had."""

import logging
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data import inputs, scale, version1
from pcn_dist.data.config import DataConfig, Layout
from pcn_dist.data.description import READING, Description
from pcn_dist.data.formats import (
    array_files,
    files,
    hdf5,
    images,
    names,
    recognition,
)
from pcn_dist.data.formats.python_objects import as_array
from pcn_dist.data.formats.tabular import arrow_tables, csv_text, tables
from pcn_dist.data.formats.tabular.table_parts import Frame
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.source_data import Reading, Samples
from pcn_dist.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NewInputs:
    names: Sequence[str | int]  # a file, or a row of an array
    read: Callable[[slice], np.ndarray]  # as the cache would hold them

    def __len__(self) -> int:
        return len(self.names)


@dataclass
class _Reader:
    run: Description
    config: DataConfig

    def __post_init__(self) -> None:
        self._said: set[str] = set()

    def read(self, value: Any) -> NewInputs:
        if isinstance(value, str | os.PathLike):
            return self._from_path(Path(value).expanduser())
        if (frame := self._as_frame(value)) is not None:
            return self._with_scratch(lambda reading: (tables.read_new_rows(frame, self.run, reading), "The input"))
        if (
            not isinstance(value, list | tuple)
            or not value
            or (np.isscalar(value[0]) and not isinstance(value[0], str))
        ):
            return self._from_array(as_array(value), "The input")
        if all(isinstance(item, str | os.PathLike) for item in value):
            return self._from_files([os.fspath(item) for item in value])
        arrays = [as_array(item) for item in value]
        if len({(array.shape, array.dtype) for array in arrays}) == 1:
            return self._from_array(np.stack(arrays), "The input")
        parts = [self._from_array(array, f"Input {row}") for row, array in enumerate(arrays)]
        values = np.concatenate([part.read(slice(0, len(part))) for part in parts])
        return NewInputs(range(len(values)), values.__getitem__)

    def _from_path(self, path: Path) -> NewInputs:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        if path.is_dir():
            found = list(files.walk(path))
            if not any(map(files.is_image, found)):
                raise InputError(f"{path} holds no images.")
            if others := [entry.path for entry in found if not files.is_image(entry)]:
                log.info(f"Skipped {len(others)} files that are not images, such as {others[0]}.")
            return self._from_files([entry.path for entry in found if files.is_image(entry)])
        return self._with_scratch(lambda reading: self._array_in(path, reading), path)

    def _as_frame(self, value: Any) -> Frame | None:
        """A data frame, or an array of the table's features as they were, with categories or gaps."""
        if hasattr(value, "columns") and self.run.columns:
            return Frame(list(map(str, value.columns)), np.asarray(value))
        is_expanded = self.run.table and len(self.run.columns) != self.run.shape[0]
        if is_expanded and np.ndim(value) in (1, 2) and np.shape(value)[-1] == len(self.run.columns):
            return Frame(self.run.columns, np.atleast_2d(np.asarray(value)))
        return None

    def _with_scratch(
        self, read: Callable[[Reading], tuple[Samples, str] | None], path: Path | None = None
    ) -> NewInputs:
        # A mapped file stays readable once it is deleted.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            array = read(reading := Reading(self.config, Path(scratch), needs_labels=False))
        for warning in reading.warnings:
            log.warning(warning)
        return self._from_files([str(path)]) if array is None else self._from_array(*array)

    def _array_in(self, path: Path, reading: Reading) -> tuple[Samples, str] | None:
        name = path.name.lower()
        if name.endswith(".npy"):
            return array_files.read_npy(path), str(path)
        if name.endswith((".npz", *hdf5.SUFFIXES)):
            arrays = recognition.arrays_in(path, reading)
            chosen = _choose_array(list(arrays), path)
            return arrays[chosen](), f"{path}: {chosen}"
        if not name.endswith((*csv_text.SUFFIXES, *csv_text.OTHER_SUFFIXES, *arrow_tables.SUFFIXES)):
            return None
        if not self.run.columns:
            return recognition.read_path(path, reading).splits["train"].inputs, str(path)
        if not name.endswith(arrow_tables.SUFFIXES):
            return tables.read_new_csv(path, self.run, reading), str(path)
        if self.run.table is None:
            return arrow_tables.read_features([path], self.run.columns, reading), str(path)
        return tables.read_new_rows(arrow_tables.ArrowTable([path], reading), self.run, reading), str(path)

    def _from_files(self, paths: list[str]) -> NewInputs:
        run = self.run
        is_unscaled = run.reading < READING and run.white is None
        if not run.is_image or run.sequences or is_unscaled:
            raise InputError(f"The run was not trained on the pixels of single images, so it cannot take {paths[0]}.")
        return NewInputs(paths, lambda rows: np.stack([self._from_file(path) for path in paths[rows]]))

    def _from_file(self, path: str) -> np.ndarray:
        run = self.run
        if run.reading < READING and self.config.scale is None:
            return version1.read_image(path, run.shape) / np.float32(255)
        values = images.read_image(path)
        if len(values) != run.shape[0] and {len(values), run.shape[0]} != {1, 3}:
            raise InputError(f"{path} has {len(values)} channels or pages, but the run takes {run.shape[0]}.")
        is_told = self.config.scale is not None and (run.from_image_files or self._told_white() != run.white)
        if run.is_deep and not is_told and (values.dtype != np.uint8 or run.white != 1):  # as its fellows were read
            white = run.white or 1
            scale.check_range(values[None], np.full(1, white), run, path, run.white is None, self._warn)
        elif values.dtype == np.uint8 and run.white is not None and not is_told:
            white = run.white if run.from_image_files and values.max() <= run.white else 255
        elif values.dtype == np.uint16 and run.white is not None and self.config.scale is None and values.max() > 255:
            white = 65535
            self._warn(f"{path} is taken for a 16-bit picture of 0..65535. If it has another scale, set data.scale.")
        else:
            white = self._whites(values[None], path)[0]
        return images.conform(
            values if values.dtype == np.uint8 else values.astype(np.float32), run.shape
        ) / np.float32(white)

    def _from_array(self, array: Samples, origin: str) -> NewInputs:
        run = self.run
        scale.survey(array, origin)
        samples, layout = _as_samples(array, origin, run, self.config.layout, self._warn)
        whites = self._whites(samples, origin)
        reader = Inputs(samples, run.sequences, layout, run.shape, None, as_bytes=False)

        def read(rows: slice) -> np.ndarray:
            values, own = np.asarray(samples[np.arange(rows.start, rows.stop)]), whites[rows]
            values = values / own.reshape(-1, *[1] * (values.ndim - 1)).astype(np.float64)
            if run.is_rounded_to_bytes and 1 < (run.white or 1) < 255:  # as the bundled digits were
                values[own == run.white] = np.rint(values[own == run.white] * 255) / 255
            return reader.convert(values)

        return NewInputs(range(samples.shape[0]), read)

    def _told_white(self) -> float | None:
        return None if isinstance(self.config.scale, str) else self.config.scale

    def _whites(self, samples: Samples, origin: str) -> np.ndarray:
        """The scale of each sample, which no other sample has a say in."""
        run, is_guess = self.run, self.config.scale is None
        whites = np.full(samples.shape[0], (run.white if is_guess else self._told_white()) or 1, np.float32)
        if is_guess and run.white is not None:
            told = scale.whites_of(samples, run)
            whites = np.where(told > 0, told, whites)
            if len(scales := np.unique(told[told > 0])) > 1:
                readings = " and ".join(f"0..{white:g} for {(told == white).sum():,}" for white in scales)
                self._warn(f"The scale of {origin} is taken to be {readings}. data.scale sets one scale for all.")
            elif doubt := scale.doubt_about_new(samples, float(whites[0]), run, origin):
                self._warn(doubt)
        scale.check_range(samples, whites, run, origin, is_guess, self._warn)
        return whites

    def _warn(self, text: str) -> None:
        """Once for each kind, not for each file."""
        if text[-40:] not in self._said:
            self._said.add(text[-40:])
            log.warning(text)


def read_new_inputs(value: Any, description: Description, config: DataConfig) -> NewInputs:
    return _Reader(description, config).read(value)


def _choose_array(listed: list[str], path: Path) -> str:
    """The test inputs if there are some, else the only inputs."""
    candidates = [name for name in listed if names.role_of(name) == "inputs"] or [
        n for n in listed if not names.role_of(n)
    ]
    candidates = [name for name in candidates if names.split_of(name) in ("test", "held out")] or candidates
    if len(candidates) != 1:
        raise InputError(f"{path} should hold one input array, or x_test. It has: {', '.join(listed) or 'nothing'}.")
    return candidates[0]


def _as_samples(
    array: Samples, origin: str, run: Description, preferred: Layout | None, warn: Callable[[str], None]
) -> tuple[Samples, Layout]:
    """Decides whether the array is many samples or one. A reading that needs no conversion wins."""
    dimensions, wanted = len(array.shape) - run.sequences, ["time"] * run.sequences + [str(side) for side in run.shape]
    refusal = InputError(
        f"{origin} has the shape {list(array.shape)}, but the run takes samples of [{', '.join(wanted)}]."
    )
    is_colour_image = dimensions == 3 and array.shape[-1] == 3  # and not strips 3 wide
    for may_convert in (False, True):
        for is_one in (is_colour_image, not is_colour_image):
            shape = array.shape[run.sequences + (not is_one) :]
            layout = inputs.layout_toward(shape, run.shape, preferred, may_convert) if shape else None
            if layout and is_one and may_convert and len(shape) == 2:  # one grey picture, or rows of features?
                if max(shape) > 2 * min(shape) * max(run.shape[1:]) / min(run.shape[1:]):
                    raise refusal
                warn(f"{origin}, of shape {list(shape)}, is taken for one picture, and resized.")
            if layout:
                return np.asarray(array)[None] if is_one else array, layout
    raise refusal
