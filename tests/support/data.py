"""Opening data as training does, and writing it as users have it."""

import numpy as np
from PIL import Image

from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import open_dataset


def open_source(source, **options):
    config = DataConfig(source=str(source), **options)
    return open_dataset(prepare(config), config)


def save_image(path, image, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(path, **options)
    return path


def idx_bytes(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.astype(np.uint8).tobytes()


def idx_files(arrays):
    """The contents of MNIST's four files, by name."""
    return {
        f"{prefix}-{role}-ubyte": idx_bytes(arrays[f"{letter}_{split}"])
        for split, prefix in (("train", "train"), ("test", "t10k"))
        for letter, role in (("x", "images-idx3"), ("y", "labels-idx1"))
    }


class Trap:
    """Makes a folder if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.mkdir, ()
