"""Reads data from Python: what a `module:function` returns, or what a caller gives.

That is a dict of named arrays, or some splits. A split is a torch data set, a pair of (inputs, labels), or an array of
inputs alone.
"""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from pcn_dist.data.formats import names
from pcn_dist.data.formats.named_arrays import from_named_arrays
from pcn_dist.data.formats.torch_datasets import Items, as_array, read_split, should_stream
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit
from pcn_dist.errors import InputError

_MOST_PARTS = 4  # (x_train, y_train, x_test, y_test). A longer tuple or list holds samples.


def read(result: Any, reading: Reading) -> SourceData:
    """Read the arrays or data sets in `result`."""
    origin = reading.config.source
    if isinstance(result, Mapping) and not any(map(_is_pair_or_dataset, result.values())):
        readers = {str(name): functools.partial(as_array, value) for name, value in result.items()}
        return from_named_arrays(readers, origin, reading)

    parts, unused_keys = splits_of(result, origin)
    reading.leave_out(unused_keys, f"of {origin}")
    origins = {split: f"{origin}: the {split} split" for split in parts}
    datasets = {}
    for split, part in parts.items():
        if _is_dataset(part):
            datasets[split] = Items(part, origins[split], reading.config.target_column)
    streams_train = should_stream(datasets, reading)

    splits = {}
    for split, part in parts.items():
        if split in datasets:
            splits[split] = read_split(datasets[split], split, reading, is_streamed=streams_train and split == "train")
        else:
            splits[split] = _from_arrays(part, origins[split])
    class_names = datasets["train"].class_names() if "train" in datasets else None
    return SourceData(splits, names=class_names, is_streamed=streams_train)


def splits_of(result: Any, origin: str) -> tuple[dict[str, Any], list[Any]]:
    """Return the splits in `result` by name, and those keys of a dict that name no split."""
    result = without_loaders(result)
    unused_keys: list[Any] = []
    if isinstance(result, Mapping):
        key_by_split, unused_keys = names.by_split(((str(key), key) for key in result), origin)
        parts = {split: result[key] for split, key in key_by_split.items()}
    else:
        parts = _splits_by_position(result)

    if any(isinstance(part, IterableDataset) for part in parts.values()):
        raise InputError(
            f"{origin} is an IterableDataset. Shuffling and resuming need one with __getitem__ and __len__."
        )
    if "train" not in parts or not all(_is_pair_or_dataset(part) or _is_array(part) for part in parts.values()):
        raise InputError(
            f"{origin} must give a dict of x_train, y_train, x_test and y_test, or (train, test), where each "
            "is (inputs, labels) or a data set."
        )
    return parts, unused_keys


def without_loaders(result: Any) -> Any:
    """Return `result` with each `DataLoader` in it replaced by its data set."""
    if isinstance(result, DataLoader):
        return result.dataset
    if type(result) is dict:
        return {key: without_loaders(value) for key, value in result.items()}
    if type(result) in (tuple, list) and len(result) <= _MOST_PARTS:
        return type(result)(map(without_loaders, result))
    return result


def some_items(result: Any) -> list[Any]:
    """Return enough of each data set in `result` to notice that it has changed: its length, and a few items.

    Inputs that are never the same twice are left out.
    """
    summaries = []
    with contextlib.suppress(InputError):  # reading it will say what is wrong
        parts, _ = splits_of(result, origin="")
        for dataset in filter(_is_dataset, parts.values()):
            items = Items(dataset, origin="")
            draw = items.probe(seed=0)
            is_repeatable = np.array_equal(draw.inputs, items.probe(seed=0).inputs)
            summaries.append((len(dataset), draw.labels, draw.inputs if is_repeatable else None))
    return summaries


def _splits_by_position(result: Any) -> dict[str, Any]:
    """Name the splits in a short tuple or list. Anything else is the train split, and nonsense gives none."""
    if not isinstance(result, tuple | list) or not 2 <= len(result) <= _MOST_PARTS:
        return {"train": result}
    if len(result) == _MOST_PARTS:
        return {"train": tuple(result[:2]), "test": tuple(result[2:])}
    if all(map(_is_pair_or_dataset, result)):
        split_names = ("train", "validation", "test") if len(result) == 3 else ("train", "test")
        return dict(zip(split_names, result, strict=True))
    if len(result) == 2:  # inputs and labels
        return {"train": tuple(result)}
    return {}


def _from_arrays(part: Any, origin: str) -> SourceSplit:
    """Convert a split that is (inputs, labels), or inputs alone."""
    if not isinstance(part, tuple | list):
        return SourceSplit(origin, _as_one_array(part, "inputs", origin), labels=None)
    inputs, labels = part
    if labels is not None:
        labels = _as_one_array(labels, "labels", origin)
    return SourceSplit(origin, _as_one_array(inputs, "inputs", origin), labels)


def _as_one_array(value: Any, role: str, origin: str) -> np.ndarray:
    """Convert a split's inputs or labels, as `role` says, or refuse a list whose items differ in shape."""
    try:
        return as_array(value)
    except ValueError as error:
        raise InputError(
            f"{origin} is taken for (inputs, labels), but its {role} make no array: they differ in shape, as the "
            "parts of an (input, label) pair do. For two splits, give ((x_train, y_train), (x_test, y_test)), or "
            "two data sets."
        ) from error


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | torch.Tensor) or hasattr(value, "__array__")


def _is_pair_or_dataset(value: Any) -> bool:
    """Whether `value` is a whole split: (inputs, labels), or a data set."""
    if isinstance(value, tuple | list) and len(value) == 2:
        inputs = value[0]
        return _is_array(inputs) or isinstance(inputs, list)
    return _is_dataset(value)


def _is_dataset(value: Any) -> bool:
    """Whether `value` is read item by item, as a torch data set is, and not converted to one array."""
    if isinstance(value, DataLoader):
        return True
    if isinstance(value, tuple | list):  # of items, and not of numbers
        return len(value) > 2 and isinstance(value[0], tuple | Mapping)
    if _is_array(value) or isinstance(value, str | Mapping):
        return False
    return hasattr(value, "__getitem__") and hasattr(value, "__len__") and len(value) > 0
