"""Random flips and shifts, applied to a whole batch of images at once."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pcn_dist.data.config import DataConfig


def augment(
    images: np.ndarray, config: DataConfig, rng: np.random.Generator, batch_size: int, shard: slice
) -> np.ndarray:
    """Return one rank's images, shifted and flipped as `data.shift` and `data.flip` ask.

    The choices are drawn for the whole batch, so a sample gets the same on any number of ranks.

    Args:
        images: [samples, ..., height, width]. They may be overwritten.
        config: The `data` section.
        rng: The batch's generator.
        batch_size: The number of samples over all ranks.
        shard: The rows of the batch that `images` are.
    """
    is_flipped = rng.random(batch_size)[shard] < 0.5
    tops, lefts = rng.integers(2 * config.shift + 1, size=(2, batch_size))[:, shard]
    if config.shift:
        images = _pad_and_crop(images, config.shift, tops, lefts)
    if config.flip:
        images[is_flipped] = images[is_flipped][..., ::-1]
    return images


def _pad_and_crop(images: np.ndarray, padding: int, tops: np.ndarray, lefts: np.ndarray) -> np.ndarray:
    """Surround each image with zeros, and crop it to its old size from its own top left corner."""
    pad_widths = [(0, 0)] * (images.ndim - 2) + [(padding, padding)] * 2
    padded = np.pad(images, pad_widths)
    crops = sliding_window_view(padded, images.shape[-2:], axis=(-2, -1))  # [samples, ..., top, left, height, width]
    crops = np.moveaxis(crops, (-4, -3), (1, 2))  # [samples, top, left, ..., height, width]
    return crops[np.arange(len(images)), tops, lefts]
