"""Reads arrays whose names tell their split and role, such as `x_train`, `X_test` or `t10k-labels-idx1-ubyte`.

An array's role is `inputs` or `labels`. The arrays may come from any container: `.npz`, HDF5, a folder or a dict.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pcn_dist.data.formats import names
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit, some_of
from pcn_dist.errors import InputError

# For each array's name, a function that loads it.
ArrayReaders = Mapping[str, Callable[[], Any]]

# The words by which an array of class names is known.
_CLASS_NAME_ARRAYS = (["classes"], ["class", "names"], ["label", "names"], ["target", "names"], ["list", "classes"])


def from_named_arrays(readers: ArrayReaders, origin: str, reading: Reading) -> SourceData:
    """Pair each split's inputs with its labels, by their names. Only the arrays that are used are loaded."""
    all_names = list(readers)
    candidates = _in_subset(all_names, reading.config.subset, origin)
    classes_array = next((name for name in candidates if names.words_of(name) in _CLASS_NAME_ARRAYS), None)
    roles = _roles([name for name in candidates if name != classes_array])
    input_arrays = _array_by_split(roles, "inputs", origin)
    label_arrays = _array_by_split(roles, "labels", origin)
    for split in ("train", *label_arrays):
        if split not in input_arrays:
            raise InputError(
                f"{origin} has no {split} inputs. It should have x_train, y_train, x_test and y_test, "
                f"and has: {some_of(all_names) or 'nothing'}."
            )
    used = {*input_arrays.values(), *label_arrays.values(), classes_array}
    reading.leave_out((name for name in all_names if name not in used), f"of {origin}")

    splits = {}
    for split, name in input_arrays.items():
        inputs = readers[name]()
        labels = None
        if split in label_arrays:
            labels = _read_labels(readers[label_arrays[split]], reading)
        splits[split] = SourceSplit(f"{origin}: {name}", inputs, labels)
    if classes_array is None:
        return SourceData(splits)
    return SourceData(splits, names=_read_class_names(readers, classes_array, reading))


def _in_subset(array_names: list[str], subset: str | None, origin: str) -> list[str]:
    """Return the names that have every word of `data.subset`."""
    if not subset:
        return array_names
    wanted_words = set(names.words_of(subset))
    chosen = [name for name in array_names if wanted_words <= set(names.words_of(name))]
    if array_names and not chosen:
        raise InputError(
            f"data.subset {subset} is in the name of no array of {origin}. It has: {some_of(array_names)}."
        )
    return chosen


def _roles(array_names: Sequence[str]) -> dict[str, str | None]:
    """Return each array's role. Arrays of names, such as `image_names`, are left out."""
    roles = {name: names.role_of(name) for name in array_names if "names" not in names.words_of(name)}
    if "inputs" in roles.values():
        return roles
    # No name says "inputs". They are then the one array with no role, or else those named for a split alone.
    undecided = [name for name, role in roles.items() if role is None]
    for name in undecided:
        if len(undecided) == 1 or names.is_just_a_split(name):
            roles[name] = "inputs"
    return roles


def _array_by_split(roles: Mapping[str, str | None], role: str, origin: str) -> dict[str, str]:
    """Return the name of each split's one array of a role. A name that tells no split is for training."""
    array_by_split: dict[str, str] = {}
    for name in roles:
        if roles[name] != role:
            continue
        split = names.split_of(name) or "train"
        if split in array_by_split:
            rival = array_by_split[split]
            raise InputError(
                f"{origin}: {rival} and {name} both look like {split} {role}. {_how_to_choose(name, rival)}"
            )
        array_by_split[split] = name
    return names.resolve_held_out(array_by_split)


def _how_to_choose(name: str, rival: str) -> str:
    """Return advice for two arrays that claim one place, with a word of `name` that tells them apart."""
    telling_words = set(names.words_of(name)) - set(names.words_of(rival))
    if not telling_words:
        return "Keep one."
    return f"Keep one, or choose with data.subset, as in data.subset={min(telling_words)}."


def _read_labels(read: Callable[[], Any], reading: Reading) -> np.ndarray | None:
    """Return the labels, or None if they cannot be read and the model needs none."""
    try:
        return np.asarray(read())
    except InputError as error:
        if reading.needs_labels:
            raise LabelError(str(error)) from error
        reading.note(f"The labels are not used, and the model trains on none. {error}")
        return None


def _read_class_names(readers: ArrayReaders, name: str, reading: Reading) -> list[str] | None:
    """Return the texts in an array, or None if it is empty, cannot be read or holds anything else."""
    try:
        items = np.asarray(readers[name]()).reshape(-1).tolist()
    except InputError:
        items = None
    if items is None or not all(isinstance(item, str | bytes) for item in items):
        reading.leave_out([name], "since it does not hold names")
        return None
    class_names = [item.decode(errors="backslashreplace") if isinstance(item, bytes) else item for item in items]
    return class_names or None
