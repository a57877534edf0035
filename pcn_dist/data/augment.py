"""Flips and shifts of a whole batch."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pcn_dist.data.config import DataConfig


def augment(images: np.ndarray, config: DataConfig, random: np.random.Generator, size: int, own: slice) -> np.ndarray:
    """`images` are the rows `own` of a batch of `size`. Choices are drawn for all of it, so ranks agree."""
    is_flipped = random.random(size)[own] < 0.5
    tops, lefts = random.integers(2 * config.shift + 1, size=(2, size))[:, own]
    if config.shift:
        padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(config.shift, config.shift)] * 2)
        windows = sliding_window_view(padded, images.shape[-2:], axis=(-2, -1))
        images = np.moveaxis(windows, (-4, -3), (1, 2))[np.arange(len(images)), tops, lefts]
    if config.flip:
        images[is_flipped] = images[is_flipped][..., ::-1]
    return images
