"""Decides which of a source's samples go to training, validation and test."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pcn_dist.data.source_data import Reading, SourceData
from pcn_dist.data.targets import Targets
from pcn_dist.errors import InputError

_USUAL_TEST_SHARE = 0.2  # held out where there is no test split, unless `data.test_share` is set


class Selection(NamedTuple):
    """The samples that make up a split: some rows of one of the source's splits."""

    source_split: str
    rows: np.ndarray

    def labels(self, targets: Targets) -> np.ndarray:
        """Return the targets of these samples."""
        return targets.values[self.source_split][self.rows]


def assign_rows(
    data: SourceData, targets: Targets, reading: Reading, spares_rare_classes: bool = True
) -> dict[str, Selection]:
    """Return the samples of `train`, of `test` and, if the source has all three, of `validation`.

    If the source has no test split, its validation split serves. With neither, some training samples are held out.

    Args:
        data: The source's splits.
        targets: Their targets.
        reading: Says whether labels are needed, and takes notes and warnings.
        spares_rare_classes: Whether a class's only sample is never held out. The first release had no such rule.
    """
    selections = _usable_samples(data, targets, reading)
    if len(selections) > 1:
        warn_of_unused_test_share(reading)
    if "test" in selections:
        return selections
    if "validation" in selections:
        selections["test"] = selections.pop("validation")
        reading.note(f"{data.splits['validation'].origin} serves as the test split.")
        return selections

    rows = selections["train"].rows
    has_classes = targets.kind == "classes"
    # Targets that are no classes count as one class, so the samples are held out at even steps.
    classes = selections["train"].labels(targets) if has_classes else np.zeros(len(rows))
    share = as_fraction(reading.config.test_share or _USUAL_TEST_SHARE)
    held_out = _spread_over_classes(classes, share)
    if spares_rare_classes:
        held_out = _without_lone_samples(held_out, classes)
    if len(held_out) == 0:
        raise InputError(f"{data.splits['train'].origin} has no test split, and too few samples to spare one.")
    amount = f"one sample in {float(1 / share):.4g}"
    if has_classes and len(targets.names) > 1:
        amount += " of each class"
    reading.note(f"The data has no test split, so {amount} is held out.")
    return {"train": Selection("train", np.delete(rows, held_out)), "test": Selection("train", rows[held_out])}


def as_fraction(share: float) -> Fraction:
    """Return a share as it was written, so that 0.1 of 30 is exactly 3."""
    return Fraction(share).limit_denominator(10**9)


def warn_of_unused_test_share(reading: Reading) -> None:
    """Warn if `data.test_share` is set. Call it for data that brings its own test split."""
    if reading.config.test_share is not None:
        reading.warn("data.test_share has no effect, since the data has a test or validation split of its own.")


def _usable_samples(data: SourceData, targets: Targets, reading: Reading) -> dict[str, Selection]:
    """Select each of the source's splits, without its unlabelled samples if the model needs labels."""
    selections = {}
    for name, is_labelled in targets.is_labelled.items():
        count = len(is_labelled)
        if not reading.needs_labels:
            selections[name] = Selection(name, np.arange(count))
            continue
        origin = data.splits[name].origin
        rows = np.flatnonzero(is_labelled)
        if len(rows) == 0:
            reading.warn(f"{origin} has no labels, and is set aside.")
            continue
        if len(rows) < count:
            reading.warn(
                f"{count - len(rows):,} of the {count:,} samples of {origin} are unlabelled, and are left out."
            )
        selections[name] = Selection(name, rows)
    return selections


def _spread_over_classes(classes: np.ndarray, share: Fraction) -> np.ndarray:
    """Return the positions of the samples to hold out, taken at even steps through the samples sorted by class."""
    by_class = np.argsort(classes, kind="stable")
    held_out_so_far = np.arange(len(classes) + 1) * share.numerator // share.denominator
    return np.sort(by_class[np.diff(held_out_so_far) > 0])


def _without_lone_samples(held_out: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Drop from `held_out` each sample that is its class's only one, so that every class is trained on."""
    _, class_numbers, class_sizes = np.unique(classes, return_inverse=True, return_counts=True)
    can_spare = class_sizes[class_numbers] > 1
    if len(held_out) == 0 or not can_spare.any():
        return held_out
    remaining = held_out[can_spare[held_out]]
    if len(remaining) == 0:  # the test split needs a sample, so it gets the last that can be spared
        return np.flatnonzero(can_spare)[-1:]
    return remaining
