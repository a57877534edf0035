"""Opening data as training does, and writing it as users have it."""

import numpy as np
from PIL import Image

from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import open_dataset


def open_source(source, needs_labels=True, **options):
    config = DataConfig(source=str(source), **options)
    return open_dataset(prepare(config, needs_labels=needs_labels), config)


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


def pictures(count=30, first=0):
    """Grey 8 x 8 bytes, each different, with a bright row that tells its class, and the classes 0, 1 and 2."""
    labels = np.arange(count) % 3
    values = np.random.default_rng(first).integers(1, 90, (count, 8, 8), dtype=np.uint8)
    values[np.arange(count), labels] = 255
    return values, labels


def picture_arrays(change=lambda x: x, labels=lambda y: y):
    (x, y), (test_x, test_y) = pictures(), pictures(9, first=1)
    return {"x_train": change(x), "y_train": labels(y), "x_test": change(test_x), "y_test": labels(test_y)}


def save_arrays(path, arrays):
    np.savez(path, **arrays)
    return path


def save_tree(root, values, labels, suffix="png", save=save_image):
    for number, (image, label) in enumerate(zip(values, labels, strict=True)):
        (root / "abc"[label]).mkdir(parents=True, exist_ok=True)
        save(root / "abc"[label] / f"{number:03}.{suffix}", image)
    return root


def as_read(split):
    """The values that the network is fed, by class and then in order."""
    order = np.argsort(split.labels, kind="stable") if split.labels.ndim == 1 else slice(None)
    return (split.inputs / (255 if split.inputs.dtype == np.uint8 else 1))[order]
