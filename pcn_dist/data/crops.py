"""Crops images of any size to the one size that a network takes, as `data.crop` and the keys after it ask.

An image is a Pillow image, or an array of [..., channels, height, width] whose values are bytes or float32. Either way
Pillow resamples it, so the pixels are those of torchvision's and timm's own pipelines.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image

from pcn_dist.data.config import DataConfig
from pcn_dist.data.formats import images

# The bounds of a random crop's share of the image's area, and of its width over its height, as for ImageNet.
_AREA_SHARES = [0.08, 1.0]
_ASPECT_RATIOS = [3 / 4, 4 / 3]
_FLOAT_SLACK = 1e-9  # or 384 / (384 / 450) would be rounded down to 449


class Crops:
    """Makes the crops of one run. Each is an array of [..., channels, height, width], of the image's own type."""

    def __init__(self, config: DataConfig, shape: tuple[int, ...]) -> None:
        """`shape` is that of a crop: [channels, height, width]."""
        from torchvision import transforms  # it takes a second to import, and most runs never crop

        self.shape = shape
        self._config = config
        self._size = list(shape[1:])
        self._resized_size = [math.floor(side / config.centre_share + _FLOAT_SLACK) for side in self._size]
        self._interpolation = transforms.InterpolationMode(config.interpolation)
        self._functional = transforms.functional
        self._draw_box = transforms.RandomResizedCrop.get_params

    def for_testing(self, image: Image.Image | np.ndarray) -> np.ndarray:
        """Resize an image, and return its centre."""
        return self._apply(self._centre, image)

    def for_training(self, image: Image.Image | np.ndarray, seed: int) -> np.ndarray:
        """Return the crop that an image is trained on. If that is random, `seed` decides it."""
        if self._config.crop != "random-resized":
            return self.for_testing(image)
        # Only the size of this tensor is read.
        sides = image.shape[-2:] if isinstance(image, np.ndarray) else (image.height, image.width)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            box = self._draw_box(torch.empty(0, *sides), _AREA_SHARES, _ASPECT_RATIOS)
        return self._apply(
            lambda part: self._functional.resized_crop(part, *box, self._size, self._interpolation), image
        )

    def _centre(self, image: Image.Image) -> Image.Image:
        resized = self._functional.resize(image, self._size_before_crop(image), self._interpolation)
        if self._config.crop_rounding == "nearest":
            return self._functional.center_crop(resized, self._size)
        height, width = self._size
        top = (resized.height - height) // 2
        left = (resized.width - width) // 2
        return self._functional.crop(resized, top, left, height, width)

    def _size_before_crop(self, image: Image.Image) -> list[int]:
        """Return the size to resize an image to, as torchvision takes it: [height, width], or [its shorter side]."""
        height, width = self._resized_size
        if self._config.resize == "stretch":
            return [height, width]
        if height == width:
            return [height]
        shrinkage = min(image.height / height, image.width / width)
        return [round(image.height / shrinkage), round(image.width / shrinkage)]

    def _apply(self, crop: Callable[[Image.Image], Image.Image], image: Image.Image | np.ndarray) -> np.ndarray:
        """Return what `crop` makes of an image, converted between grey and RGB if need be."""
        if isinstance(image, np.ndarray) and image.dtype == np.uint8 and image.shape[:-2] == (3,):
            image = Image.fromarray(image.transpose(1, 2, 0))  # faster than plane by plane, and the same
        if isinstance(image, Image.Image):
            pixels = images.channels_first(crop(image))
        else:
            planes = [crop(Image.fromarray(plane)) for plane in image.reshape(-1, *image.shape[-2:])]
            pixels = np.stack([np.asarray(plane) for plane in planes]).reshape(*image.shape[:-2], *self._size)
        return images.conform(pixels, self.shape)
