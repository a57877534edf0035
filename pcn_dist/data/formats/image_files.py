"""A split's image files, seen as an array that decodes each one when it is asked for.

A "deep" image has more than 8 bits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from pcn_dist.data.formats import images
from pcn_dist.data.formats.images import ImageFile
from pcn_dist.errors import InputError

GREY_OR_RGB = {1, 3}  # the numbers of channels that can be converted into each other
_UNIT_RANGE_LIMIT = 2  # floats up to this are taken to have white at 1


@dataclass(frozen=True)
class ImageForm:
    """What every image of a data set is brought to."""

    shape: tuple[int, ...]  # [channels, height, width]
    is_8_bit: bool  # whether a deep image is rescaled to the 0..255 of the others

    def read(self, file: ImageFile) -> np.ndarray:
        """Return a file's pixels in this form, as bytes or float32."""
        return images.conform(self._in_common_depth(images.read_image(file), file), self.shape)

    def read_whole(self, file: ImageFile) -> Image.Image | np.ndarray:
        """Return a file at its own size, for `Crops`. A photo stays a Pillow image, which saves two copies."""
        image = images.read_picture(file)
        if isinstance(image, Image.Image):
            return image
        return self._in_common_depth(image, file)

    def check_channels(self, channels: int, name: object) -> None:
        """Refuse the file of this name, unless its channels can be brought to this form's."""
        if channels != self.shape[0] and {channels, self.shape[0]} != GREY_OR_RGB:
            raise InputError(f"{name} has {channels} channels or pages, but the other images have {self.shape[0]}.")

    def _in_common_depth(self, pixels: np.ndarray, file: ImageFile) -> np.ndarray:
        """Check the channels, and return bytes as they are. A deep image becomes float32, in 0..255 if `is_8_bit`."""
        self.check_channels(len(pixels), file)
        if pixels.dtype == np.uint8:
            return pixels
        if self.is_8_bit:
            pixels = pixels * (255 / _white_of(pixels))
        return pixels.astype(np.float32)


@dataclass(frozen=True)
class ImageFiles:
    """The readable images of one split.

    Attributes:
        files: All of the split's files. They need only be indexed by slices.
        kept: Which of the files each row of the array is. The others are corrupt.
        form: What the images are brought to.
        dtype: uint8 if all of the images are, and else float32.
        checksums: Of each row's file, if the files were read through.
    """

    files: Sequence[ImageFile]
    kept: np.ndarray
    form: ImageForm
    dtype: np.dtype
    checksums: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.kept), *self.form.shape

    def file_at(self, row: int) -> ImageFile:
        """Return the file of one row."""
        number = self.kept[row]
        return self.files[number : number + 1][0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        """Decode the images at an array of row numbers."""
        return np.stack([self.form.read(self.file_at(row)) for row in rows]).astype(self.dtype, copy=False)


def _white_of(pixels: np.ndarray) -> int:
    """Guess the value of white in a deep image."""
    if pixels.dtype.kind == "u" and pixels.itemsize == 2:
        return 65535
    if pixels.dtype.kind == "f" and pixels.max() <= _UNIT_RANGE_LIMIT:
        return 1
    return 255
