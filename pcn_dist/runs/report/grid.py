"""Lays out many images as one picture."""

import io

import numpy as np
from PIL import Image

_TILE_PIXELS = 96  # small images are enlarged by a whole factor, up to this size
_GAP_PIXELS = 4
_WHITE = 255


def grid_png(images: np.ndarray, is_pixels: bool = True) -> bytes:
    """Return a PNG that shows a grid of images. Those that do not have three channels are shown in grey.

    Args:
        images: An array of [rows, columns, channels, height, width].
        is_pixels: Whether 0 is black and 1 is white. If not, the values are stretched to that range.
    """
    images = np.nan_to_num(images)
    if not is_pixels:
        images = (images - images.min()) / max(np.ptp(images), 1e-12)
    if images.shape[2] != 3:
        images = images.mean(axis=2, keepdims=True).repeat(3, axis=2)

    tiles = np.rint(images.clip(0, 1) * _WHITE).astype(np.uint8)
    zoom = max(_TILE_PIXELS // max(images.shape[-2:]), 1)
    tiles = tiles.repeat(zoom, axis=3).repeat(zoom, axis=4)
    margins = (_GAP_PIXELS // 2, _GAP_PIXELS // 2)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (0, 0), margins, margins], constant_values=_WHITE)

    rows, columns, channels, height, width = tiles.shape
    picture = tiles.transpose(0, 3, 1, 4, 2).reshape(rows * height, columns * width, channels)
    file = io.BytesIO()
    Image.fromarray(picture).save(file, "PNG")
    return file.getvalue()
