"""One image, from a file or from its bytes, as [channels, height, width] with its own values."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps

from pcn_dist.data.formats import tiff
from pcn_dist.errors import InputError

MAX_FILE_PIXELS = 64_000_000
MAX_SAMPLE_PIXELS = 1024 * 1024
QUARTER_TURNS = (5, 6, 7, 8)

# Pillow hands some other formats to outside programs.
_FORMATS = ["JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM"]
_LUMA = np.array([0.299, 0.587, 0.114])


class Packed(NamedTuple):
    """An image file's bytes, as a table holds them."""

    origin: str
    content: bytes

    def __str__(self) -> str:
        return self.origin


File = str | Packed


class Header(NamedTuple):
    channels: int
    size: tuple[int, int]  # upright
    dtype: np.dtype
    loss: str = ""  # what reading it leaves out


def read_header(file: File) -> Header:
    if _is_tiff(file):
        with tiff.opened(_stream(file), str(file)) as series:
            (channels, height, width), dtype, has_more = tiff.shape_of(series)
            _check_pixels(max(channels // 3, 1) * height * width, file)
            if tiff.is_picture(series):
                channels, dtype = 1 if series[0].keyframe.photometric < 2 else 3, np.dtype(np.uint8)
            return Header(channels, (height, width), dtype, "pages of another size than the first" * has_more)
    with opened(file) as image:
        is_turned = _orientation(image) in QUARTER_TURNS
        dtype = np.dtype(np.float32 if image.mode == "F" else np.uint16 if image.mode.startswith("I") else np.uint8)
        is_cut = image.format == "PNG" and dtype == np.uint8 and "16" in str(getattr(image, "tile", [[0]])[0][-1])
        loss = "frames after the first" if getattr(image, "is_animated", False) and image.format != "MPO" else ""
        loss = "the low byte of 16-bit colour (TIFF keeps it)" if is_cut else loss
        return Header(1 if is_grey(image) else 3, image.size if is_turned else image.size[::-1], dtype, loss)


def read_image(file: File) -> np.ndarray:
    values = _read_tiff(file) if _is_tiff(file) else None
    if values is None:
        with opened(file) as image:
            values = to_pixels(image)
    if values.dtype.kind == "c":
        raise InputError(f"{file} holds complex numbers, which are not supported.")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(f"{file} has a NaN or an infinite value.")
    return values


def to_pixels(image: Image.Image) -> np.ndarray:
    """Upright, in grey or RGB, with any transparency laid over white. Deep grey keeps its values."""
    image.load()
    if _orientation(image) not in (None, 1):
        image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.asarray(image)[None]
    mode = "L" if is_grey(image) else "RGB"
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode))).transpose(2, 0, 1)


def conform(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Bytes or float32 of [..., channels, height, width] in `shape`: grey to or from RGB, scaled and cropped."""
    channels, height, width = shape
    if images.shape[-3] == 3 and channels == 1:
        grey = np.einsum("...chw,c->...hw", images, _LUMA)[..., None, :, :]
        images = (np.rint(grey) if images.dtype == np.uint8 else grey).astype(images.dtype)
    if images.shape[-2:] != (height, width):
        planes = [Image.fromarray(plane) for plane in images.reshape(-1, *images.shape[-2:])]
        fitted = [np.asarray(ImageOps.fit(plane, (width, height), Image.Resampling.BILINEAR)) for plane in planes]
        images = np.array(fitted, images.dtype).reshape(*images.shape[:-2], height, width)
    return images if images.shape[-3] == channels else images.repeat(channels, axis=-3)


def check_size(size: tuple[int, ...], origin: str) -> None:
    if math.prod(size) > MAX_SAMPLE_PIXELS:
        raise InputError(
            f"{origin}: samples of {size[0]} x {size[1]} pixels pass the limit of {MAX_SAMPLE_PIXELS:,}. "
            "Set a smaller data.image_size."
        )


def is_grey(image: Image.Image) -> bool:
    return image.mode in ("1", "L", "LA", "F") or image.mode.startswith("I")


@contextlib.contextmanager
def opened(file: File) -> Iterator[Image.Image]:
    try:
        with Image.open(_stream(file), formats=_FORMATS) as image:
            _check_pixels(image.width * image.height, file)
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError:
        _check_pixels(math.inf, file)
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{file} is not an image, or is damaged. Replace or remove it.") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"Cannot read the image {file}: {error}. Replace or remove it.") from error


def _read_tiff(file: File) -> np.ndarray | None:
    """None leaves it to Pillow."""
    with tiff.opened(_stream(file), str(file)) as series:
        shape, dtype, _ = tiff.shape_of(series)
        _check_pixels(max(shape[0] // 3, 1) * shape[1] * shape[2], file)
        if tiff.is_picture(series):
            return None
        if not tiff.lacks_codec(series):
            return tiff.read(series)
    # Pillow has the usual codecs, and serves where it gives all of the values.
    with contextlib.suppress(InputError), opened(file) as image:
        pages = []
        for page in range(getattr(image, "n_frames", 1)):
            image.seek(page)
            pages += [own] if (own := to_pixels(image)).shape[1:] == shape[1:] else []
        values = np.concatenate(pages)
        if values.shape == shape and (values.dtype != np.uint8 or dtype == np.uint8):
            return values.astype(dtype)
    raise InputError(
        f"{file} is a valid TIFF, whose compression needs imagecodecs. Install the extra pcn-dist[tiff], "
        "or just: pip install imagecodecs"
    )


def _is_tiff(file: File) -> bool:
    if isinstance(file, Packed):
        return file.content.startswith(tiff.MAGIC)
    if not file.lower().endswith((".tif", ".tiff")):
        return False
    with contextlib.suppress(OSError), open(file, "rb") as stream:  # noqa: PTH123
        return stream.read(4) in tiff.MAGIC
    return False


def _stream(file: File) -> str | io.BytesIO:
    return io.BytesIO(file.content) if isinstance(file, Packed) else file


def _orientation(image: Image.Image) -> int | None:
    """Asking a file with no EXIF would take as long as decoding a small one."""
    has_tags = any(key in image.info for key in ("exif", "xmp", "XML:com.adobe.xmp", "Raw profile type exif"))
    return image.getexif().get(ExifTags.Base.Orientation) if has_tags or image.format == "TIFF" else None


def _check_pixels(count: float, file: File) -> None:
    if count > MAX_FILE_PIXELS:
        raise InputError(f"{file} has more than {MAX_FILE_PIXELS:,} pixels, the limit for an image.")


warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # our own limit is lower
