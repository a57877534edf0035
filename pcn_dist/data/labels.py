"""Labels as people have them, brought to class numbers and class names."""

import numpy as np

from pcn_dist.data.source_data import SourceData, SourceSplit
from pcn_dist.errors import InputError

UNLABELLED = "unlabelled"


def number_labels(raw: SourceData) -> tuple[tuple[str, ...], dict[str, np.ndarray]]:
    """The class names, which come from the training split alone, and each split's class numbers."""
    bare = [split for split in raw.splits.values() if split.labels is None]
    if len(bare) == len(raw.splits):
        return (UNLABELLED,), {name: np.zeros(s.inputs.shape[0], np.int64) for name, s in raw.splits.items()}
    if bare:
        raise InputError(f"{bare[0].origin} has no labels, but another split has.")
    labels = {name: _one_per_sample(split) for name, split in raw.splits.items()}
    classes = np.unique(labels["train"])
    for name, values in labels.items():
        is_known = np.isin(values, classes) & (values.dtype.kind == classes.dtype.kind)
        if not is_known.all():
            raise InputError(
                f"{raw.splits[name].origin} has the class {values[~is_known][0]}, which the training data lacks."
            )
    names = tuple(raw.names[label] if raw.names else str(label) for label in classes)
    return names, {name: np.searchsorted(classes, values) for name, values in labels.items()}


def _one_per_sample(split: SourceSplit) -> np.ndarray:
    """A vector of integers or strings."""
    labels, subject = np.asarray(split.labels), f"The labels of {split.origin}"
    if labels.shape[:1] != split.inputs.shape[:1]:
        count = len(labels) if labels.ndim else 1
        raise InputError(f"{split.origin} has {split.inputs.shape[0]} samples, but {count} labels.")
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        row = np.argwhere(~np.isfinite(labels))[0, 0]
        raise InputError(f"{subject} have a NaN or an infinite value, first in sample {row}.")
    if labels.size == len(labels):
        labels = labels.reshape(-1)
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        labels = labels.argmax(1)
    else:
        raise InputError(f"{subject}, of shape {list(labels.shape)}, are neither one per sample nor one-hot.")
    if labels.dtype.kind == "S":
        return np.char.decode(labels, "utf-8", "backslashreplace")
    if labels.dtype.kind in "UO":
        return labels.astype(str)
    if labels.dtype.kind not in "buif" or (labels % 1).any():
        raise InputError(f"{subject} must be whole numbers or strings, since they name classes.")
    return labels.astype(np.int64)
