"""Reads TIFF files of any depth, with their values kept and their stacks whole.

A TIFF holds pages, and tifffile groups the pages that belong together into a series. The image is the first series,
with every other that has its shape and dtype. Each of their pages, and each colour of a page, is one channel.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PREDICTOR

from pcn_dist.errors import InputError

# The first four bytes of TIFF and of BigTIFF, in either byte order.
MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# The values of the orientation tag, by what makes the image upright.
UPRIGHT = 1
QUARTER_TURNS = (5, 6, 7, 8)  # height and width are swapped
_FLIPS_LEFT_RIGHT = (2, 3, 6, 7)
_FLIPS_UP_DOWN = (3, 4, 7, 8)
_ORIENTATION_TAG = 274

_GREYS = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)

# What tifffile decodes without the package imagecodecs.
_BUILT_IN_BITS = (1, 8, 16, 32, 64, 128)
_BUILT_IN_PREDICTORS = (PREDICTOR.NONE, PREDICTOR.HORIZONTAL)
_BUILT_IN_COMPRESSIONS = (
    COMPRESSION.NONE,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
)


class TiffImage:
    """The image in an open TIFF file, without its thumbnails."""

    def __init__(self, all_series: Sequence[Any]) -> None:
        first = all_series[0]
        self._series = [series for series in all_series if (series.shape, series.dtype) == (first.shape, first.dtype)]
        self._page = first.keyframe  # its tags hold for the whole series
        self._orientation = int(self._page.tags.valueof(_ORIENTATION_TAG, UPRIGHT))
        self.has_unlike_pages = len(self._series) < len(all_series)  # which are left out
        self.dtype = np.dtype(np.uint8 if first.dtype == bool else first.dtype)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The channels, height and width of what `read` returns."""
        height = self._page.imagelength
        width = self._page.imagewidth
        channels = len(self._series) * math.prod(self._series[0].shape) // (height * width)
        if self._orientation >= min(QUARTER_TURNS):
            return channels, width, height
        return channels, height, width

    @property
    def is_grey(self) -> bool:
        return self._page.photometric in _GREYS

    @property
    def needs_colour_conversion(self) -> bool:
        """Whether it is a single page with a palette, CMYK, transparency or the like. Pillow knows how to read that."""
        if len(self._series[0].pages) != 1:
            return False
        is_grey_or_rgb = self.is_grey or self._page.photometric == PHOTOMETRIC.RGB
        has_alpha = any(sample in _ALPHAS for sample in self._page.extrasamples)
        return not is_grey_or_rgb or (has_alpha and self._page.dtype == np.uint8)

    @property
    def lacks_codec(self) -> bool:
        """Whether `read` would need the package imagecodecs, and that is not installed."""
        try:
            import imagecodecs  # noqa: F401
        except ImportError:
            return (
                self._page.bitspersample not in _BUILT_IN_BITS
                or self._page.compression not in _BUILT_IN_COMPRESSIONS
                or self._page.predictor not in _BUILT_IN_PREDICTORS
            )
        return False

    def read(self) -> np.ndarray:
        """Return upright [channels, height, width], in which black is 0. An image of one bit has white at 255."""
        values = np.concatenate([self._channels_of(series) for series in self._series])
        is_inverted = self._page.photometric == PHOTOMETRIC.MINISWHITE
        if values.dtype == bool:
            is_white = ~values if is_inverted else values
            values = is_white * np.uint8(255)
        elif is_inverted and values.dtype.kind == "u":
            values = (2**self._page.bitspersample - 1) - values
        return _upright(values, self._orientation)

    def _channels_of(self, series: Any) -> np.ndarray:
        """Return one series as [channels, height, width], whatever other axes it has."""
        values = series.asarray()
        if "Y" in series.axes and "X" in series.axes:
            values = np.moveaxis(values, (series.axes.index("Y"), series.axes.index("X")), (-2, -1))
        return values.reshape(-1, self._page.imagelength, self._page.imagewidth)


@contextlib.contextmanager
def opened(file: Any, origin: str) -> Iterator[TiffImage]:
    """Open a path or a stream. A failure to read it, inside the block too, becomes an `InputError`."""
    try:
        with tifffile.TiffFile(file) as tiff:
            if not tiff.series:
                raise ValueError("it has no pages")
            yield TiffImage(list(tiff.series))
    except InputError:
        raise
    except Exception as error:  # tifffile and its codecs raise many kinds
        raise InputError(f"Cannot read the image {origin}: {error}. Replace or remove it.") from error


def _upright(values: np.ndarray, orientation: int) -> np.ndarray:
    if orientation >= min(QUARTER_TURNS):
        values = values.swapaxes(-1, -2)
    if orientation in _FLIPS_LEFT_RIGHT:
        values = values[..., ::-1]
    if orientation in _FLIPS_UP_DOWN:
        values = values[..., ::-1, :]
    return values
