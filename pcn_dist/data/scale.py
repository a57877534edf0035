"""The scale of the inputs: the value that stands for 1. It is decided once, from the training split."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.description import Description
from pcn_dist.data.source_data import Samples, chunks
from pcn_dist.errors import InputError

_ROUNDING = 1e-3
# Resampling lets 0..1 pixels overshoot a little, and no 0..255 image is this dark.
_UNIT_RANGE = 2
_BRIGHT = 128
_FEWEST_PIXELS = 16
_FAR = 4  # times the training data's range

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Survey:
    """The range of some values, and whether they are whole numbers or whole multiples of 1/255."""

    low: float
    high: float
    is_whole: bool = True
    is_in_255ths: bool = True
    are_all_alike: bool = False


def survey(samples: Samples, origin: str) -> Survey:
    if samples.dtype.kind not in "buif":
        raise InputError(f"{origin} must hold real numbers, not {samples.dtype}.")
    if not samples.shape or 0 in samples.shape:
        raise InputError(f"{origin} is empty: its shape is {list(samples.shape)}.")
    found, first = Survey(math.inf, -math.inf, are_all_alike=True), np.asarray(samples[np.arange(1)])
    for part in chunks(samples.shape[0], samples.shape[1:]):
        values, is_float = np.asarray(samples[np.arange(part.start, part.stop)]), samples.dtype.kind == "f"
        low, high = float(values.min()), float(values.max())
        if not max(-low, high) <= float(np.finfo(np.float32).max) or math.isnan(high):
            row = part.start + np.argwhere(~(np.abs(values.astype(np.float64)) <= np.finfo(np.float32).max))[0, 0]
            raise InputError(f"{origin} has a NaN or an infinite value, first in sample {row}.")
        found = Survey(
            min(found.low, low),
            max(found.high, high),
            found.is_whole and (not is_float or bool(_is_whole(values).all())),
            found.is_in_255ths and (not is_float or bool(_is_whole(values.astype(np.float64) * 255).all())),
            found.are_all_alike and bool((values == first).all()),
        )
    return found


def guess_white(found: Survey, is_image: bool, is_bytes: bool) -> float | None:
    """1 or 255 where the values look like pixels. None leaves them as they are."""
    if found.low < -_ROUNDING or found.high > 255 + _ROUNDING:
        return None
    if found.high <= (_UNIT_RANGE if is_image else 1):
        return 1
    return 255 if is_image or is_bytes or (found.is_whole and found.high == 255) else None


def doubt_of(found: Survey, white: float | None) -> str | None:
    """What else a guessed scale could have been."""
    if white != 255 or found.high >= _BRIGHT:
        return None
    return (
        f"The training inputs run from {found.low:.4g} to {found.high:.4g}, and are taken for dim pixels of 0..255. "
        f"If {found.high:.4g} is their full scale, set data.scale={found.high:.4g}."
    )


def fits_bytes(found: Survey, white: float | None) -> bool:
    """Whether storing the values as 0..255 loses nothing."""
    is_exact = found.is_in_255ths if white == 1 else white == 255 and found.is_whole
    return bool(is_exact and found.low >= -_ROUNDING and found.high <= (white or 0) + 1e-6)


def whites_of(samples: Samples, run: Description) -> np.ndarray:
    """The scale of each sample of other data, told from that sample alone. 0 where it is blank, and fits any.

    It is the run's, unless a sample is clearly in the other convention: 0..1 for 0..255, or the reverse.
    """
    white, whites = run.white, np.zeros(samples.shape[0], np.float32)
    assert white is not None
    for part in chunks(len(whites), samples.shape[1:]):
        values = np.asarray(samples[np.arange(part.start, part.stop)]).reshape(part.stop - part.start, -1)
        high, is_float = values.max(1), values.dtype.kind == "f"
        is_whole = _is_whole(values).all(1) if is_float else np.ones(len(values), bool)
        if white > 1:
            is_unit = (high <= (_UNIT_RANGE if run.is_image and is_float else 1)) & (values.dtype != np.uint8)
            own = np.where(is_unit, 1, np.where((high > white) & (white < 255), 255, white))
        elif run.is_image:
            is_mostly_bright = 2 * (values > _UNIT_RANGE).sum(1) > (values > 0).sum(1)
            own = np.where(is_mostly_bright | ((high > 1) & (not is_float and run.has_fractions)), 255, 1)
        else:
            own = np.where(is_whole & (high >= _BRIGHT) & (high <= 255) & (values.shape[1] >= _FEWEST_PIXELS), 255, 1)
        whites[part] = np.where(values.any(1), own, 0)
    return whites


def white_of_split(samples: Samples, run: Description, origin: str, warn: Warn) -> float | None:
    """A split has one scale. It differs from the training split's only if nearly every sample says so."""
    if run.white is None:
        return None
    whites = whites_of(samples, run)
    scales, counts = np.unique(whites[whites > 0], return_counts=True)
    if not len(scales) or scales[counts.argmax()] == run.white or counts.max() < 0.9 * counts.sum():
        return run.white
    white = float(scales[counts.argmax()])
    warn(
        f"{origin} is taken to be in 0..{white:g}, though the training data is in 0..{run.white:g}. "
        "data.scale sets one scale for both."
    )
    return white


def doubt_about_new(samples: Samples, white: float, run: Description, origin: str) -> str | None:
    """Whole numbers that stay far below 255 could be dim pixels, or count to a lower top."""
    found = survey(samples, origin)
    is_dim = white == 255 and 0 < found.high <= (1 if run.white == 255 else _BRIGHT / 2)
    if not is_dim and not (samples.dtype == np.uint8 and 1 < white < 255):
        return None
    return (
        f"{origin} reaches {found.high:g}, and is taken to be in 0..{white:g}. If it has another scale, set data.scale."
    )


def check_range(
    samples: Samples, whites: np.ndarray, run: Description, origin: str, is_guess: bool, warn: Warn
) -> None:
    """Refuse what cannot be the kind of data that the run was trained on, and warn of what hardly is."""
    unit, outside, low, high = run.white or 1, 0, math.inf, -math.inf
    for part in chunks(len(whites), samples.shape[1:]):
        values = np.asarray(samples[np.arange(part.start, part.stop)]).reshape(part.stop - part.start, -1)
        values = values / whites[part, None]
        outside += int(((values < -0.1) | (values > _UNIT_RANGE)).sum())
        low, high = min(low, float(values.min())), max(high, float(values.max()))
    own_low, own_high = (end / unit for end in run.usual_range)
    reach, is_pixels = _FAR * max(own_high - own_low, abs(own_high), 1e-12), run.is_image and is_guess
    seen = f"{origin} has values from {low * float(whites.max()):.3g} to {high * float(whites.max()):.3g}"
    if is_pixels and run.white is not None and outside > 0.1 * math.prod(samples.shape):
        raise InputError(f"{seen}, but the training images were pixels. Give it in 0..1 or 0..255, or set data.scale.")
    if low >= own_low - reach and high <= own_high + reach:
        return
    trained = f"the training data ran from {run.usual_range[0]:.3g} to {run.usual_range[1]:.3g}"
    if is_pixels and run.white is None and samples.dtype == np.uint8:
        raise InputError(f"{seen}, as pixels do, but {trained}. Prepare it as that was prepared, or set data.scale.")
    warn(f"{seen}, but {trained}. If it has another scale, set data.scale.")


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= _ROUNDING
