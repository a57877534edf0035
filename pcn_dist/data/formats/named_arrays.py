"""Arrays whose names tell their split and role, such as `x_train`, `X_test` or `t10k-labels-idx1-ubyte`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pcn_dist.data.formats import names
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit, some_of
from pcn_dist.errors import InputError

_CLASS_NAMES = (["classes"], ["class", "names"], ["label", "names"], ["target", "names"], ["list", "classes"])


def from_named_arrays(listed: Sequence[str], read: Callable[[str], Any], origin: str, reading: Reading) -> SourceData:
    """Only the arrays that are used are `read`."""
    subset = reading.config.subset
    chosen = [name for name in listed if not subset or set(names.words_of(subset)) <= set(names.words_of(name))]
    if not chosen and listed:
        raise InputError(f"data.subset {subset} is in the name of no array of {origin}. It has: {some_of(listed)}.")
    of_classes = next((name for name in chosen if names.words_of(name) in _CLASS_NAMES), None)
    chosen = [name for name in chosen if name != of_classes]
    roles = {name: names.role_of(name) for name in chosen if "names" not in names.words_of(name)}
    if "inputs" not in roles.values():  # then any array that is not the labels, or those named for a split alone
        unnamed = [name for name, role in roles.items() if role is None]
        roles |= dict.fromkeys(unnamed if len(unnamed) == 1 else filter(names.is_just_a_split, unnamed), "inputs")
    inputs, labels = (_by_split([n for n in roles if roles[n] == role], role, origin) for role in ("inputs", "labels"))
    for split in {"train", *labels} - set(inputs):
        raise InputError(
            f"{origin} has no {split} inputs. It should have x_train, y_train, x_test and y_test, "
            f"and has: {some_of(listed) or 'nothing'}."
        )
    reading.leave_out((n for n in listed if n not in (*inputs.values(), *labels.values(), of_classes)), f"of {origin}")
    splits = {}
    for split, name in inputs.items():
        splits[split] = SourceSplit(f"{origin}: {name}", read(name), _labels(read, labels.get(split), reading))
    return SourceData(splits, names=_class_names(read, of_classes, reading))


def _by_split(candidates: Sequence[str], role: str, origin: str) -> dict[str, str]:
    seen: dict[str, str] = {}
    for name in candidates:
        split = names.split_of(name) or "train"
        if split in seen:
            own = sorted(set(names.words_of(name)) - set(names.words_of(seen[split])))
            advice = f"Keep one, or choose with data.subset, as in data.subset={own[0]}." if own else "Keep one."
            raise InputError(f"{origin}: {seen[split]} and {name} both look like {split} {role}. {advice}")
        seen[split] = name
    return names.by_split((("eval" if split == "held out" else split, name) for split, name in seen.items()), origin)[0]


def _labels(read: Callable[[str], Any], name: str | None, reading: Reading) -> np.ndarray | None:
    try:
        return None if name is None else np.asarray(read(name))
    except InputError as error:
        if reading.needs_labels:
            raise LabelError(str(error)) from error
        reading.note(f"The labels are not used, and the model trains on none. {error}")
        return None


def _class_names(read: Callable[[str], Any], name: str | None, reading: Reading) -> list[str] | None:
    try:
        found = [] if name is None else np.asarray(read(name)).reshape(-1).tolist()
    except InputError:
        found = [None]
    if all(isinstance(item, str | bytes) for item in found):
        return [item.decode(errors="backslashreplace") if isinstance(item, bytes) else item for item in found] or None
    reading.leave_out([name], "since it does not hold names")
    return None
