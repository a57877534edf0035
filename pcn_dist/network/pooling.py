"""Pooling of images over square windows that do not overlap, with its backward pass in closed form.

Windows may hang over the edge. Such a window counts only the pixels that it covers.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.inference.nodes import Shape


def pooled_size(size: Sequence[int], pool: int) -> Shape:
    """Return an image's height and width after pooling. No pixel is dropped, and no side reaches zero."""
    return tuple(math.ceil(side / pool) for side in size)


def repeat_pixels(images: Tensor, pool: int, size: Sequence[int]) -> Tensor:
    """Fill each window of an image of `size` with the one pixel that `images` has for it."""
    height, width = size
    return F.interpolate(images, scale_factor=pool)[:, :, :height, :width]


def window_sums(images: Tensor, pool: int) -> Tensor:
    """Return the sum of each window. This is the transpose of `repeat_pixels`."""
    return F.avg_pool2d(images, pool, ceil_mode=True, divisor_override=1)


def max_pool(images: Tensor, pool: int) -> tuple[Tensor, Tensor]:
    """Return the maximum of each window, and the index of the pixel that won."""
    return F.max_pool2d(images, pool, ceil_mode=True, return_indices=True)


def take_winners(images: Tensor, winners: Tensor) -> Tensor:
    """Return the pixel of each window that won an earlier `max_pool`, whether or not it is still the largest."""
    # As [samples, pixels, channels], images whose channels lie last need no copy, and the result has that layout too.
    pixels = images.flatten(2).mT
    taken = pixels.gather(1, winners.flatten(2).mT)
    return taken.mT.unflatten(2, winners.shape[2:])


def max_pool_backward(gradient: Tensor, winners: Tensor, pool: int, like: Tensor) -> Tensor:
    """Route each window's gradient to the pixel that won it. Of `like`, the pooling's input, only the shape is read."""
    return torch.ops.aten.max_pool2d_with_indices_backward(
        gradient,
        like.to(gradient.dtype),
        kernel_size=[pool, pool],
        stride=[pool, pool],
        padding=[0, 0],
        dilation=[1, 1],
        ceil_mode=True,
        indices=winners,
    )


def smooth_max_pool(images: Tensor, pool: int, temperature: float) -> tuple[Tensor, Tensor]:
    """Return `T log mean exp(x / T)` over each window, and each pixel's share of its window's gradient.

    The result lies between the window's mean and its maximum, and tends to the maximum as the temperature T falls.
    The shares are a softmax, and so do not jump when another pixel takes the lead.
    """
    size = images.shape[2:]
    largest = F.max_pool2d(images, pool, ceil_mode=True)  # taken out first, so that exp cannot overflow
    powers = (images - repeat_pixels(largest, pool, size)).div_(temperature).exp_()
    pooled = largest.add(F.avg_pool2d(powers, pool, ceil_mode=True).log(), alpha=temperature)
    shares = powers / repeat_pixels(window_sums(powers, pool), pool, size)
    return pooled, shares


def smooth_max_pool_backward(gradient: Tensor, shares: Tensor, pool: int) -> Tensor:
    """Divide each window's gradient among its pixels by their shares."""
    return (repeat_pixels(gradient, pool, shares.shape[2:]) * shares).to(gradient.dtype)
