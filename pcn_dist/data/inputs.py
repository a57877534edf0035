"""Input arrays as people have them, brought to one form: channels first, as bytes or float32."""

import math
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.config import Layout
from pcn_dist.data.formats import images
from pcn_dist.data.source_data import Samples
from pcn_dist.errors import InputError

_MOST_COLOURS = 4


@dataclass(frozen=True)
class Inputs:
    """`shape` is that of one sample or frame, after conversion. `white` is the value that stands for 1."""

    samples: Samples
    sequences: bool
    layout: Layout
    shape: tuple[int, ...]
    white: float | None
    as_bytes: bool

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return (*self.samples.shape[1 : 1 + self.sequences], *self.shape)

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.convert(np.asarray(self.samples[rows]))

    def convert(self, values: np.ndarray) -> np.ndarray:
        count = len(values)
        if not self.as_bytes:
            values = (values.astype(np.float64) / (self.white or 1)).astype(np.float32)
        elif values.dtype != np.uint8 or self.white != 255:
            values = np.rint(values.astype(np.float64) * 255 / (self.white or 1)).astype(np.uint8)
        if values.ndim - self.sequences == 4 and self.layout == "channels_last":
            values = np.moveaxis(values, -1, -3)
        own_shape = channels_first_shape(self.samples.shape[1 + self.sequences :], self.layout)
        if len(own_shape) == len(self.shape) == 3:
            return images.conform(values.reshape(*values.shape[: 1 + self.sequences], *own_shape), self.shape)
        return values.reshape(count, *self.sample_shape)


def guess_layout(shape: tuple[int, ...], origin: str) -> Layout:
    if len(shape) > 3:
        raise InputError(f"{origin} has samples of shape {list(shape)}. For sequences, set data.sequences.")
    if len(shape) < 3:
        return "channels_first"
    first, middle, last = shape
    clues = [(first <= _MOST_COLOURS, last <= _MOST_COLOURS), (middle == last, first == middle)]
    for is_first, is_last in clues:
        if is_first != is_last:
            return "channels_first" if is_first else "channels_last"
    raise InputError(
        f"{origin} has samples of shape {list(shape)}, whose channels could be first or last. "
        "Set data.layout to channels_first or channels_last."
    )


def channels_first_shape(shape: tuple[int, ...], layout: Layout) -> tuple[int, ...]:
    if len(shape) == 3:
        return (shape[2], *shape[:2]) if layout == "channels_last" else shape
    return shape if len(shape) == 1 else (1, *shape)


def layout_toward(
    shape: tuple[int, ...], wanted: tuple[int, ...], preferred: Layout | None, may_convert: bool
) -> Layout | None:
    """The layout under which samples of `shape` can be brought to `wanted`, if there is one."""
    layouts: list[Layout] = [preferred or "channels_first", "channels_last", "channels_first"]
    for layout in layouts if len(shape) <= 3 else []:
        own = channels_first_shape(shape, layout)
        if own == wanted or _is_flattened(own, wanted) or (may_convert and _can_convert(own, wanted)):
            return layout
    return None


def _can_convert(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    return len(shape) == len(wanted) == 3 and (shape[0] == wanted[0] or {shape[0], wanted[0]} == {1, 3})


def _is_flattened(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether one is a grey image and the other its pixels in a row. With colours the order would be a guess."""
    flat, image = sorted((shape, wanted), key=len)
    return len(image) == 3 and image[0] == 1 and flat == (math.prod(image),)
