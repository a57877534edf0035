"""Input arrays as people have them, brought to one form: channels first, as bytes or float32."""

import math
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.config import Layout
from pcn_dist.data.formats import images
from pcn_dist.data.source_data import Samples, chunks
from pcn_dist.errors import InputError

_MOST_COLOURS = 4
_ROUNDING = 1e-3
# Resampling lets 0..1 pixels overshoot a little, and no 0..255 image is this dark.
_UNIT_RANGE = 2


@dataclass(frozen=True)
class Survey:
    """The range of some values, and whether they are whole numbers or whole multiples of 1/255."""

    low: float = 0
    high: float = 255
    is_whole: bool = True
    is_in_255ths: bool = True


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
        values = np.asarray(self.samples[rows])
        if not self.as_bytes:
            values = (values.astype(np.float64) / (self.white or 1)).astype(np.float32)
        elif values.dtype != np.uint8 or self.white != 255:
            values = np.rint(values.astype(np.float64) * 255 / (self.white or 1)).astype(np.uint8)
        if values.ndim - self.sequences == 4 and self.layout == "channels_last":
            values = np.moveaxis(values, -1, -3)
        own_shape = channels_first_shape(self.samples.shape[1 + self.sequences :], self.layout)
        if len(own_shape) == len(self.shape) == 3:
            return images.conform(values.reshape(*values.shape[: 1 + self.sequences], *own_shape), self.shape)
        return values.reshape(len(rows), *self.sample_shape)


def survey(samples: Samples, origin: str) -> Survey:
    if samples.dtype.kind not in "buif":
        raise InputError(f"{origin} must hold real numbers, not {samples.dtype}.")
    if not samples.shape or 0 in samples.shape:
        raise InputError(f"{origin} is empty: its shape is {list(samples.shape)}.")
    if samples.dtype == np.uint8:
        return Survey()
    found = Survey(math.inf, -math.inf)
    for part in chunks(samples.shape[0], samples.shape[1:]):
        values = np.asarray(samples[np.arange(part.start, part.stop)], dtype=np.float64)
        is_usable = np.abs(values) <= np.finfo(np.float32).max
        if not is_usable.all():
            row = part.start + np.argwhere(~is_usable)[0, 0]
            raise InputError(f"{origin} has a NaN or an infinite value, first in sample {row}.")
        found = Survey(
            min(found.low, float(values.min())),
            max(found.high, float(values.max())),
            found.is_whole and _is_whole(values),
            found.is_in_255ths and _is_whole(values * 255),
        )
    return found


def guess_white(found: Survey, is_image: bool) -> float | None:
    """1 or 255 where the values look like pixels. None leaves them as they are."""
    if found.low < -_ROUNDING or found.high > 255 + _ROUNDING:
        return None
    if found.high <= (_UNIT_RANGE if is_image else 1):
        return 1
    return 255 if is_image or (found.is_whole and found.high == 255) else None


def white_beside(found: Survey, training_white: float | None, is_image: bool, origin: str) -> float | None:
    """The white of other data, which need not come in the training data's range."""
    if training_white is None:
        return None
    white = guess_white(found, is_image)
    if white is None and is_image:
        raise InputError(
            f"{origin} has values from {found.low:.3g} to {found.high:.3g}, but the training images "
            "were pixels. Give it in 0..1 or 0..255."
        )
    return white or training_white


def fits_bytes(found: Survey, white: float | None) -> bool:
    """Whether storing the values as 0..255 loses nothing."""
    return white is not None and found.high <= white and (found.is_in_255ths if white == 1 else found.is_whole)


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


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.abs(values - np.rint(values)).max() <= _ROUNDING)
