"""Sums and broadcasts over tensors whose first axis is the batch, so that a *row* is one sample's values.

Where a tensor is optional, None stands for zeros, which cost no work.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor


def plus(a: Tensor | None, b: Tensor | None, factor: float = 1) -> Tensor | None:
    """Return `a + factor * b`."""
    if b is None:
        return a
    if a is not None:
        return a.add(b, alpha=factor)
    if factor == 1:
        return b
    return b * factor


def add_to(totals: dict[str, Tensor], node: str, term: Tensor | None, factor: float = 1) -> None:
    """Add `factor * term` to `totals[node]`, out of place. A missing entry counts as zeros."""
    total = plus(totals.get(node), term, factor)
    if total is not None:
        totals[node] = total


def map_present(
    change: Callable[[list[Tensor]], list[Tensor]], tensors: Iterable[Tensor | None]
) -> list[Tensor | None]:
    """Change all the tensors that are not None by one call, and keep each None in its place."""
    tensors = list(tensors)
    changed = iter(change([tensor for tensor in tensors if tensor is not None]))
    return [None if tensor is None else next(changed) for tensor in tensors]


def writable(gradients: Iterable[Tensor | None]) -> list[Tensor | None]:
    """Return dense tensors that can each be written to in place. One that shares another's storage is copied."""
    storages = set()
    own: list[Tensor | None] = []
    for gradient in gradients:
        if gradient is not None:
            gradient = gradient.to_dense()
            if gradient.untyped_storage() in storages:
                gradient = gradient.clone()
            storages.add(gradient.untyped_storage())
        own.append(gradient)
    return own


def with_strides_of(weight: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient laid out in memory as the weight is, because fused kernels walk through both in step."""
    if gradient.stride() == weight.stride():
        return gradient
    return torch.empty_like(weight, requires_grad=False).copy_(gradient)


def by_row(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value for each sample so that it broadcasts over `like`."""
    trailing_axes = [1] * (like.dim() - 1)
    return values.view(len(values), *trailing_axes)


def row_sums(values: Tensor) -> Tensor:
    """Sum over every axis but the first."""
    if values.dim() <= 1:
        return values
    return values.sum(tuple(range(1, values.dim())))


def at_steps(values: Tensor, steps: Tensor) -> Tensor:
    """Return `values[steps[t, i], i]` for each step t and sample i. `values` is [steps, samples, ...]."""
    trailing_axes = [1] * (values.dim() - 2)
    return values.take_along_dim(steps.view(*steps.shape, *trailing_axes), dim=0)
