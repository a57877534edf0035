"""Images laid out as one picture."""

import io

import numpy as np
from PIL import Image

_TILE_PIXELS = 96
_GAP = 4


def grid_png(images: np.ndarray, is_pixels: bool = True) -> bytes:
    """A PNG of [rows, columns, channels, height, width]. Values that are not pixels are stretched to 0..1."""
    images = np.nan_to_num(images)
    if not is_pixels:
        images = (images - images.min()) / max(np.ptp(images), 1e-12)
    if images.shape[2] != 3:
        images = images.mean(2, keepdims=True).repeat(3, axis=2)
    zoom = max(_TILE_PIXELS // max(images.shape[-2:]), 1)
    tiles = np.rint(images.clip(0, 1) * 255).astype(np.uint8).repeat(zoom, axis=3).repeat(zoom, axis=4)
    tiles = np.pad(tiles, [(0, 0)] * 3 + [(_GAP // 2, _GAP // 2)] * 2, constant_values=255)
    rows, columns, _, height, width = tiles.shape
    file = io.BytesIO()
    Image.fromarray(tiles.transpose(0, 3, 1, 4, 2).reshape(rows * height, columns * width, 3)).save(file, "PNG")
    return file.getvalue()
