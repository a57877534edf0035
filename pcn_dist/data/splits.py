"""Which of a source's samples go to training, validation and test."""

import numpy as np

from pcn_dist.data.source_data import Reading, SourceData
from pcn_dist.data.targets import Targets
from pcn_dist.errors import InputError

_TEST_EVERY = 5

Rows = dict[str, tuple[str, np.ndarray]]  # for each split, the source's split that it draws on, and which rows


def assign_rows(data: SourceData, targets: Targets, reading: Reading, spares_rare_classes: bool = True) -> Rows:
    assigned: Rows = {}
    for name, is_labelled in targets.is_labelled.items():
        origin, bare = data.splits[name].origin, int((~is_labelled).sum())
        if not reading.needs_labels:
            assigned[name] = (name, np.arange(len(is_labelled)))
        elif bare == len(is_labelled):
            reading.warn(f"{origin} has no labels, and is set aside.")
        else:
            assigned[name] = (name, np.flatnonzero(is_labelled))
            if bare:
                reading.warn(
                    f"{bare:,} of the {len(is_labelled):,} samples of {origin} are unlabelled, and are left out."
                )
    if "test" not in assigned and "validation" in assigned:
        assigned["test"] = assigned.pop("validation")
        reading.note(f"{data.splits['validation'].origin} serves as the test split.")
    if "test" not in assigned:
        rows = assigned["train"][1]
        classes = targets.values["train"][rows] if targets.kind == "classes" else np.zeros(len(rows))
        held = _held_out(classes, spares_rare_classes)
        if len(held) == 0:
            raise InputError(f"{data.splits['train'].origin} has no test split, and too few samples to spare one.")
        assigned = {"train": ("train", np.delete(rows, held)), "test": ("train", rows[held])}
        each = " of each class" * (targets.kind == "classes" and len(targets.names) > 1)
        reading.note(f"The data has no test split, so one sample in {_TEST_EVERY}{each} is held out.")
    return assigned


def _held_out(classes: np.ndarray, spares_rare_classes: bool) -> np.ndarray:
    held = np.sort(np.argsort(classes, kind="stable")[_TEST_EVERY - 1 :: _TEST_EVERY])
    _, inverse, counts = np.unique(classes, return_inverse=True, return_counts=True)
    can_spare = counts[inverse] > 1
    if not spares_rare_classes or not can_spare.any():
        return held
    return held[can_spare[held]] if can_spare[held].any() or not len(held) else np.flatnonzero(can_spare)[-1:]
