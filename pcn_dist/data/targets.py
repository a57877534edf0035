"""Targets as people have them, brought to class numbers or to rows of values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pcn_dist.data.description import TargetKind
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit

UNLABELLED = "unlabelled"
NO_CLASS = -1
# From this many classes, one for every other sample is more likely a measurement.
_MANY_CLASSES = 20


@dataclass(frozen=True)
class Targets:
    kind: TargetKind
    names: tuple[str, ...]  # of the classes, or of the columns
    values: dict[str, np.ndarray]  # by split: class numbers, or float32 rows
    is_labelled: dict[str, np.ndarray]


def read_targets(data: SourceData, reading: Reading, kind: str) -> Targets:
    """`kind` is `data.targets`. The names come from the training split alone."""
    try:
        if data.splits["train"].labels is not None:
            return _read(data, reading, kind)
        if any(split.labels is not None for split in data.splits.values()):
            raise LabelError(f"{data.splits['train'].origin} has no labels, but another split has.")
    except LabelError as error:
        if reading.needs_labels:
            raise
        reading.note(f"The labels are not used, and the model trains on none. {error}")
    counts = {name: split.inputs.shape[0] for name, split in data.splits.items()}
    zeros = {name: np.zeros(count, np.int64) for name, count in counts.items()}
    return Targets("classes", (UNLABELLED,), zeros, {name: np.ones(count, bool) for name, count in counts.items()})


def _read(data: SourceData, reading: Reading, kind: str) -> Targets:
    labels = {name: _checked(split) for name, split in data.splits.items() if split.labels is not None}
    known = {name: np.full(split.inputs.shape[0], name in labels) for name, split in data.splits.items()}
    known |= {name: split.is_labelled for name, split in data.splits.items() if split.is_labelled is not None}
    origin, train = data.splits["train"].origin, labels["train"][known["train"]]
    if not len(train):
        raise LabelError(f"No sample of {origin} has a label.")
    decided = kind if kind != "auto" else "values" if data.are_quantities else _guess_kind(train, origin, reading)
    if decided == "classes":
        return _as_classes(data, labels, known, reading, is_guess=kind == "auto")
    rows = {name: _as_rows(values, data.splits[name], decided) for name, values in labels.items()}
    width = rows["train"].shape[1]
    for name, values in rows.items():
        if values.shape[1] != width:
            raise LabelError(f"{data.splits[name].origin} has {values.shape[1]} targets a sample, not {width}.")
    rows |= {name: np.zeros((len(known[name]), width), np.float32) for name in known if name not in rows}
    numbered = ["target"] if width == 1 else [f"target_{number}" for number in range(width)]
    names = data.names if data.names and len(data.names) == width else numbered
    return Targets("values" if decided == "values" else "multi_label", tuple(names), rows, known)


def _checked(split: SourceSplit) -> np.ndarray:
    """[samples] of numbers or strings, or [samples, columns]."""
    labels, subject = np.asarray(split.labels), f"The labels of {split.origin}"
    if labels.shape[:1] != split.inputs.shape[:1]:
        count = len(labels) if labels.ndim else 1
        raise LabelError(f"{split.origin} has {split.inputs.shape[0]} samples, but {count} labels.")
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        row = np.argwhere(~np.isfinite(labels))[0, 0]
        raise LabelError(f"{subject} have a NaN or an infinite value, first in sample {row}.")
    labels = labels.reshape(-1) if labels.size == len(labels) else labels
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    labels = labels.astype(str) if labels.dtype.kind == "O" else labels
    if labels.dtype.kind not in "buifU" or labels.ndim > 2 or (labels.dtype.kind == "U" and labels.ndim > 1):
        raise LabelError(
            f"{subject}, {labels.dtype} of shape {list(labels.shape)}, are neither one per sample nor rows of numbers."
        )
    return labels


def _guess_kind(labels: np.ndarray, origin: str, reading: Reading) -> str:
    is_whole = labels.dtype.kind != "f" or not (labels % 1).any()
    if labels.ndim == 1:
        count = len(np.unique(labels))
        if is_whole and count >= _MANY_CLASSES and count > len(labels) / (2 if labels.dtype.kind != "f" else 5):
            reading.warn(
                f"The {len(labels):,} labels of {origin} have {count:,} different values, and each became a class. "
                "If they are measurements, set data.targets=values; data.targets=classes silences this."
            )
        return "classes" if is_whole else "values"
    if np.isin(labels, (0, 1)).all():
        is_one_hot = labels.sum(1) == 1
        if not is_one_hot.all() and labels.sum(1).max() <= 1:
            reading.warn(
                f"The labels of {origin} are one-hot but for rows of zeros, and are taken for multi-label targets. "
                "data.targets=classes takes those rows for unlabelled."
            )
        return "classes" if is_one_hot.all() else "multi_label"
    if is_whole or (labels.min() >= 0 and np.allclose(labels.sum(1), 1, atol=1e-3)):
        reading.warn(
            f"The labels of {origin}, of shape {list(labels.shape)}, are taken for real values. "
            "data.targets settles that."
        )
    return "values"


def _as_rows(labels: np.ndarray, split: SourceSplit, kind: str) -> np.ndarray:
    if labels.dtype.kind == "U":
        raise LabelError(
            f"data.targets {kind} needs numbers, but {split.origin} has labels such as {str(labels[0])!r}."
        )
    if kind == "multi_label" and not np.isin(labels, (0, 1)).all():
        raise LabelError(
            f"Multi-label targets are 0 or 1, but {split.origin} has {labels[~np.isin(labels, (0, 1))][0]}."
        )
    return labels.reshape(len(labels), -1).astype(np.float32)


def _as_classes(
    data: SourceData, given: Mapping[str, np.ndarray], known: dict[str, np.ndarray], reading: Reading, is_guess: bool
) -> Targets:
    labels = {name: _one_per_sample(values, data.splits[name].origin) for name, values in given.items()}
    present = np.unique(labels["train"][known["train"]])
    if given["train"].ndim > 1 or _minus_one_is_no_class(present, is_guess):
        known = known | {name: known[name] & (own != NO_CLASS) for name, own in labels.items() if own.dtype.kind == "i"}
        if is_guess and present.tolist() == [-1, 0, 1]:
            reading.warn(
                "The labels are -1, 0 and 1, and -1 is taken for unlabelled. data.targets=classes makes it a class."
            )
    classes, numbers = np.unique(labels["train"][known["train"]]), {}
    for name, is_labelled in known.items():
        numbers[name] = np.full(len(is_labelled), NO_CLASS)
        own = labels[name][is_labelled] if name in labels else classes[:0]
        is_known = np.isin(own, classes) & (own.dtype.kind == classes.dtype.kind)
        if not is_known.all():
            advice = " If the labels are measurements, set data.targets=values." * (classes.dtype.kind == "i")
            raise LabelError(
                f"{data.splits[name].origin} has the class {own[~is_known][0]}, which the training data lacks.{advice}"
            )
        numbers[name][is_labelled] = np.searchsorted(classes, own)
    written = data.spellings and tuple(data.spellings[label] for label in classes.tolist())
    return Targets("classes", written or _class_names(classes, data.names), numbers, known)


def _minus_one_is_no_class(present: np.ndarray, is_guess: bool) -> bool:
    if present.dtype.kind != "i" or present[0] < NO_CLASS:
        return False
    return present.tolist() != [-1, 1] and (is_guess or present.tolist() != [-1, 0, 1])


def _class_names(classes: np.ndarray, names: Sequence[str] | None) -> tuple[str, ...]:
    is_named = names and classes.dtype.kind == "i" and len(classes) and classes[0] >= 0 and classes[-1] < len(names)
    return tuple(str(names[label] if names and is_named else label) for label in classes)


def _one_per_sample(labels: np.ndarray, origin: str) -> np.ndarray:
    """A vector of integers or strings."""
    if labels.ndim == 2:
        if not np.isin(labels, (0, 1)).all() or labels.sum(1).max() > 1:
            raise LabelError(
                f"The labels of {origin}, of shape {list(labels.shape)}, are neither one per sample nor one-hot. "
                "For other targets, set data.targets to values or multi_label."
            )
        return np.where(labels.any(1), labels.argmax(1), NO_CLASS)
    if labels.dtype.kind == "f" and (labels % 1).any():
        raise LabelError(
            f"The labels of {origin} must be whole numbers or strings, since they name classes. "
            "For regression, set data.targets=values."
        )
    return labels if labels.dtype.kind == "U" else labels.astype(np.int64)
