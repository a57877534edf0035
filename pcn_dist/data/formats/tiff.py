"""TIFF files of any depth, with their values kept and their stacks whole."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile

from pcn_dist.errors import InputError

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _GREY, _RGB = 0, 1, 2
_ORIENTATION = 274
_ALPHAS = (1, 2)


@contextlib.contextmanager
def opened(file: Any, origin: str) -> Iterator[list[Any]]:
    """The series that are the image, without its thumbnails."""
    try:
        with tifffile.TiffFile(file) as tiff:
            if not tiff.series:
                raise ValueError("it has no pages")
            yield list(tiff.series)
    except InputError:
        raise
    except Exception as error:  # tifffile and its codecs raise many kinds
        raise InputError(f"Cannot read the image {origin}: {error}. Replace or remove it.") from error


def is_picture(series: list[Any]) -> bool:
    """Whether its colours need converting, as those of a palette, CMYK or transparency do. Pillow knows how."""
    page = series[0].keyframe
    has_alpha = any(sample in _ALPHAS for sample in page.extrasamples) and page.dtype == np.uint8
    return len(series[0].pages) == 1 and (page.photometric not in (_WHITE_IS_ZERO, _GREY, _RGB) or has_alpha)


def lacks_codec(series: list[Any]) -> bool:
    page = series[0].keyframe
    is_packed = page.bitspersample not in (1, 8, 16, 32, 64, 128)
    try:
        import imagecodecs  # noqa: F401
    except ImportError:
        return is_packed or page.compression not in (1, 8, 32773, 32946, 34925) or page.predictor not in (1, 2)
    return False


def shape_of(series: list[Any]) -> tuple[tuple[int, int, int], np.dtype, bool]:
    """Upright, with every page and sample as a channel. Also whether the file has other images that are left out."""
    first, alike = series[0], _alike(series)
    height, width = first.keyframe.imagelength, first.keyframe.imagewidth
    channels = len(alike) * math.prod(first.shape) // (height * width)
    size = (width, height) if _orientation(series) > 4 else (height, width)
    return (channels, *size), np.dtype(np.uint8 if first.dtype == bool else first.dtype), len(alike) < len(series)


def read(series: list[Any]) -> np.ndarray:
    page, parts = series[0].keyframe, []
    for part in _alike(series):
        values = part.asarray()
        if "Y" in part.axes and "X" in part.axes:
            values = np.moveaxis(values, (part.axes.index("Y"), part.axes.index("X")), (-2, -1))
        parts.append(values.reshape(-1, page.imagelength, page.imagewidth))
    values = np.concatenate(parts)
    if page.photometric == _WHITE_IS_ZERO and values.dtype.kind in "bu":
        values = ~values if values.dtype == bool else (2**page.bitspersample - 1) - values
    return upright(values * np.uint8(255) if values.dtype == bool else values, _orientation(series))


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    values = values.swapaxes(-1, -2) if orientation > 4 else values
    values = values[..., ::-1] if orientation in (2, 3, 6, 7) else values
    return values[..., ::-1, :] if orientation in (3, 4, 7, 8) else values


def _alike(series: list[Any]) -> list[Any]:
    return [part for part in series if (part.shape, part.dtype) == (series[0].shape, series[0].dtype)]


def _orientation(series: list[Any]) -> int:
    return int(series[0].keyframe.tags.valueof(_ORIENTATION, 1))
