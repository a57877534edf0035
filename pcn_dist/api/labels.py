"""Checks a caller's `y`, and turns it into the values at which an explicit network's label is held."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from pcn_dist.api.tensors import as_node, as_tensor
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.nodes import LABEL, Shape
from pcn_dist.module.labels import NO_PROBABILITIES
from pcn_dist.network.network import Network

Check = Literal["warn", "refuse", "later"]

# How far from 1 the probabilities of a sample may add up to.
_SUM_TOLERANCE = 1e-2


def as_label(net: Network, y: Any, samples: int | None, check: Check = "warn") -> Tensor:
    """Return the label node's values.

    Args:
        net: The network.
        y: Class numbers, one-hot rows or real values.
        samples: The number of rows that `y` must have. None takes any number.
        check: What to do about wrong values. "refuse" raises. "warn" raises for a class that does not exist, but only
            warns of values that should be probabilities and are not. "later" reads nothing back from the device: a
            wrong label becomes NaN, so that the step fails, and the caller can then check again.
    """
    if LABEL not in net.shapes:
        raise InputError(f"The network has no node {LABEL}.")
    labels = as_tensor(y, "y")

    numbers = _class_numbers(labels, net.shapes[LABEL], samples)
    if numbers is not None:
        return as_node(net, LABEL, _one_hot(numbers, net.shapes[LABEL], check), samples)

    values = as_node(net, LABEL, labels, samples)
    is_wrong = _not_probabilities(net, values)
    if is_wrong is None:
        return values
    if check == "later":
        return values.masked_fill(is_wrong, torch.nan)
    if is_wrong.any():
        if check == "refuse":
            raise InputError(NO_PROBABILITIES)
        warn_caller(NO_PROBABILITIES)
    return values


def _class_numbers(labels: Tensor, shape: Shape, samples: int | None) -> Tensor | None:
    """Return `labels` as class numbers for a label node of this `shape`, or None if they are something else.

    The result is [samples]. For a *map*, whose shape is [classes, *sides], it is [samples, *sides].
    """
    if math.prod(shape) == 1 or not labels.dim() or samples not in (None, len(labels)):
        return None
    is_map = math.prod(shape) != max(shape)

    has_one_value_per_sample = labels.dim() <= 2 and labels.numel() == len(labels)
    if has_one_value_per_sample:
        if is_map:
            raise InputError(f"The label has the shape {list(shape)}, so one class number a sample cannot fill it.")
        return labels.flatten()

    if not is_map or labels.is_floating_point() or labels.dim() != len(shape):
        return None
    if labels.shape[1:] == shape[:-1]:
        raise InputError(
            f"y has the shape {list(labels.shape)}, which fits classes along the last axis of the label, "
            f"{list(shape)}. This network takes them along the first. pcn_dist.from_module takes either, with its "
            "class_axis."
        )
    return labels if labels.shape[1:] == shape[1:] else None


def _one_hot(numbers: Tensor, shape: Shape, check: Check) -> Tensor:
    """Return class numbers as one-hot values along the second axis, with NaN for a number that names no class."""
    classes = shape[0] if numbers.dim() > 1 else math.prod(shape)
    matches = numbers[..., None] == torch.arange(classes, device=numbers.device)
    one_hot = matches.movedim(-1, 1)
    is_a_class = one_hot.any(1, keepdim=True)
    if check != "later":
        wrong = numbers[~is_a_class.squeeze(1)]
        if len(wrong):
            raise InputError(
                f"With one value a sample, y holds class numbers from 0 to {classes - 1}, but it has "
                f"{wrong[0].item()}. Real values need a column for each of the {classes} outputs."
            )
    return torch.where(is_a_class, one_hot, torch.nan)


def _not_probabilities(net: Network, values: Tensor) -> Tensor | None:
    """Return a mask of the values that should be probabilities and are not, or None if the label takes any value."""
    activations = {prediction.activation.name for prediction in net.predictions.values() if prediction.target == LABEL}
    if not activations & {"softmax", "bernoulli"}:
        return None
    is_wrong = (values < 0) | (values > 1)
    if "softmax" in activations:
        sums = values.sum(1, keepdim=True)
        is_wrong = is_wrong | ((sums - 1).abs() > _SUM_TOLERANCE)
    return is_wrong
