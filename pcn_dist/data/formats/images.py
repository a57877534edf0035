"""Reads one image, from a file or from its bytes, as [channels, height, width] with its values unscaled.

tifffile reads TIFF, which may have any depth and number of channels. Pillow reads all else. An image is "upright" once
it has been turned as its EXIF orientation says.
"""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps

from pcn_dist.data.formats import tiff
from pcn_dist.errors import InputError

MAX_FILE_PIXELS = 64_000_000
MAX_SAMPLE_PIXELS = 1024 * 1024
QUARTER_TURNS = tiff.QUARTER_TURNS  # EXIF has TIFF's orientations

# Pillow hands some other formats to outside programs.
_FORMATS = ["JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM"]
# The keys of `Image.info` under which an orientation may stand.
_METADATA_KEYS = ("exif", "xmp", "XML:com.adobe.xmp", "Raw profile type exif")
_JPEG_MAGIC = b"\xff\xd8\xff"
_LUMA = np.array([0.299, 0.587, 0.114])  # the shares of red, green and blue in grey

warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # our own limit is lower


class ImageBytes(NamedTuple):
    """An image file's bytes, as a table holds them."""

    origin: str  # names the image in messages
    content: bytes

    def __str__(self) -> str:
        return self.origin


ImageFile = str | ImageBytes  # a path, or a file's content


class Header(NamedTuple):
    """What `read_image` would return, as far as that can be told without decoding."""

    channels: int
    size: tuple[int, int]  # the upright height and width
    dtype: np.dtype
    left_out: str = ""  # what the file has and the array lacks, in words for a warning


def read_header(file: ImageFile) -> Header:
    """Describe an image without decoding its pixels."""
    if _is_tiff(file):
        return _read_tiff_header(file)
    with opened(file) as image:
        width, height = image.size
        left_out = _left_out_by_pillow(image)  # first, since asking a PNG for its orientation may load it
        is_turned = _orientation(image) in QUARTER_TURNS
        return Header(
            channels=1 if is_grey(image) else 3,
            size=(width, height) if is_turned else (height, width),
            dtype=_dtype_of(image),
            left_out=left_out,
        )


def read_image(file: ImageFile) -> np.ndarray:
    """Return an image as upright [channels, height, width]. Its values must be real and finite."""
    pixels = _read_tiff(file) if _is_tiff(file) else None
    if pixels is None:
        with opened(file) as image:
            pixels = to_pixels(image)
    if pixels.dtype.kind == "c":
        raise InputError(f"{file} holds complex numbers, which are not supported.")
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise InputError(f"{file} has a NaN or an infinite value.")
    return pixels


def read_picture(file: ImageFile) -> Image.Image | np.ndarray:
    """Return an 8-bit image as an upright Pillow image in grey or RGB. Others, and TIFFs, become arrays."""
    if not _is_tiff(file):
        with opened(file) as image:
            if not _is_deep_grey(image):
                return _upright(image)
    return read_image(file)


def read_bytes(file: ImageFile) -> ImageBytes:
    """Return a file's content, still encoded."""
    if isinstance(file, ImageBytes):
        return file
    try:
        return ImageBytes(file, Path(file).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the image {file}: {error.strerror}. Replace or remove it.") from error


def check_pixels(file: ImageBytes) -> None:
    """Raise the `InputError` that `read_image` would, if any. For a JPEG this takes less time."""
    if not file.content.startswith(_JPEG_MAGIC):
        read_image(file)
        return
    with opened(file) as image:
        image.draft(None, (1, 1))  # all of its data is still read, but it is decoded at an eighth of its size
        _upright(image)


def to_pixels(image: Image.Image) -> np.ndarray:
    """Return a Pillow image as upright [channels, height, width], in grey or RGB.

    Any transparency is laid over white. Grey of more than 8 bits keeps its values.
    """
    return channels_first(_upright(image))


def channels_first(image: Image.Image) -> np.ndarray:
    """Return the values of a Pillow image as [channels, height, width], just as they are."""
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def _upright(image: Image.Image) -> Image.Image:
    """Load an image, and return it upright, opaque, and in grey or RGB."""
    image.load()
    if _orientation(image) not in (None, tiff.UPRIGHT):
        image = ImageOps.exif_transpose(image)
    if _is_deep_grey(image):
        return image
    mode = "L" if is_grey(image) else "RGB"
    if image.has_transparency_data:
        background = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(background, image.convert("RGBA"))
    if image.mode != mode:
        image = image.convert(mode)
    return image


def conform(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Bring uint8 or float32 images of [..., channels, height, width] to a `shape` of those last three axes.

    Grey is converted to or from RGB. Another size is scaled to cover the new one, and cropped at the centre.
    """
    channels, height, width = shape
    if images.shape[-3] == 3 and channels == 1:
        grey = np.einsum("...chw,c->...hw", images, _LUMA)[..., None, :, :]
        if images.dtype == np.uint8:
            grey = np.rint(grey)
        images = grey.astype(images.dtype)
    if images.shape[-2:] != (height, width):
        planes = [Image.fromarray(plane) for plane in images.reshape(-1, *images.shape[-2:])]
        fitted = [np.asarray(ImageOps.fit(plane, (width, height), Image.Resampling.BILINEAR)) for plane in planes]
        images = np.array(fitted, images.dtype).reshape(*images.shape[:-2], height, width)
    if images.shape[-3] != channels:
        images = images.repeat(channels, axis=-3)
    return images


def check_size(size: tuple[int, ...], origin: str) -> None:
    """Raise an `InputError` if samples of this height and width would be too large."""
    if math.prod(size) > MAX_SAMPLE_PIXELS:
        raise InputError(
            f"{origin}: samples of {size[0]} x {size[1]} pixels pass the limit of {MAX_SAMPLE_PIXELS:,}. "
            "Set a smaller data.image_size."
        )


def is_grey(image: Image.Image) -> bool:
    """Whether a Pillow image has one channel, not counting transparency."""
    return image.mode in ("1", "L", "LA") or _is_deep_grey(image)


@contextlib.contextmanager
def opened(file: ImageFile) -> Iterator[Image.Image]:
    """Open an image with Pillow. A failure to read it, inside the block too, becomes an `InputError`."""
    try:
        with Image.open(_path_or_stream(file), formats=_FORMATS) as image:
            if image.width * image.height > MAX_FILE_PIXELS:
                raise _too_many_pixels(file)
            yield image
    except InputError:  # is a ValueError, but needs no wrapping
        raise
    except Image.DecompressionBombError as error:
        raise _too_many_pixels(file) from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{file} is not an image, or is damaged. Replace or remove it.") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"Cannot read the image {file}: {error}. Replace or remove it.") from error


def _is_deep_grey(image: Image.Image) -> bool:
    return image.mode == "F" or image.mode.startswith("I")


def _dtype_of(image: Image.Image) -> np.dtype:
    if image.mode == "F":
        return np.dtype(np.float32)
    if image.mode.startswith("I"):
        return np.dtype(np.uint16)
    return np.dtype(np.uint8)


def _left_out_by_pillow(image: Image.Image) -> str:
    """Say what of the file `to_pixels` drops, or return "". The image must not be loaded yet."""
    if image.format == "PNG" and not _is_deep_grey(image):
        stored_mode = getattr(image, "tile", [[0]])[0][-1]  # such as "RGB;16B"
        if "16" in str(stored_mode):
            return "the low byte of 16-bit colour (TIFF keeps it)"
    # MPO is a camera's JPEG, whose other frames are previews.
    if getattr(image, "is_animated", False) and image.format != "MPO":
        return "frames after the first"
    return ""


def _orientation(image: Image.Image) -> int | None:
    """Return the EXIF orientation, if there is one."""
    # Asking a file with no EXIF would take as long as decoding a small one.
    if image.format == "TIFF" or any(key in image.info for key in _METADATA_KEYS):
        return image.getexif().get(ExifTags.Base.Orientation)
    return None


def _is_tiff(file: ImageFile) -> bool:
    """Whether the content begins as a TIFF does. A path is only looked into if its suffix says so too."""
    if isinstance(file, ImageBytes):
        return file.content.startswith(tiff.MAGIC)
    if not file.lower().endswith((".tif", ".tiff")):
        return False
    try:
        with open(file, "rb") as stream:  # noqa: PTH123
            return stream.read(4) in tiff.MAGIC
    except OSError:  # `opened` will report it
        return False


@contextlib.contextmanager
def _opened_tiff(file: ImageFile) -> Iterator[tiff.TiffImage]:
    """Open a TIFF that is within the limit on pixels. Every three of its channels count as one RGB image."""
    with tiff.opened(_path_or_stream(file), str(file)) as image:
        channels, height, width = image.shape
        if max(channels // 3, 1) * height * width > MAX_FILE_PIXELS:
            raise _too_many_pixels(file)
        yield image


def _read_tiff_header(file: ImageFile) -> Header:
    with _opened_tiff(file) as image:
        channels, height, width = image.shape
        dtype = image.dtype
        if image.needs_colour_conversion:
            channels = 1 if image.is_grey else 3
            dtype = np.dtype(np.uint8)
        left_out = "pages of another size than the first" if image.has_unlike_pages else ""
        return Header(channels, (height, width), dtype, left_out)


def _read_tiff(file: ImageFile) -> np.ndarray | None:
    """Return a TIFF's values, or None if its colours need converting, which `to_pixels` does."""
    with _opened_tiff(file) as image:
        if image.needs_colour_conversion:
            return None
        if not image.lacks_codec:
            return image.read()
        shape = image.shape
        dtype = image.dtype

    # Pillow has the usual codecs, and serves where it gives all of the values.
    with contextlib.suppress(InputError):
        pixels = _read_pages_with_pillow(file, size=shape[1:])
        has_lost_depth = pixels.dtype == np.uint8 and dtype != np.uint8
        if pixels.shape == shape and not has_lost_depth:
            return pixels.astype(dtype)
    raise InputError(
        f"{file} is a valid TIFF, whose compression needs imagecodecs. Install it with: pip install imagecodecs"
    )


def _read_pages_with_pillow(file: ImageFile, size: tuple[int, ...]) -> np.ndarray:
    """Return the pages that have this height and width, joined along their channels."""
    with opened(file) as image:
        pages = []
        for number in range(getattr(image, "n_frames", 1)):
            image.seek(number)
            page = to_pixels(image)
            if page.shape[1:] == size:
                pages.append(page)
        return np.concatenate(pages)


def _path_or_stream(file: ImageFile) -> str | io.BytesIO:
    return io.BytesIO(file.content) if isinstance(file, ImageBytes) else file


def _too_many_pixels(file: ImageFile) -> InputError:
    return InputError(f"{file} has more than {MAX_FILE_PIXELS:,} pixels, the limit for an image.")
