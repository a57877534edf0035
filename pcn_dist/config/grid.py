"""Expands overrides such as `learning.rate=0.01,0.1` into a *grid*: every combination of the listed values.

As in Hydra, only a comma outside brackets and quotes separates values. So `model.hidden=[8,8],[16]` has two.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from pcn_dist.config.overrides import split_override
from pcn_dist.errors import InputError

_MAX_POINTS = 10_000
_CLOSING_BRACKETS = {"[": "]", "{": "}", "(": ")"}
_QUOTES = "'\""
_BEFORE_QUOTED_TEXT = ("", ",", "[", "{", ":")  # anywhere else a quote is part of a word, as in `bob's`


class Grid(NamedTuple):
    """The combinations of a sweep's overrides."""

    points: list[dict[str, str]]  # each has one value for every key that lists several
    overrides: list[list[str]]  # of each point: all that were given, in their order, with one value each


def expand_grid(overrides: Sequence[str]) -> Grid:
    """Return every combination of the overrides' values. The last swept key changes fastest."""
    keys = []
    values_of_each = []
    for override in overrides:
        key, text = split_override(override)
        keys.append(key)
        values_of_each.append(_split_values(key, text))

    swept_keys = [key for key, values in zip(keys, values_of_each, strict=True) if len(values) > 1]
    for key in swept_keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is given twice. List all of its values in one argument, as in {key}=a,b,c.")
    count = math.prod(map(len, values_of_each))
    if count > _MAX_POINTS:
        raise InputError(f"The grid has {count:,} combinations, and the limit is {_MAX_POINTS:,}.")

    grid = Grid(points=[], overrides=[])
    for values in itertools.product(*values_of_each):
        pairs = list(zip(keys, values, strict=True))
        grid.points.append({key: value for key, value in pairs if key in swept_keys})
        grid.overrides.append([f"{key}={value}" for key, value in pairs])
    return grid


def _split_values(key: str, text: str) -> list[str]:
    """Split one override's text at the commas that stand outside brackets and quotes."""
    if "," not in text:
        return [text]
    values = [""]
    unclosed: list[str] = []  # the mark that ends each open bracket or quote
    for letter in text:
        if letter == "," and not unclosed:
            values.append("")
            continue
        is_quoted = bool(unclosed) and unclosed[-1] in _QUOTES
        previous = values[-1].rstrip()[-1:]
        if unclosed and letter == unclosed[-1]:
            unclosed.pop()
        elif not is_quoted and letter in _CLOSING_BRACKETS:
            unclosed.append(_CLOSING_BRACKETS[letter])
        elif not is_quoted and letter in _QUOTES and previous in _BEFORE_QUOTED_TEXT:
            unclosed.append(letter)
        values[-1] += letter

    if unclosed:
        raise InputError(f"{key}={text} lacks a closing {unclosed[-1]}. If it has spaces, quote the whole argument.")
    values = [value.strip() for value in values]
    if "" in values:
        raise InputError(f"{key}={text} has an empty value. Put no space after a comma, and write null for no value.")
    return values
