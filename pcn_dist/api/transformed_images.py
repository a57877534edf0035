"""Gives new images the transform that a run's own torch data set gave its test images.

The transform is the user's code, so it is not stored with the run. The data set is made again to get it.
"""

import logging
from typing import Any

import numpy as np
from PIL import Image

from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.data.formats.own_transform import OwnTransform, preparation_of
from pcn_dist.data.sources import find_source
from pcn_dist.errors import InputError

log = logging.getLogger(__name__)


def transform_of_run(trained_on: Description, config: DataConfig, given: Any) -> OwnTransform:
    """Return the transform of the run's test split, or refuse if it cannot be had. `given` is a caller's own data."""
    problem = f"{config.source} no longer has one."
    transform = None
    try:
        source = find_source(config, given)
        if source.objects is not None:
            transform = preparation_of(source.objects(), config.target_column).transform
    except Exception as error:  # it is the user's own code
        problem = f"that data set cannot be made here: {error}"
    if transform is None:
        raise InputError(
            f"New images need the transform that the run's data set gave its test images, {trained_on.transform}, "
            f"but {problem} You can also apply the transform yourself, and give the tensors."
        )
    if str(transform) != trained_on.transform:
        log.warning(f"The data set's transform was {trained_on.transform} in training, and is now {transform}.")
    return transform


def as_picture(pixels: np.ndarray) -> Image.Image:
    """Return bytes of [channels, height, width] as a Pillow image."""
    if len(pixels) == 1:
        return Image.fromarray(pixels[0])
    return Image.fromarray(pixels.transpose(1, 2, 0))
