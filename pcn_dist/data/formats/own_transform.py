"""Finds the transform with which a user's torch data set prepares its images, so that new images can be given it too.

torchvision's data sets keep it as `transform`, and most others follow them. One item is read to prove it: the transform
must be given a picture, and its result must be the item's input.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch.utils.data import ConcatDataset

from pcn_dist.data.formats import images
from pcn_dist.data.formats.python_objects import splits_of
from pcn_dist.data.formats.torch_datasets import Items, as_array, seeded
from pcn_dist.errors import InputError

# These steps only change an image's type, which the reading of new inputs does anyway.
_CONVERSIONS = ("ToTensor", "PILToTensor", "ToImage", "ToDtype", "ConvertImageDtype", "ToPureTensor")
# The data sets of these packages do nothing to an image but apply their transform.
_LIBRARIES = ("builtins", "torch", "torchvision")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclass(frozen=True)
class OwnTransform:
    """A data set's transform.

    Attributes:
        dataset: The data set that has it.
        mode: Pillow's mode of the pictures that it is given.
        takes_tensors: Whether it is given them as tensors of bytes, and not as Pillow images.
    """

    dataset: Any
    mode: str
    takes_tensors: bool

    def __str__(self) -> str:
        """Return how the transform prints, on one line and the same in every process."""
        return " ".join(_ADDRESS.sub("", repr(self.dataset.transform)).split())

    @property
    def only_converts(self) -> bool:
        """Whether it leaves the pixels as they are."""
        steps = getattr(self.dataset.transform, "transforms", [self.dataset.transform])
        return all(_package_of(step) == "torchvision" and type(step).__name__ in _CONVERSIONS for step in steps)

    def apply(self, image: str | Image.Image, name: str) -> np.ndarray:
        """Return what the data set would make of an image or its path. `name` stands for it in messages."""
        picture = self._load(image)
        try:
            with seeded(0):  # a random transform gives one fixed draw, as in the test split
                return as_array(self.dataset.transform(picture))
        except Exception as error:  # it is the user's own code
            raise InputError(f"The data set's transform fails on {name}: {error}") from error

    def _load(self, image: str | Image.Image) -> Any:
        """Return an image as the transform is used to it."""
        if isinstance(image, str):
            with images.opened(image) as opened:  # this also names a file that the loader fails on
                if callable(getattr(self.dataset, "loader", None)):
                    return self.dataset.loader(image)
                opened.load()
            image = opened
        picture = image.convert(self.mode)
        if self.takes_tensors:
            return torch.tensor(images.channels_first(picture))
        return picture


class Preparation(NamedTuple):
    """What is known of how a data set prepares its images."""

    transform: OwnTransform | None = None  # None unless it does more than convert them
    is_hidden: bool = False  # whether it may do something that cannot be repeated on another image

    @property
    def transform_text(self) -> str:
        """How the transform prints, or "" if there is none."""
        return str(self.transform or "")


def preparation_of(objects: Any, target_keys: Sequence[str]) -> Preparation:
    """Return how the test images are prepared, in what a `module:function` returns or a Python caller gives."""
    try:
        splits, _ = splits_of(objects, origin="")
        tested_on = next(splits[name] for name in ("test", "validation", "train") if name in splits)
        if isinstance(tested_on, tuple | list) or hasattr(tested_on, "__array__"):
            return Preparation()
        items = Items(tested_on, "", target_keys)
    except InputError:  # they are named arrays, or else reading them will say what is wrong
        return Preparation()

    nested = list(_nested_datasets(items.dataset))
    holder = next((dataset for dataset in nested if callable(getattr(dataset, "transform", None))), None)
    if holder is None:
        is_users_own = any(
            _package_of(dataset) not in _LIBRARIES or isinstance(dataset, ConcatDataset) for dataset in nested
        )
        # Floats from the user's own class have probably been scaled or standardised in its `__getitem__`.
        return Preparation(is_hidden=is_users_own and items.dtype.kind == "f")
    transform = _proven_transform(holder, items)
    if transform is None:
        return Preparation(is_hidden=True)
    if transform.only_converts:
        return Preparation()
    return Preparation(transform)


def _proven_transform(holder: Any, items: Items) -> OwnTransform | None:
    """Watch `holder`'s transform while one item is read. Return it, if it alone makes the input from a picture."""
    if "transform" not in getattr(holder, "__dict__", {}):  # a method or a property, which cannot be stood in for
        return None
    transform = holder.transform
    calls = []

    def watched(*arguments: Any, **keywords: Any) -> Any:
        result = transform(*arguments, **keywords)
        calls.append((arguments, result))
        return result

    vars(holder)["transform"] = watched
    try:
        (item_input,) = items[np.arange(1)]
    finally:
        vars(holder)["transform"] = transform
    if len(calls) != 1:
        return None
    arguments, result = calls[0]
    if len(arguments) != 1 or not isinstance(result, torch.Tensor | np.ndarray | Image.Image):
        return None
    if not np.array_equal(as_array(result), item_input):
        return None

    picture = arguments[0]
    if isinstance(picture, Image.Image):
        return OwnTransform(holder, picture.mode, takes_tensors=False)
    # Not a NumPy array, whose colours may be in OpenCV's order.
    if isinstance(picture, torch.Tensor) and picture.dtype == torch.uint8 and picture.shape[:-2] in ((1,), (3,)):
        return OwnTransform(holder, "L" if len(picture) == 1 else "RGB", takes_tensors=True)
    return None


def _nested_datasets(dataset: Any) -> Iterator[Any]:
    """Yield a data set, and then each that it wraps, as a `Subset` does."""
    while dataset is not None:
        yield dataset
        dataset = getattr(dataset, "dataset", None)


def _package_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]
