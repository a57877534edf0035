"""Brings labels, as people have them, to class numbers or to rows of values.

Here the labels are what the source has, and the targets are what is made of them. There are three kinds: `classes`,
one for each sample; `values`, real numbers; and `multi_label`, rows of 0 and 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.description import TargetKind
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit

UNLABELLED = "unlabelled"  # the name of the one class of data that has no labels
NO_CLASS = -1  # the class number of an unlabelled sample

# Labels draw a warning that they may be measurements if they make at least `_MANY_CLASSES` classes, with fewer samples
# in the average class than the limit for their type.
_MANY_CLASSES = 20
_FEW_SAMPLES_AN_INTEGER_CLASS = 2
_FEW_SAMPLES_A_FLOAT_CLASS = 5

BySplit = dict[str, np.ndarray]


@dataclass(frozen=True)
class Targets:
    """The targets of all of a source's splits.

    Attributes:
        kind: What the targets are.
        names: The names of the classes, or of the targets' columns.
        values: For each split, a class number or a float32 row for each sample.
        is_labelled: For each split, which samples have a label.
    """

    kind: TargetKind
    names: tuple[str, ...]
    values: BySplit
    is_labelled: BySplit


def read_targets(data: SourceData, reading: Reading, kind: str) -> Targets:
    """Check a source's labels, and make targets of them. The classes are those of the training split alone.

    A model that trains on no labels is never refused for them: the data then counts as unlabelled.

    Args:
        data: The source's splits.
        reading: Says whether labels are needed, and takes notes and warnings.
        kind: The value of `data.targets`. With `auto` it is told from the training labels.
    """
    train = data.splits["train"]
    try:
        if train.labels is not None:
            return _from_labels(data, reading, kind)
        if any(split.labels is not None for split in data.splits.values()):
            raise LabelError(f"{train.origin} has no labels, but another split has.")
    except LabelError as error:
        if reading.needs_labels:
            raise
        reading.note(f"The labels are not used, and the model trains on none. {error}")
    return unlabelled_targets(data)


def unlabelled_targets(data: SourceData) -> Targets:
    """Return the targets of data with no labels: every sample is of the one class `UNLABELLED`."""
    counts = {name: split.inputs.shape[0] for name, split in data.splits.items()}
    values = {name: np.zeros(count, np.int64) for name, count in counts.items()}
    is_labelled = {name: np.ones(count, bool) for name, count in counts.items()}
    return Targets("classes", (UNLABELLED,), values, is_labelled)


def _from_labels(data: SourceData, reading: Reading, kind: str) -> Targets:
    labels = {}
    is_labelled = {}
    for name, split in data.splits.items():
        if split.labels is not None:
            labels[name] = _checked_labels(split)
        if split.is_labelled is not None:
            is_labelled[name] = split.is_labelled
        else:
            is_labelled[name] = np.full(split.inputs.shape[0], split.labels is not None)

    origin = data.splits["train"].origin
    train_labels = labels["train"][is_labelled["train"]]
    if len(train_labels) == 0:
        raise LabelError(f"No sample of {origin} has a label.")

    is_guess = kind == "auto"
    if is_guess:
        if data.are_quantities:
            kind = "values"
        elif train_labels.ndim == 1:
            kind = _guess_kind_of_vector(train_labels, origin, reading)
        else:
            kind = _guess_kind_of_rows(train_labels, origin, reading)
    if kind == "classes":
        return _class_targets(data, labels, is_labelled, reading, is_guess=is_guess)
    return _row_targets(data, labels, is_labelled, kind)


def _checked_labels(split: SourceSplit) -> np.ndarray:
    """Return a split's labels as [samples] of numbers or strings, or as [samples, columns] of numbers."""
    labels = np.asarray(split.labels)
    if labels.shape[:1] != split.inputs.shape[:1]:
        count = len(labels) if labels.ndim else 1
        raise LabelError(f"{split.origin} has {split.inputs.shape[0]} samples, but {count} labels.")
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        row = np.argwhere(~np.isfinite(labels))[0, 0]
        raise LabelError(f"The labels of {split.origin} have a NaN or an infinite value, first in sample {row}.")

    if labels.size == len(labels):  # a single column
        labels = labels.reshape(-1)
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    elif labels.dtype.kind == "O":
        labels = labels.astype(str)

    are_numbers = labels.dtype.kind in "buif" and labels.ndim <= 2
    are_strings = labels.dtype.kind == "U" and labels.ndim == 1
    if not are_numbers and not are_strings:
        raise LabelError(
            f"The labels of {split.origin}, {labels.dtype} of shape {list(labels.shape)}, are neither one per sample "
            "nor rows of numbers."
        )
    return labels


def _has_fractions(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "f" and bool((labels % 1).any())


def _is_binary(labels: np.ndarray) -> bool:
    return bool(np.isin(labels, (0, 1)).all())


def _guess_kind_of_vector(labels: np.ndarray, origin: str, reading: Reading) -> TargetKind:
    """Guess the kind of one label a sample: strings and whole numbers are classes."""
    if _has_fractions(labels):
        return "values"
    class_count = len(np.unique(labels))
    few_samples = _FEW_SAMPLES_A_FLOAT_CLASS if labels.dtype.kind == "f" else _FEW_SAMPLES_AN_INTEGER_CLASS
    if class_count >= _MANY_CLASSES and class_count > len(labels) / few_samples:
        reading.warn(
            f"The {len(labels):,} labels of {origin} have {class_count:,} different values, and each became a class. "
            "If they are measurements, set data.targets=values; data.targets=classes silences this."
        )
    return "classes"


def _guess_kind_of_rows(labels: np.ndarray, origin: str, reading: Reading) -> TargetKind:
    """Guess the kind of a row of labels a sample: one-hot rows are classes, and other rows of 0 and 1 multi-label."""
    row_sums = labels.sum(1)
    if _is_binary(labels):
        if (row_sums == 1).all():
            return "classes"
        if row_sums.max() <= 1:
            reading.warn(
                f"The labels of {origin} are one-hot but for rows of zeros, and are taken for multi-label targets. "
                "data.targets=classes takes those rows for unlabelled."
            )
        return "multi_label"
    look_like_probabilities = labels.min() >= 0 and np.allclose(row_sums, 1, atol=1e-3)
    if look_like_probabilities or not _has_fractions(labels):
        reading.warn(
            f"The labels of {origin}, of shape {list(labels.shape)}, are taken for real values. "
            "data.targets settles that."
        )
    return "values"


def _row_targets(data: SourceData, labels: Mapping[str, np.ndarray], is_labelled: BySplit, kind: str) -> Targets:
    """Make `values` or `multi_label` targets. A split with no labels gets rows of zeros."""
    rows = {name: _as_rows(values, data.splits[name].origin, kind) for name, values in labels.items()}
    width = rows["train"].shape[1]
    for name, split in data.splits.items():
        if name not in rows:
            rows[name] = np.zeros((len(is_labelled[name]), width), np.float32)
        elif rows[name].shape[1] != width:
            raise LabelError(f"{split.origin} has {rows[name].shape[1]} targets a sample, not {width}.")

    if data.names and len(data.names) == width:
        names = tuple(data.names)
    elif width == 1:
        names = ("target",)
    else:
        names = tuple(f"target_{column}" for column in range(width))
    return Targets("values" if kind == "values" else "multi_label", names, rows, is_labelled)


def _as_rows(labels: np.ndarray, origin: str, kind: str) -> np.ndarray:
    """Return labels as float32 [samples, columns]."""
    if labels.dtype.kind == "U":
        raise LabelError(f"data.targets {kind} needs numbers, but {origin} has labels such as {str(labels[0])!r}.")
    if kind == "multi_label" and not _is_binary(labels):
        others = labels[~np.isin(labels, (0, 1))]
        raise LabelError(f"Multi-label targets are 0 or 1, but {origin} has {others[0]}.")
    return labels.reshape(len(labels), -1).astype(np.float32)


def _class_targets(
    data: SourceData, labels: Mapping[str, np.ndarray], is_labelled: BySplit, reading: Reading, *, is_guess: bool
) -> Targets:
    """Make `classes` targets: the training split's labels, sorted, are numbered from 0."""
    is_one_hot = labels["train"].ndim > 1
    labels = {name: _one_per_sample(values, data.splits[name].origin) for name, values in labels.items()}
    distinct = np.unique(labels["train"][is_labelled["train"]])
    if is_one_hot or _minus_one_is_unlabelled(distinct, is_guess=is_guess):
        is_labelled = dict(is_labelled)
        for name, values in labels.items():
            if values.dtype.kind == "i":
                is_labelled[name] = is_labelled[name] & (values != NO_CLASS)
        if is_guess and distinct.tolist() == [-1, 0, 1]:
            reading.warn(
                "The labels are -1, 0 and 1, and -1 is taken for unlabelled. data.targets=classes makes it a class."
            )

    classes = np.unique(labels["train"][is_labelled["train"]])
    numbers = {}
    for name, has_label in is_labelled.items():
        numbers[name] = np.full(len(has_label), NO_CLASS)
        if name in labels:
            numbers[name][has_label] = _class_numbers(labels[name][has_label], classes, data.splits[name].origin)
    return Targets("classes", _class_names(classes, data), numbers, is_labelled)


def _one_per_sample(labels: np.ndarray, origin: str) -> np.ndarray:
    """Return labels as a vector of int64 or of strings. A one-hot row of zeros becomes `NO_CLASS`."""
    if labels.ndim == 2:
        if not _is_binary(labels) or labels.sum(1).max() > 1:
            raise LabelError(
                f"The labels of {origin}, of shape {list(labels.shape)}, are neither one per sample nor one-hot. "
                "For other targets, set data.targets to values or multi_label."
            )
        return np.where(labels.any(1), labels.argmax(1), NO_CLASS)
    if _has_fractions(labels):
        raise LabelError(
            f"The labels of {origin} must be whole numbers or strings, since they name classes. "
            "For regression, set data.targets=values."
        )
    if labels.dtype.kind == "U":
        return labels
    return labels.astype(np.int64)


def _minus_one_is_unlabelled(distinct: np.ndarray, *, is_guess: bool) -> bool:
    """Whether -1 marks a sample with no label, given the distinct training labels in rising order."""
    if distinct.dtype.kind != "i" or distinct[0] < NO_CLASS:
        return False
    if distinct.tolist() == [-1, 1]:  # the usual names of two classes
        return False
    if distinct.tolist() == [-1, 0, 1]:  # it could be either, and `data.targets=classes` makes it a class
        return is_guess
    return True


def _class_numbers(labels: np.ndarray, classes: np.ndarray, origin: str) -> np.ndarray:
    """Return each label's place among the sorted `classes`."""
    is_known = np.isin(labels, classes) & (labels.dtype.kind == classes.dtype.kind)
    if not is_known.all():
        message = f"{origin} has the class {labels[~is_known][0]}, which the training data lacks."
        if classes.dtype.kind == "i":
            message += " If the labels are measurements, set data.targets=values."
        raise LabelError(message)
    return np.searchsorted(classes, labels)


def _class_names(classes: np.ndarray, data: SourceData) -> tuple[str, ...]:
    """Name the sorted `classes`: as the source wrote them, or by its list of names, or else by their values."""
    labels = classes.tolist()
    if data.spellings:
        return tuple(data.spellings[label] for label in labels)
    names = data.names
    if names and classes.dtype.kind == "i" and all(0 <= label < len(names) for label in labels):
        return tuple(str(names[label]) for label in labels)
    return tuple(str(label) for label in labels)
