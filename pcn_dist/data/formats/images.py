"""Image files of any common mode, as 8-bit [channels, height, width] arrays."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from pcn_dist.errors import InputError

MAX_FILE_PIXELS = 64_000_000
MAX_SAMPLE_PIXELS = 1024 * 1024

SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm"}
# Pillow hands some other formats to outside programs.
_FORMATS = ["PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM"]
_QUARTER_TURNS = (5, 6, 7, 8)
_LUMA = np.array([0.299, 0.587, 0.114])


def read_header(path: Path) -> tuple[int, tuple[int, int]]:
    """The channels and upright size of an image."""
    with _opened(path) as image:
        # A PNG would decode its pixels to look for EXIF that the header did not hold.
        has_exif = image.format != "PNG" or "exif" in image.info
        is_turned = has_exif and image.getexif().get(ExifTags.Base.Orientation) in _QUARTER_TURNS
        return (1 if _is_grey(image) else 3), image.size if is_turned else image.size[::-1]


def read_image(path: Path) -> np.ndarray:
    with _opened(path) as image:
        return to_pixels(image)


def to_pixels(image: Image.Image) -> np.ndarray:
    """Upright, in grey or RGB, with any transparency laid over white."""
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        values = np.asarray(image, dtype=np.float64)
        white = 65535 if image.mode != "F" else 1 if values.max() <= 1 else 255
        return np.rint(values * (255 / white)).clip(0, 255).astype(np.uint8)[None]
    mode = "L" if _is_grey(image) else "RGB"
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.atleast_3d(np.asarray(image.convert(mode))).transpose(2, 0, 1)


def conform(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[..., channels, height, width] brought to `shape`: grey to or from RGB, scaled and centre-cropped."""
    channels, height, width = shape
    if images.shape[-3] == 3 and channels == 1:
        grey = np.einsum("...chw,c->...hw", images, _LUMA)[..., None, :, :]
        images = (np.rint(grey) if images.dtype == np.uint8 else grey).astype(images.dtype)
    if images.shape[-2:] != (height, width):
        planes = [Image.fromarray(plane) for plane in images.reshape(-1, *images.shape[-2:])]
        fitted = [np.asarray(ImageOps.fit(plane, (width, height), Image.Resampling.BILINEAR)) for plane in planes]
        images = np.stack(fitted).reshape(*images.shape[:-2], height, width)
    return images if images.shape[-3] == channels else images.repeat(channels, axis=-3)


def check_size(size: tuple[int, ...], origin: str) -> None:
    if size[0] * size[1] > MAX_SAMPLE_PIXELS:
        raise InputError(
            f"{origin}: samples of {size[0]} x {size[1]} pixels pass the limit of {MAX_SAMPLE_PIXELS:,}. "
            "Set a smaller data.image_size."
        )


def _is_grey(image: Image.Image) -> bool:
    return image.mode in ("1", "L", "LA", "F") or image.mode.startswith("I")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    # Our own limit is lower than the one that Pillow warns of.
    warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
    try:
        with Image.open(path, formats=_FORMATS) as image:
            if image.width * image.height > MAX_FILE_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} has more than {MAX_FILE_PIXELS:,} pixels, the limit for an image.") from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{path} is not an image, or is damaged. Replace or remove it.") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"Cannot read the image {path}: {error}. Replace or remove it.") from error
