"""Tells what a folder, file, array or column holds from the words of its name.

A name may tell a split (`train`, `validation` or `test`) and a role (`inputs` or `labels`).
"""

import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

from pcn_dist.errors import InputError

T = TypeVar("T")

# Such a split is the test split where there is no other, and else the validation split.
HELD_OUT = "held out"

_WORDS_BY_SPLIT = {
    "train": "train training trainset trn",
    "test": "test testing testset tst t10k",
    "validation": "val valid validation validate valset dev",
    HELD_OUT: "eval evaluation holdout heldout",
}
_WORDS_BY_ROLE = {
    "inputs": "x xs image images img imgs input inputs features data pixel pixels samples",
    "labels": "y ys label labels lbl lbls target targets",
}
_SPLIT_BY_WORD = {word: split for split, words in _WORDS_BY_SPLIT.items() for word in words.split()}
_ROLE_BY_WORD = {word: role for role, words in _WORDS_BY_ROLE.items() for word in words.split()}


def words_of(name: str) -> list[str]:
    """Return a name's words in lower case. `trainImages`, `Xtrain` and `train2017` have two each."""
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()
    spaced = re.sub(r"\b([xy])(?=train|test|val)|\b(train|test|val)(?=[xy]\b|\d)", r"\1\2 ", spaced)
    return re.findall(r"[^\W_]+", spaced)


def split_of(name: str) -> str | None:
    """Return `train`, `validation`, `test` or `HELD_OUT`, by the first word of the name that tells one."""
    for word in words_of(name):
        if word in _SPLIT_BY_WORD:
            return _SPLIT_BY_WORD[word]
    return None


def splits_in(name: str) -> set[str]:
    """Return every split that a word of the name tells."""
    return {_SPLIT_BY_WORD[word] for word in words_of(name) if word in _SPLIT_BY_WORD}


def without_splits(name: str) -> str:
    """Return the name without the words that tell a split."""
    if not splits_in(name):
        return name
    return "_".join(word for word in words_of(name) if word not in _SPLIT_BY_WORD)


def is_just_a_split(name: str) -> bool:
    """Whether the name tells a split and nothing else, as `test` does and `test_tube` does not."""
    return name.lower() in _SPLIT_BY_WORD


def role_of(name: str) -> str | None:
    """Return `inputs` or `labels`, by the last word of the name that tells one: `image_labels` are labels."""
    for word in reversed(words_of(name)):
        if word in _ROLE_BY_WORD:
            return _ROLE_BY_WORD[word]
    return None


def by_split(named: Iterable[tuple[str, T]], origin: object) -> tuple[dict[str, T], list[T]]:
    """Sort (name, thing) pairs into one thing for each split, and the things that are left over.

    `test` wins over `test_extra`. Two names with an equal claim to a split are an error, which begins with `origin`.
    """
    rivals_by_split: dict[str, list[tuple[str, T]]] = {}
    left_over = []
    for name, thing in named:
        if split := split_of(name):
            rivals_by_split.setdefault(split, []).append((name, thing))
        else:
            left_over.append(thing)

    splits = {}
    for split, rivals in rivals_by_split.items():
        winners = [(name, thing) for name, thing in rivals if is_just_a_split(name)] or rivals
        winner_name, winner = winners[0]
        if len(winners) > 1:
            raise InputError(
                f"{origin}: {winner_name} and {winners[1][0]} both look like the {split} split. "
                "Keep one, or choose with data.subset."
            )
        splits[split] = winner
        left_over += [thing for name, thing in rivals if name != winner_name]

    if {HELD_OUT, "test", "validation"} <= splits.keys():
        left_over.append(splits[HELD_OUT])
    return resolve_held_out(splits), left_over


def resolve_held_out(splits: Mapping[str, T]) -> dict[str, T]:
    """Return the splits with `HELD_OUT` as the test split, or else as the validation split, or else dropped."""
    resolved = {split: thing for split, thing in splits.items() if split != HELD_OUT}
    vacant = [split for split in ("test", "validation") if split not in splits]
    if HELD_OUT in splits and vacant:
        resolved[vacant[0]] = splits[HELD_OUT]
    return resolved
