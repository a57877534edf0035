"""Checks a caller's inputs to a hooked model, and sorts them by whether they have a row for each sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from pcn_dist.api.tensors import as_tensor
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT
from pcn_dist.module.calling import KEYWORD, Example


def as_example(x: Any, weight: Tensor, example: Example | None = None) -> Example:
    """Sort a hooked model's arguments into those that have a row for each sample, and those that are passed on whole.

    Args:
        x: A tensor, or a dict of the model's keywords.
        weight: One of the model's weights. Tensors move to its device, and real numbers take its type.
        example: The batch that the network was made with, if `x` is a later one.
    """
    if isinstance(x, Mapping):
        return _sort_keywords(x, weight, example)
    if isinstance(x, tuple):
        raise InputError("x is a tuple. Give the model's several inputs as a dict of its keywords.")
    inputs = _moved_to(weight, x, "x")
    if not inputs.dim():
        raise InputError("x is a single number, but its first axis must hold the samples.")
    return Example({INPUT: inputs}, {})


def _moved_to(weight: Tensor, value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    return tensor.to(weight) if tensor.is_floating_point() else tensor.to(weight.device)


def _sort_keywords(x: Mapping[str, Any], weight: Tensor, example: Example | None) -> Example:
    """Do `as_example` for a dict. The first tensor that may hold the samples tells how many there are."""
    values = dict(x)
    lengths = {}
    for key, value in x.items():
        if isinstance(value, Tensor | np.ndarray):
            values[key] = _moved_to(weight, value, key)
            was_passed_whole = example is not None and key in example.keywords
            if values[key].dim() and not was_passed_whole:
                lengths[key] = len(values[key])
    if not lengths:
        raise InputError("x has no tensor with a row for each sample.")

    samples = next(iter(lengths.values()))
    per_sample = {key for key, length in lengths.items() if length == samples}
    if example is not None and any(KEYWORD + key in example.fixed for key in lengths.keys() - per_sample):
        raise InputError(f"The inputs have different numbers of samples: {lengths}.")
    fixed = {KEYWORD + key: value for key, value in values.items() if key in per_sample}
    passed_whole = {key: value for key, value in values.items() if key not in per_sample}
    return Example(fixed, passed_whole)
