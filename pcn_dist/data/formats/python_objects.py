"""Data from Python: what a `module:function` returns, or a caller gives. That is arrays or torch data sets."""

import contextlib
import random
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset

from pcn_dist.data.decoding import decode
from pcn_dist.data.formats import names
from pcn_dist.data.formats.images import to_pixels
from pcn_dist.data.formats.named_arrays import from_named_arrays
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit
from pcn_dist.errors import InputError

_LOOKED_AT = 8
_DRAWS = 3


def as_array(value: Any) -> np.ndarray:
    if isinstance(value, Image.Image):
        return to_pixels(value)
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    return np.asarray(value)


class Items:
    """A data set of (input, label) pairs, of dicts, or of inputs alone."""

    def __init__(self, dataset: Any, origin: str, target_keys: Sequence[str] = ()) -> None:
        self.dataset, self.origin, self.keys, self.unused = dataset, origin, list[Any](), list[Any]()
        with _seeded_apart():
            first = self._item(0, 0)
        if isinstance(first, Mapping):
            inputs = [key for key in first if names.role_of(str(key)) == "inputs"] or list(first) * (len(first) == 1)
            labels = list(target_keys) or [key for key in first if names.role_of(str(key)) == "labels"]
            labels = [key for key in labels if key in ("label", "target")] or labels
            if not inputs or len(labels) > 1 or not set(labels) <= set(first):
                raise InputError(
                    f"{origin} has items with the keys {', '.join(map(str, first))}. They need one such as image or x, "
                    "and at most one such as label or y, which data.target_column can name."
                )
            self.keys = [min(inputs, key=lambda key: len(str(key))), *labels]
            self.unused = [key for key in first if key not in self.keys]
        elif isinstance(first, tuple) or (isinstance(first, list) and np.ndim(first[0]) > 0 and len(first) <= 2):
            self.keys, self.unused = [0, 1][: len(first)], [f"entry {n}" for n in range(2, len(first))]
        sample = self._parts(first)[0]
        self.shape, self.dtype = (len(dataset), *sample.shape), sample.dtype
        if self.dtype.kind not in "buif":
            raise InputError(f"{origin} must hold real numbers or images, not {self.dtype}.")

    def fetch(
        self, rows: Sequence[int] | np.ndarray, seeds: Sequence[int] | np.ndarray
    ) -> tuple[np.ndarray, list[Any]]:
        """The inputs and the labels. Python's, NumPy's and torch's generators are seeded anew for each."""
        inputs, labels = np.empty((len(rows), *self.shape[1:]), self.dtype), []
        with _seeded_apart():
            for place, (row, seed) in enumerate(zip(rows, seeds, strict=True)):
                sample, *label = self._parts(self._item(int(row), int(seed)))
                if sample.shape != self.shape[1:] or not np.can_cast(sample.dtype, self.dtype, "same_kind"):
                    raise InputError(
                        f"{self.origin}: sample {row} is {sample.dtype} of the shape {sample.shape}, "
                        f"not {self.dtype} of {self.shape[1:]}."
                    )
                inputs[place] = sample
                labels += label
        return inputs, labels

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """One fixed draw of each."""
        return self.fetch(rows, rows)[0]

    def listed_labels(self) -> np.ndarray | None:
        """As torchvision's sets have them, which spares reading every input. They must agree with some items."""
        listed = getattr(self.dataset, "targets", None)
        if listed is None or len(self.keys) < 2 or getattr(self.dataset, "target_transform", None) is not None:
            return None
        listed, rows = as_array(listed), self._spread()
        agrees = listed.shape[:1] == self.shape[:1] and np.array_equal(listed[rows], self.fetch(rows, rows)[1])
        return listed if agrees else None

    def draws(self, seeds: Sequence[int]) -> list[tuple[np.ndarray, list[Any]]]:
        """A few items from all over the set, once for each seed."""
        return [self.fetch(self._spread(), self._spread() + seed * self.shape[0]) for seed in seeds]

    def class_names(self) -> list[str] | None:
        dataset = self.dataset
        while not hasattr(dataset, "classes") and hasattr(dataset, "dataset"):  # a Subset
            dataset = dataset.dataset
        features = getattr(dataset, "features", None)  # Hugging Face
        feature = features.get(self.keys[-1]) if isinstance(features, Mapping) and self.keys else None
        found = getattr(feature, "names", None) or getattr(dataset, "classes", None)
        is_renumbered = getattr(dataset, "target_transform", None) is not None
        return (
            [str(name) for name in found]
            if isinstance(found, list | tuple | np.ndarray) and not is_renumbered
            else None
        )

    def _spread(self) -> np.ndarray:
        return np.unique(np.linspace(0, self.shape[0] - 1, _LOOKED_AT).astype(int))

    def _item(self, row: int, seed: int) -> Any:
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        return self.dataset[row]

    def _parts(self, item: Any) -> list[np.ndarray]:
        return [as_array(item[key]) for key in self.keys] or [as_array(item)]


def read(result: Any, reading: Reading) -> SourceData:
    origin, config = reading.config.source, reading.config
    if isinstance(result, Mapping) and not any(map(_is_split, result.values())):
        arrays = {str(name): value for name, value in result.items()}
        return from_named_arrays(list(arrays), lambda name: as_array(arrays[name]), origin, reading)
    parts, rest = splits_of(result, origin)
    reading.leave_out(rest, f"of {origin}")
    sets = {
        name: Items(part, f"{origin}: the {name} split", config.target_column)
        for name, part in parts.items()
        if _is_dataset(part)
    }
    is_streamed = _should_stream(sets, reading)
    splits = {}
    for name, part in parts.items():
        if name in sets:
            splits[name] = _decoded(sets[name], name, reading, keeps_inputs=name != "train" or not is_streamed)
        else:
            inputs, *labels = part if isinstance(part, tuple | list) else [part]
            own = as_array(labels[0]) if labels and labels[0] is not None else None
            splits[name] = SourceSplit(f"{origin}: the {name} split", as_array(inputs), own)
    return SourceData(splits, names=sets["train"].class_names() if "train" in sets else None, is_streamed=is_streamed)


def splits_of(result: Any, origin: str) -> tuple[dict[str, Any], list[Any]]:
    """Each split is a data set, an array of inputs, or (inputs, labels). Also what is no split."""
    result, rest = without_loaders(result), list[Any]()
    if isinstance(result, Mapping):
        keys, rest = names.by_split(((str(key), key) for key in result), origin)
        parts = {split: result[key] for split, key in keys.items()}
    elif not isinstance(result, tuple | list) or not 2 <= len(result) <= 4:
        parts = {"train": result}
    elif len(result) == 4:  # in the order of the .npz names
        parts = {"train": tuple(result[:2]), "test": tuple(result[2:])}
    elif all(map(_is_split, result)):
        parts = dict(
            zip(("train", "validation", "test") if len(result) == 3 else ("train", "test"), result, strict=True)
        )
    else:
        parts = {"train": tuple(result)} if len(result) == 2 else {}
    if any(isinstance(part, IterableDataset) for part in parts.values()):
        raise InputError(
            f"{origin} is an IterableDataset. Shuffling and resuming need one with __getitem__ and __len__."
        )
    if "train" not in parts or not all(_is_split(part) or _is_array(part) for part in parts.values()):
        raise InputError(
            f"{origin} must give a dict of x_train, y_train, x_test and y_test, or (train, test), where each "
            "is (inputs, labels) or a data set."
        )
    return parts, rest


def without_loaders(result: Any) -> Any:
    if isinstance(result, DataLoader):
        return result.dataset
    if type(result) is dict:
        return {key: without_loaders(value) for key, value in result.items()}
    return type(result)(map(without_loaders, result)) if type(result) in (tuple, list) and len(result) <= 4 else result


def some_items(result: Any) -> list[Any]:
    """Enough of each data set to notice that it has changed. Only the labels of one that is never the same twice."""
    found = []
    with contextlib.suppress(InputError):  # reading it will say what is wrong
        for part in filter(_is_dataset, splits_of(result, "")[0].values()):
            (first, labels), (second, _) = Items(part, "").draws([0, 0])
            found.append((len(part), labels, first if np.array_equal(first, second) else None))
    return found


def _should_stream(sets: Mapping[str, Items], reading: Reading) -> bool:
    asked = reading.config.stream
    if asked and "train" not in sets:
        raise InputError("data.stream needs a torch data set, from a module:function or from Python.")
    is_random = {}
    for name, items in sets.items():
        reading.leave_out(items.unused, f"of the items of {items.origin}")
        (first, labels), *others = items.draws([*range(_DRAWS), 0])
        is_random[name] = any(not np.array_equal(first, other, equal_nan=True) for other, _ in others)
        if any(not all(map(np.array_equal, labels, own)) for _, own in others) and reading.needs_labels:
            raise LabelError(f"{items.origin} draws its labels at random too, which is not supported.")
        if is_random[name] and (name != "train" or asked is False):
            reading.warn(
                f"{items.origin} is random, and one draw of it is kept."
                + " data.stream=true redraws it." * (name == "train")
            )
        elif not np.array_equal(first, others[-1][0], equal_nan=True):
            reading.warn(
                f"{items.origin} draws from a generator of its own. Only those of random, numpy.random and torch are "
                "seeded, so the result will differ between runs, numbers of ranks and resumes."
            )
    if asked is None and is_random.get("train"):
        reading.note(f"{sets['train'].origin} is random, so it is read afresh in each epoch (data.stream=true).")
    return bool(is_random.get("train") if asked is None else asked)


def _decoded(items: Items, name: str, reading: Reading, keeps_inputs: bool) -> SourceSplit:
    if not keeps_inputs and ((listed := items.listed_labels()) is not None or len(items.keys) < 2):
        return SourceSplit(items.origin, items, listed)

    def read_rows(rows: slice) -> tuple[np.ndarray, Any]:
        inputs, labels = items.fetch(range(rows.start, rows.stop), range(rows.start, rows.stop))
        return inputs if keeps_inputs else np.empty(0), np.array(labels) if len(
            {label.shape for label in labels}
        ) <= 1 else None

    inputs, labels = decode(
        read_rows, items.shape if keeps_inputs else (items.shape[0], 0), items.dtype, reading.scratch, f"Reading {name}"
    )
    is_ragged = any(part is None or part.shape[1:] != labels[0].shape[1:] for part in labels)
    if is_ragged and reading.needs_labels:
        raise LabelError(
            f"The labels of {items.origin} have different shapes. Multi-label targets are rows of 0 and 1."
        )
    found = None if is_ragged or len(items.keys) < 2 else np.concatenate(labels)
    return SourceSplit(items.origin, inputs if keeps_inputs else items, found)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | torch.Tensor) or hasattr(value, "__array__")


def _is_split(value: Any) -> bool:
    is_pair = (
        isinstance(value, tuple | list) and len(value) == 2 and (_is_array(value[0]) or isinstance(value[0], list))
    )
    return is_pair or _is_dataset(value)


def _is_dataset(value: Any) -> bool:
    if isinstance(value, tuple | list):  # of items, and not of numbers
        return len(value) > 2 and isinstance(value[0], tuple | Mapping)
    is_indexed = hasattr(value, "__getitem__") and hasattr(value, "__len__") and len(value) > 0
    return isinstance(value, DataLoader) or (
        is_indexed and not _is_array(value) and not isinstance(value, str | Mapping)
    )


@contextlib.contextmanager
def _seeded_apart() -> Iterator[None]:
    """Leaves the caller's generators as they were."""
    python, numpy, in_torch = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(in_torch)
