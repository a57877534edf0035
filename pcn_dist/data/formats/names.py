"""What people call splits, inputs and labels, in the names of folders, files, arrays and columns."""

import re
from collections.abc import Iterable
from typing import TypeVar

from pcn_dist.errors import InputError

T = TypeVar("T")

_SPLITS = dict.fromkeys(("train", "training", "trainset", "trn"), "train")
_SPLITS |= dict.fromkeys(("test", "testing", "testset", "tst", "t10k"), "test")
_SPLITS |= dict.fromkeys(("val", "valid", "validation", "validate", "valset", "dev"), "validation")
# These are the test split where there is no other, and else the validation split.
_SPLITS |= dict.fromkeys(("eval", "evaluation", "holdout", "heldout"), "held out")
_ROLES = dict.fromkeys(("x", "xs", "image", "images", "img", "imgs", "input", "inputs", "features", "data"), "inputs")
_ROLES |= dict.fromkeys(("pixel", "pixels", "samples"), "inputs")
_ROLES |= dict.fromkeys(("y", "ys", "label", "labels", "lbl", "lbls", "target", "targets"), "labels")


def words_of(name: str) -> list[str]:
    """`trainImages`, `Xtrain` and `train2017` too."""
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()
    spaced = re.sub(r"\b([xy])(?=train|test|val)|\b(train|test|val)(?=[xy]\b|\d)", r"\1\2 ", spaced)
    return re.findall(r"[^\W_]+", spaced)


def split_of(name: str) -> str | None:
    return next((_SPLITS[word] for word in words_of(name) if word in _SPLITS), None)


def is_just_a_split(name: str) -> bool:
    return name.lower() in _SPLITS


def role_of(name: str) -> str | None:
    return next((_ROLES[word] for word in reversed(words_of(name)) if word in _ROLES), None)


def by_split(named: Iterable[tuple[str, T]], origin: object) -> tuple[dict[str, T], list[T]]:
    """The things whose names tell a split, and the rest. `test` wins over `test_extra`."""
    found: dict[str, list[tuple[str, T]]] = {}
    rest = []
    for name, thing in named:
        if split := split_of(name):
            found.setdefault(split, []).append((name, thing))
        else:
            rest.append(thing)
    splits = {}
    for split, rivals in found.items():
        chosen = [rival for rival in rivals if is_just_a_split(rival[0])] or rivals
        if len(chosen) > 1:
            raise InputError(
                f"{origin}: {chosen[0][0]} and {chosen[1][0]} both look like the {split} split. "
                "Keep one, or choose with data.subset."
            )
        splits[split] = chosen[0][1]
        rest += [thing for name, thing in rivals if name != chosen[0][0]]
    if "held out" in splits:
        free = next((split for split in ("test", "validation") if split not in splits), None)
        held = splits.pop("held out")
        splits |= {free: held} if free else {}
        rest += [] if free else [held]
    return splits, rest
