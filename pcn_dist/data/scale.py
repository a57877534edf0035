"""Decides the scale of inputs, and checks other inputs against it.

The scale, called `white`, is the input value that stands for 1: 255 for pixels in bytes, and 1 for pixels in 0..1.
None means that values are fed as they are. It is decided once, from the training split. Throughout, `run` describes
the data that it was decided on, and `origin` names the inputs in messages.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.description import Description
from pcn_dist.data.source_data import Samples, chunks
from pcn_dist.errors import InputError

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_ROUNDING = 1e-3  # how far a value may lie from the whole number that it stands for
# The bounds of 0..1 pixels. Resampling lets them overshoot a little, and no 0..255 image is this dark.
_UNIT_LOW = -0.1
_UNIT_HIGH = 2
_BRIGHT = 128  # a picture in 0..255 most often has a pixel this bright
_MIN_PIXELS = 16  # a shorter vector is not taken for a picture
_CLEAR_MAJORITY = 0.9  # the share of a split's samples that can overrule the training split's scale
_MAX_STRAY_SHARE = 0.1  # the share of pixels that may lie outside the bounds
_FAR = 4  # values are far from the training data's range beyond this many times its size

Warn = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class ValueStats:
    """What the values of an array are like."""

    low: float
    high: float
    is_whole: bool = True  # all are whole numbers
    is_in_255ths: bool = True  # all are whole multiples of 1/255
    are_all_alike: bool = False  # every sample equals the first


def survey(samples: Samples, origin: str) -> ValueStats:
    """Read all the samples, refuse them unless they are finite real numbers, and say what they are like."""
    if samples.dtype.kind not in "buif":
        raise InputError(f"{origin} must hold real numbers, not {samples.dtype}.")
    if not samples.shape or 0 in samples.shape:
        raise InputError(f"{origin} is empty: its shape is {list(samples.shape)}.")
    first_sample = np.asarray(samples[np.arange(1)])
    low = math.inf
    high = -math.inf
    is_whole = True
    is_in_255ths = True
    are_all_alike = True
    for rows, values in _read_in_chunks(samples):
        chunk_low = float(values.min())
        chunk_high = float(values.max())
        if not -_FLOAT32_MAX <= chunk_low <= chunk_high <= _FLOAT32_MAX:  # a NaN fails every comparison
            is_finite = np.abs(values.astype(np.float64)) <= _FLOAT32_MAX
            row = rows.start + np.argwhere(~is_finite)[0, 0]
            raise InputError(f"{origin} has a NaN or an infinite value, first in sample {row}.")
        low = min(low, chunk_low)
        high = max(high, chunk_high)
        if samples.dtype.kind == "f":
            is_whole = is_whole and bool(_is_whole(values).all())
            is_in_255ths = is_in_255ths and bool(_is_whole(values.astype(np.float64) * 255).all())
        are_all_alike = are_all_alike and bool((values == first_sample).all())
    return ValueStats(low=low, high=high, is_whole=is_whole, is_in_255ths=is_in_255ths, are_all_alike=are_all_alike)


def guess_white(stats: ValueStats, *, is_image: bool, is_bytes: bool) -> float | None:
    """Guess the scale of training inputs: 1 or 255 where they look like pixels, and otherwise None."""
    if stats.low < -_ROUNDING or stats.high > 255 + _ROUNDING:
        return None
    unit_high = _UNIT_HIGH if is_image else 1
    if stats.high <= unit_high:
        return 1
    if is_image or is_bytes or (stats.is_whole and stats.high == 255):
        return 255
    return None


def warn_if_dim(stats: ValueStats, white: float | None, warn: Warn) -> None:
    """Warn if training inputs were guessed to be in 0..255, but may have a smaller full scale, such as 0..16."""
    if white == 255 and stats.high < _BRIGHT:
        warn(
            f"The training inputs run from {stats.low:.4g} to {stats.high:.4g}, and are taken for dim pixels of "
            f"0..255. If {stats.high:.4g} is their full scale, set data.scale={stats.high:.4g}."
        )


def fits_bytes(stats: ValueStats, white: float | None) -> bool:
    """Whether values of this scale can be stored as 0..255 with no loss."""
    if white == 1:
        is_exact = stats.is_in_255ths
    elif white == 255:
        is_exact = stats.is_whole
    else:
        return False
    return is_exact and stats.low >= -_ROUNDING and stats.high <= white + 1e-6


def whites_of(samples: Samples, run: Description) -> np.ndarray:
    """Return the scale of each sample of other data, told from that sample alone. A blank one fits any, and gets 0.

    It is the run's, unless the sample is clearly in the other convention: 0..1 for 0..255, or the reverse. The run
    must have a scale.
    """
    whites = np.zeros(samples.shape[0], np.float32)
    for rows, values in _read_in_chunks(samples):
        values = values.reshape(len(values), -1)
        whites[rows] = np.where(values.any(1), _whites_of_rows(values, run), 0)
    return whites


def _whites_of_rows(values: np.ndarray, run: Description) -> np.ndarray:
    """Return the scale of each row of [samples, values]: the run's, unless the row clearly has the scale 1 or 255."""
    assert run.white is not None
    high = values.max(1)
    is_float = values.dtype.kind == "f"
    if run.white > 1:
        unit_high = _UNIT_HIGH if run.is_image and is_float else 1
        is_in_unit = (high <= unit_high) & (values.dtype != np.uint8)
        outgrows_run = (high > run.white) & (run.white < 255)
        return np.select([is_in_unit, outgrows_run], [1, 255], default=run.white)

    # The run was trained on 0..1, so the only question is whether a row is in 0..255.
    if run.is_image:
        # Most of the pixels that are lit must be too bright for 0..1, so that one stray value decides nothing.
        is_in_255 = 2 * (values > _UNIT_HIGH).sum(1) > (values > 0).sum(1)
        if not is_float and run.has_fractions:
            is_in_255 |= high > 1  # integers cannot be 0..1 pixels with shades between
    else:
        is_in_255 = (high >= _BRIGHT) & (high <= 255) & (values.shape[1] >= _MIN_PIXELS)
        if is_float:
            is_in_255 &= _is_whole(values).all(1)
    return np.where(is_in_255, 255, 1)


def white_of_split(samples: Samples, run: Description, origin: str, warn: Warn) -> float | None:
    """Return the one scale of a whole split. It differs from the run's only if nearly every sample says so."""
    if run.white is None:
        return None
    whites = whites_of(samples, run)
    scales, counts = np.unique(whites[whites > 0], return_counts=True)
    if len(scales) == 0:
        return run.white
    commonest = scales[counts.argmax()]
    if commonest == run.white or counts.max() < _CLEAR_MAJORITY * counts.sum():
        return run.white
    white = float(commonest)
    warn(
        f"{origin} is taken to be in 0..{white:g}, though the training data is in 0..{run.white:g}. "
        "data.scale sets one scale for both."
    )
    return white


def doubt_about_new(samples: Samples, white: float, run: Description, origin: str) -> str | None:
    """Return a warning if the scale `white` that was guessed for new inputs is doubtful, or else None.

    Whole numbers that stay far below 255 could be dim pixels, or have a smaller full scale, such as 0..16.
    """
    high = survey(samples, origin).high
    dim_high = 1 if run.white == 255 else _BRIGHT / 2
    is_dim = white == 255 and 0 < high <= dim_high
    could_be_dim = samples.dtype == np.uint8 and 1 < white < 255
    if is_dim or could_be_dim:
        return (
            f"{origin} reaches {high:g}, and is taken to be in 0..{white:g}. If it has another scale, set data.scale."
        )
    return None


def check_range(
    samples: Samples, whites: np.ndarray, run: Description, origin: str, is_guess: bool, warn: Warn
) -> None:
    """Refuse inputs that cannot be the kind of data that the run was trained on, and warn of doubtful ones.

    Args:
        samples: The inputs, as their source has them.
        whites: The scale of each sample.
        run: Describes the training data.
        origin: Names the inputs in messages.
        is_guess: Whether the scales were guessed. If they were stated, nothing is refused.
        warn: Takes a warning.
    """
    low = math.inf
    high = -math.inf
    stray_count = 0
    for rows, values in _read_in_chunks(samples):
        scaled = values.reshape(len(values), -1) / whites[rows, None]
        low = min(low, float(scaled.min()))
        high = max(high, float(scaled.max()))
        stray_count += int(((scaled < _UNIT_LOW) | (scaled > _UNIT_HIGH)).sum())

    white = float(whites.max())
    finding = f"{origin} has values from {low * white:.3g} to {high * white:.3g}"
    may_refuse = run.is_image and is_guess
    if may_refuse and run.white is not None and stray_count > _MAX_STRAY_SHARE * math.prod(samples.shape):
        raise InputError(
            f"{finding}, but the training images were pixels. Give it in 0..1 or 0..255, or set data.scale."
        )
    if _is_near_training_range(low, high, run):
        return
    usual_low, usual_high = run.usual_range
    trained = f"the training data ran from {usual_low:.3g} to {usual_high:.3g}"
    if may_refuse and run.white is None and samples.dtype == np.uint8:
        raise InputError(f"{finding}, as pixels do, but {trained}. Prepare it as that was prepared, or set data.scale.")
    warn(f"{finding}, but {trained}. If it has another scale, set data.scale.")


def _is_near_training_range(low: float, high: float, run: Description) -> bool:
    """Whether scaled values from `low` to `high` lie near the run's scaled training inputs."""
    usual_low, usual_high = run.usual_range
    usual_low /= run.white or 1
    usual_high /= run.white or 1
    margin = _FAR * max(usual_high - usual_low, abs(usual_high), 1e-12)
    return low >= usual_low - margin and high <= usual_high + margin


def _read_in_chunks(samples: Samples) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield ranges of rows that fit in memory, with their values."""
    for rows in chunks(samples.shape[0], samples.shape[1:]):
        yield rows, np.asarray(samples[np.arange(rows.start, rows.stop)])


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= _ROUNDING
