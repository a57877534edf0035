"""Reads new inputs for a trained model, and brings them to the shape and scale that its training data had.

An input is a path, an array, a table, an image, or a list of them. Each becomes either a list of image files or an
array of samples. `input_scale` finds their *white*: the value that stands for 1. Pictures get what the
test split got: the transform of the user's own data set, and the crop that `data.crop` asks for.
"""

import contextlib
import functools
import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from pcn_dist.api.input_scale import InputScale
from pcn_dist.api.new_sentences import read_sentences
from pcn_dist.api.transformed_images import as_picture, transform_of_run
from pcn_dist.data import inputs, scale, version1
from pcn_dist.data.config import DataConfig, Layout
from pcn_dist.data.crops import Crops
from pcn_dist.data.description import READING, Description
from pcn_dist.data.formats import array_files, files, hdf5, images, names, recognition
from pcn_dist.data.formats.own_transform import OwnTransform
from pcn_dist.data.formats.python_objects import as_array
from pcn_dist.data.formats.tabular import arrow_tables, csv_text, tables
from pcn_dist.data.formats.tabular.table_parts import Frame
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.source_data import Reading, Samples
from pcn_dist.errors import InputError

log = logging.getLogger(__name__)

# What messages call an input that has no path.
_UNNAMED = "The input"
# How many times more oblong than the training images a matrix may be, and still be taken for a picture.
_MOST_STRETCH = 2


@dataclass(frozen=True)
class NewInputs:
    """Inputs that are ready to be read, some rows at a time."""

    names: Sequence[str | int]  # of each input: its file, or its row in an array
    read: Callable[[slice], np.ndarray]  # returns those rows as the data cache would hold them

    def __len__(self) -> int:
        return len(self.names)


class _NamedArray(NamedTuple):
    array: Samples
    origin: str  # what messages call it


def read_new_inputs(value: Any, description: Description, config: DataConfig, data: Any = None) -> NewInputs:
    """Open `value` as inputs for a run that was trained on data of this `description`.

    `data` is what a Python caller gave in place of `data.source`. Only its transform is used.
    """
    if description.pad_token is not None:
        names, tokens = read_sentences(value, description, config)
        return NewInputs(names, lambda rows: tokens[rows])
    return _Reader(description, config, data).read(value)


class _Reader:
    """Reads one value, by the method that suits its form."""

    def __init__(self, trained_on: Description, config: DataConfig, data: Any) -> None:
        self._trained_on = trained_on
        self._config = config
        self._data = data
        self._scale = InputScale(trained_on, config)
        self._crops = Crops(config, trained_on.shape) if config.crop and trained_on.is_image else None

    def read(self, value: Any) -> NewInputs:
        if isinstance(value, str | os.PathLike):
            return self._from_path(Path(value).expanduser())
        frame = self._as_table(value)
        if frame is not None:
            with self._reading() as reading:
                rows = tables.read_new_rows(frame, self._trained_on, reading)
            return self._from_array(rows, _UNNAMED)
        if _is_list_of_inputs(value):
            return self._from_list(value)
        if self._trained_on.transform and isinstance(value, Image.Image):
            return self._from_list([value])
        return self._from_array(as_array(value), _UNNAMED)

    def _from_list(self, items: Sequence[Any]) -> NewInputs:
        """Open a list of paths, of Pillow images, or of arrays, which may differ in shape."""
        if all(isinstance(item, str | os.PathLike) for item in items):
            return self._from_image_files([os.fspath(item) for item in items])
        if self._trained_on.transform and all(isinstance(item, Image.Image) for item in items):
            return self._through_transform(range(len(items)), items.__getitem__)
        arrays = [as_array(item) for item in items]
        if len({(array.shape, array.dtype) for array in arrays}) == 1:
            return self._from_array(np.stack(arrays), _UNNAMED)
        # They cannot be stacked until each has been converted on its own.
        parts = [self._from_array(array, f"Input {row}") for row, array in enumerate(arrays)]
        values = np.concatenate([part.read(slice(0, len(part))) for part in parts])
        return NewInputs(range(len(values)), lambda rows: values[rows])

    def _from_path(self, path: Path) -> NewInputs:
        """Open a folder of images, a file of arrays, a table, or one image file."""
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        if path.is_dir():
            return self._from_image_files(_images_in(path))
        with self._reading() as reading:
            content = self._array_in(path, reading)
        if content is None:
            return self._from_image_files([str(path)])
        return self._from_array(content.array, content.origin)

    def _as_table(self, value: Any) -> Frame | None:
        """Return `value` as a table, if the run was trained on one and `value` has columns as that had.

        That is so of a data frame, and of an array of the features before their categories and gaps were encoded.
        """
        columns = self._trained_on.columns
        if hasattr(value, "columns") and columns:
            return Frame([str(name) for name in value.columns], np.asarray(value))
        was_encoded = self._trained_on.table and len(columns) != self._trained_on.shape[0]
        if was_encoded and np.ndim(value) in (1, 2) and np.shape(value)[-1] == len(columns):
            return Frame(columns, np.atleast_2d(np.asarray(value)))
        return None

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Reading]:
        """Give the format readers a scratch folder, and log their warnings afterwards."""
        # An array that is mapped from a scratch file stays readable once the file is deleted.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            reading = Reading(self._config, Path(scratch), needs_labels=False)
            yield reading
        for warning in reading.warnings:
            log.warning(warning)

    def _array_in(self, path: Path, reading: Reading) -> _NamedArray | None:
        """Return the inputs in a file of arrays or a table, or None if the file is neither."""
        name = path.name.lower()
        if name.endswith(".npy"):
            return _NamedArray(array_files.read_npy(path), str(path))
        if name.endswith((".npz", *hdf5.SUFFIXES)):
            loaders = recognition.arrays_in(path, reading)
            chosen = _choose_array(list(loaders), path)
            return _NamedArray(loaders[chosen](), f"{path}: {chosen}")
        if name.endswith((*csv_text.SUFFIXES, *csv_text.OTHER_SUFFIXES, *arrow_tables.SUFFIXES)):
            return _NamedArray(self._table_in(path, reading), str(path))
        return None

    def _table_in(self, path: Path, reading: Reading) -> Samples:
        """Return the features in a table's file, read by the run's own columns if it has any."""
        trained_on = self._trained_on
        if not trained_on.columns:
            return recognition.read_path(path, reading).splits["train"].inputs
        if not path.name.lower().endswith(arrow_tables.SUFFIXES):
            return tables.read_new_csv(path, trained_on, reading)
        if trained_on.table is None:
            return arrow_tables.read_features([path], trained_on.columns, reading)
        return tables.read_new_rows(arrow_tables.ArrowTable([path], reading), trained_on, reading)

    def _from_image_files(self, paths: list[str]) -> NewInputs:
        """Open image files. Each is decoded only when its row is read."""
        trained_on = self._trained_on
        if trained_on.transform:
            return self._through_transform(paths, paths.__getitem__)
        self._warn_of_hidden_preparation()
        # Under the first version of the reading rules, data with no white were not pixels.
        is_unscaled = trained_on.reading < READING and trained_on.white is None
        if not trained_on.is_image or trained_on.sequences or is_unscaled:
            raise InputError(f"The run was not trained on the pixels of single images, so it cannot take {paths[0]}.")
        return NewInputs(paths, lambda rows: np.stack([self._read_image(path) for path in paths[rows]]))

    def _read_image(self, path: str) -> np.ndarray:
        """Return an image file in the shape of the training images, divided by its white."""
        shape = self._trained_on.shape
        if self._trained_on.reading < READING and self._config.scale is None:
            return version1.read_image(path, shape) / np.float32(255)

        pixels = images.read_image(path)
        channels = len(pixels)
        is_grey_for_colour_or_back = {channels, shape[0]} == {1, 3}
        if channels != shape[0] and not is_grey_for_colour_or_back:
            raise InputError(f"{path} has {channels} channels or pages, but the run takes {shape[0]}.")
        white = self._scale.white_of_image(pixels, path)
        if pixels.dtype != np.uint8:
            pixels = pixels.astype(np.float32)
        if self._crops:
            return self._crops.for_testing(pixels) / np.float32(white)
        return images.conform(pixels, shape) / np.float32(white)

    @functools.cached_property
    def _transform(self) -> OwnTransform:
        return transform_of_run(self._trained_on, self._config, self._data)

    def _through_transform(self, names: Sequence[str | int], image_at: Callable[[int], Any]) -> NewInputs:
        """Give images the transform of the run's own data set. `image_at` returns a row's path or Pillow image."""
        transform = self._transform

        def read_one(row: int) -> np.ndarray:
            origin = names[row] if isinstance(names[row], str) else f"Input {row}"
            prepared = transform.apply(image_at(row), str(origin))
            return self._from_prepared(prepared[None], str(origin), is_transformed=True).read(slice(0, 1))[0]

        return NewInputs(names, lambda rows: np.stack([read_one(row) for row in range(rows.start, rows.stop)]))

    def _warn_of_hidden_preparation(self) -> None:
        """Warn if the run's torch data set may have changed its images in a way that cannot be repeated here."""
        if self._trained_on.hides_preparation and self._trained_on.is_image:
            self._scale.warn(
                "The run was trained on a torch data set with no `transform` that can be repeated, so new images are "
                "only resized and scaled. If the data set does more, do that yourself and give the tensors."
            )

    def _from_array(self, array: Samples, origin: str) -> NewInputs:
        """Open an array of one sample or many. Raw pictures first go through the run's transform, if it has one."""
        trained_on = self._trained_on
        # Bytes are pictures that still need their preparation, unless the data set gave bytes too.
        are_pictures = array.dtype == np.uint8 and trained_on.white != 255 and trained_on.is_image
        if are_pictures:
            self._warn_of_hidden_preparation()
        if not are_pictures or not trained_on.transform:
            return self._from_prepared(array, origin)
        samples, layout = self._as_samples(array, origin)
        shape = self._shape_to_read(samples, layout)
        pixels = Inputs(samples, sequences=False, layout=layout, shape=shape, white=255, as_bytes=True)
        return self._through_transform(range(samples.shape[0]), lambda row: as_picture(pixels.read(np.array([row]))[0]))

    def _as_samples(self, array: Samples, origin: str) -> tuple[Samples, Layout]:
        trained_on = self._trained_on
        uncropped = replace(trained_on, shape=trained_on.uncropped_shape or trained_on.shape)
        return _as_samples(array, origin, uncropped, self._config.layout, self._scale.warn)

    def _shape_to_read(self, samples: Samples, layout: Layout) -> tuple[int, ...]:
        """Return the shape of images that are to keep their own size: theirs, or the run's if they are flattened."""
        trained_on = self._trained_on
        shape = inputs.channels_first_shape(inputs.frame_shape(samples, sequences=trained_on.sequences), layout)
        if len(shape) == 3:
            return shape
        return trained_on.uncropped_shape or trained_on.shape

    def _from_prepared(self, array: Samples, origin: str, *, is_transformed: bool = False) -> NewInputs:
        """Open an array that is like those of the run's source. One that `is_transformed` has the source's scale."""
        trained_on = self._trained_on
        scale.survey(array, origin)  # raises on a NaN or an infinite value
        samples, layout = self._as_samples(array, origin)
        if is_transformed:
            whites = np.full(samples.shape[0], trained_on.white or 1, np.float32)
        else:
            whites = self._scale.whites_of_samples(samples, origin)
        shape = self._shape_to_read(samples, layout) if self._crops else trained_on.shape
        converter = Inputs(samples, trained_on.sequences, layout, shape, None, as_bytes=False)
        # Values of 0..16, as the bundled digits have, were rounded to 255ths for training. New ones must be too.
        was_rounded = trained_on.is_rounded_to_bytes and 1 < (trained_on.white or 1) < 255

        def read(rows: slice) -> np.ndarray:
            values = np.asarray(samples[np.arange(rows.start, rows.stop)])
            divisors = whites[rows].reshape(-1, *[1] * (values.ndim - 1)).astype(np.float64)
            values = values / divisors
            if was_rounded:
                has_training_scale = whites[rows] == trained_on.white
                values[has_training_scale] = np.rint(values[has_training_scale] * 255) / 255
            values = converter.convert(values)
            if self._crops:
                return np.stack([_crop_scaled(self._crops, image) for image in values])
            return values

        return NewInputs(range(samples.shape[0]), read)


def _crop_scaled(crops: Crops, image: np.ndarray) -> np.ndarray:
    """Crop an image whose white is 1. One that came from bytes is cropped as bytes, as test images are."""
    as_bytes = np.rint(image.clip(0, 1) * 255).astype(np.uint8)
    if np.allclose(image, as_bytes / np.float32(255), rtol=0, atol=1e-6):
        return crops.for_testing(as_bytes) / np.float32(255)
    return crops.for_testing(image)


def _is_list_of_inputs(value: Any) -> bool:
    """Whether `value` lists paths, images or arrays, and not the numbers of one sample."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], str) or not np.isscalar(value[0])


def _images_in(folder: Path) -> list[str]:
    """Return the paths of the images in a folder and its subfolders."""
    entries = list(files.walk(folder))
    paths = [entry.path for entry in entries if files.is_image(entry)]
    if not paths:
        raise InputError(f"{folder} holds no images.")
    others = [entry.path for entry in entries if not files.is_image(entry)]
    if others:
        log.info(f"Skipped {len(others)} files that are not images, such as {others[0]}.")
    return paths


def _choose_array(listed: list[str], path: Path) -> str:
    """Return which of a file's arrays to use: the test inputs if there are some, and else the only inputs."""
    candidates = [name for name in listed if names.role_of(name) == "inputs"]
    if not candidates:
        candidates = [name for name in listed if not names.role_of(name)]
    held_out = [name for name in candidates if names.split_of(name) in ("test", names.HELD_OUT)]
    candidates = held_out or candidates
    if len(candidates) != 1:
        raise InputError(f"{path} should hold one input array, or x_test. It has: {', '.join(listed) or 'nothing'}.")
    return candidates[0]


def _as_samples(
    array: Samples, origin: str, trained_on: Description, preferred: Layout | None, warn: Callable[[str], None]
) -> tuple[Samples, Layout]:
    """Decide whether an array is many samples or one, and return it with an axis of samples, and its channels' layout.

    A reading that needs no resizing and no change of colours wins. Among equals, many samples win over one.
    """
    time_axes = 1 if trained_on.sequences else 0
    # [height, width, 3] is one colour image sooner than it is many strips that are 3 wide.
    looks_like_colour_image = len(array.shape) - time_axes == 3 and array.shape[-1] == 3
    # For a run on colour images, so is [3, height, width], sooner than it is three grey ones.
    if len(array.shape) - time_axes == 3 and array.shape[time_axes] == trained_on.shape[0] == 3:
        looks_like_colour_image = trained_on.is_image
    one_sample_guesses = (True, False) if looks_like_colour_image else (False, True)

    for may_convert in (False, True):
        for is_one_sample in one_sample_guesses:
            sample_axes = 0 if is_one_sample else 1
            shape = array.shape[sample_axes + time_axes :]
            layout = inputs.layout_toward(shape, trained_on.shape, preferred, may_convert) if shape else None
            if not layout:
                continue
            if not is_one_sample:
                return array, layout
            if may_convert and len(shape) == 2:  # it may be one grey picture, or else rows of features
                if _is_too_oblong(shape, trained_on.shape[1:]):
                    raise _wrong_shape(array, origin, trained_on)
                warn(f"{origin}, of shape {list(shape)}, is taken for one picture, and resized.")
            return np.asarray(array)[None], layout
    raise _wrong_shape(array, origin, trained_on)


def _is_too_oblong(sides: Sequence[int], training_sides: Sequence[int]) -> bool:
    return max(sides) > _MOST_STRETCH * min(sides) * max(training_sides) / min(training_sides)


def _wrong_shape(array: Samples, origin: str, trained_on: Description) -> InputError:
    axes = [str(side) for side in trained_on.shape]
    if trained_on.sequences:
        axes.insert(0, "time")
    return InputError(f"{origin} has the shape {list(array.shape)}, but the run takes samples of [{', '.join(axes)}].")
