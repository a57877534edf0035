"""Brings input arrays, as people have them, to one form: channels first, as bytes or float32.

A frame is one step of a sequence, or the whole sample where the data has no time axis. A layout says whether a frame
with three axes has its channels first or last.
"""

import math
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.config import Layout
from pcn_dist.data.formats import images
from pcn_dist.data.source_data import Samples
from pcn_dist.errors import InputError

_MAX_COLOUR_CHANNELS = 4


@dataclass(frozen=True)
class Inputs:
    """Reads a source's inputs, and converts them to the form that the cache holds.

    Attributes:
        samples: The source's array.
        sequences: Whether its second axis is time.
        layout: Where it keeps its channels.
        shape: The shape of a frame after conversion.
        white: The source's value that stands for 1. None leaves the values as they are.
        as_bytes: Whether the result is bytes, with 255 for `white`. Otherwise it is float32, with 1 for `white`.
    """

    samples: Samples
    sequences: bool
    layout: Layout
    shape: tuple[int, ...]
    white: float | None
    as_bytes: bool

    @property
    def source_shape(self) -> tuple[int, ...]:
        """The shape of a frame before conversion."""
        return frame_shape(self.samples, sequences=self.sequences)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The shape of a whole sample after conversion, with its time axis if it has one."""
        if self.sequences:
            return (self.samples.shape[1], *self.shape)
        return self.shape

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Return the samples at these rising row numbers, converted."""
        return self.convert(np.asarray(self.samples[rows]))

    def convert(self, values: np.ndarray) -> np.ndarray:
        """Rescale and reshape a batch of the source's samples. Images are resized if need be."""
        values = self._rescale(values)
        batch_axes = 2 if self.sequences else 1
        if values.ndim - batch_axes == 3 and self.layout == "channels_last":
            values = np.moveaxis(values, -1, -3)
        shape = channels_first_shape(self.source_shape, self.layout)
        if len(shape) == len(self.shape) == 3:
            frames = values.reshape(*values.shape[:batch_axes], *shape)
            return images.conform(frames, self.shape)
        return values.reshape(len(values), *self.sample_shape)

    def _rescale(self, values: np.ndarray) -> np.ndarray:
        white = self.white or 1
        if not self.as_bytes:
            return (values.astype(np.float64) / white).astype(np.float32)
        if values.dtype == np.uint8 and white == 255:
            return values
        return np.rint(values.astype(np.float64) * 255 / white).astype(np.uint8)


def frame_shape(samples: Samples, *, sequences: bool) -> tuple[int, ...]:
    """Return an array's shape without the axis of samples and that of time."""
    return samples.shape[2:] if sequences else samples.shape[1:]


def choose_layout(shape: tuple[int, ...], stated: Layout | None, origin: str) -> Layout:
    """Return the layout of frames of this shape: the `stated` one, or else the one that the shape suggests."""
    if len(shape) > 3:
        raise InputError(f"{origin} has samples of shape {list(shape)}. For sequences, set data.sequences.")
    if len(shape) < 3:
        return "channels_first"
    if stated:
        return stated
    first, middle, last = shape
    clues = [
        (first <= _MAX_COLOUR_CHANNELS, last <= _MAX_COLOUR_CHANNELS),  # channels are few
        (middle == last, first == middle),  # images are often square
    ]
    for suggests_first, suggests_last in clues:
        if suggests_first != suggests_last:  # a clue that fits both layouts, or neither, decides nothing
            return "channels_first" if suggests_first else "channels_last"
    raise InputError(
        f"{origin} has samples of shape {list(shape)}, whose channels could be first or last. "
        "Set data.layout to channels_first or channels_last."
    )


def channels_first_shape(shape: tuple[int, ...], layout: Layout) -> tuple[int, ...]:
    """Return a frame's shape as [channels, height, width] or [features]."""
    if len(shape) == 3 and layout == "channels_last":
        height, width, channels = shape
        return channels, height, width
    if len(shape) in (1, 3):
        return shape
    return (1, *shape)  # a grey image, or a single number


def layout_toward(
    shape: tuple[int, ...], wanted: tuple[int, ...], preferred: Layout | None, may_convert: bool
) -> Layout | None:
    """Return a layout under which frames of `shape` can be brought to the shape `wanted`, or None if there is none.

    Args:
        shape: The shape of the new frames.
        wanted: The shape that the run was trained on, channels first.
        preferred: The layout to try first.
        may_convert: Whether images may be resized, or changed between grey and colour.
    """
    if len(shape) > 3:
        return None
    layouts: list[Layout] = [preferred or "channels_first", "channels_last", "channels_first"]
    for layout in layouts:
        candidate = channels_first_shape(shape, layout)
        if candidate == wanted or _is_flattened(candidate, wanted):
            return layout
        if may_convert and _can_convert(candidate, wanted):
            return layout
    return None


def _can_convert(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether both are images, with the same channels or with one grey and the other in colour."""
    if len(shape) != 3 or len(wanted) != 3:
        return False
    return shape[0] == wanted[0] or {shape[0], wanted[0]} == {1, 3}


def _is_flattened(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether one is a grey image and the other its pixels in a row. With colours the order would be a guess."""
    flat, image = sorted((shape, wanted), key=len)
    return len(image) == 3 and image[0] == 1 and flat == (math.prod(image),)
