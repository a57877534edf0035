"""The figures that inference leaves. They are sums, so those of micro-batches, frames and ranks add up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pcn_dist.numerics.rows import plus


class InferenceStats(NamedTuple):
    energies: Tensor  # [steps + 1, energy_names]; untracked, only the first and last rows
    steps_used: Tensor
    rate: Tensor | None = None  # under `auto`
    losses: Tensor | None = None  # the label's with no β, before and after inference, unless `energies` has them
    squared_gradients: Tensor | None = None  # at the start and at the end, if asked for
    positions: Tensor | None = None  # that have a label, in a hooked model
    statistics: Tensor | None = None  # how a hooked model's buffers moved, and in how many micro-batches

    def pack(self) -> Tensor:
        return torch.cat([part.flatten() for part in self if part is not None])

    def unpack(self, packed: Tensor) -> "InferenceStats":
        """A trace of this one's shapes, from the start of `packed`."""
        sizes = [0 if part is None else part.numel() for part in self]
        parts = zip(self, packed[: sum(sizes)].split(sizes), strict=True)
        found: list[Any] = [None if like is None else part.view(like.shape) for like, part in parts]
        return InferenceStats(*found)


def add_stats(a: InferenceStats | None, b: InferenceStats) -> InferenceStats:
    if a is None:
        return b
    sums: list[Any] = [plus(x, y) for x, y in zip(a, b, strict=True)]
    return InferenceStats(*sums)


def residual_of(squared_gradients: Tensor) -> Tensor:
    """The gradient's norm at the end, over that at the start. Zero if there was none to begin with."""
    before, after = squared_gradients
    return torch.where(before > 0, (after / before).sqrt(), 0)


class StepMetrics(NamedTuple):
    """A batch's, on the host, as means over the samples of all ranks."""

    inference: np.ndarray  # energies: [steps + 1, energy_names], or untracked the first and last rows
    learning: np.ndarray  # energies: [steps, energy_names], or no rows
    steps_used: float
    auto_rate: float
    losses: Sequence[float]  # feed-forward and settled, for each labelled position; empty with no forward pass
    signal: float  # a sum over the ranks
    ranks: float  # how many took part in the sum


class AsyncMetrics:
    """Figures that are still on the device. After `start_copy`, reading them a batch later waits for nothing.

    `summed` is a packed trace such as `like`, then any energies of learning, then the signal and the ranks.
    """

    def __init__(self, summed: Tensor, like: InferenceStats, count: int, loss_column: int | None) -> None:
        self.summed, self.like, self.count, self._loss_column = summed, like, count, loss_column
        self._arrival: torch.cuda.Event | None = None

    def start_copy(self) -> "AsyncMetrics":
        if self.summed.is_cuda:
            self.summed = self.summed.to("cpu", non_blocking=True)
            self._arrival = torch.cuda.Event()
            self._arrival.record()
        return self

    def inference_energies(self) -> Tensor:
        """Summed over all samples, and still on the device."""
        return self.summed[: self.like.energies.numel()].view(self.like.energies.shape)

    def read(self) -> StepMetrics:
        if self._arrival is not None:
            self._arrival.synchronize()
        rest, parts = self.summed.cpu().numpy().astype(np.float64), {}
        for name, like in zip(InferenceStats._fields, self.like, strict=True):
            if like is not None:
                parts[name], rest = rest[: like.numel()] / self.count, rest[like.numel() :]
        energies = parts["energies"].reshape(self.like.energies.shape)
        losses = energies[[0, -1], self._loss_column] if self._loss_column is not None else np.empty(0)
        losses = parts.get("losses", losses) / (parts.get("positions", [1])[0] or 1)
        learning, rate = (rest[:-2] / self.count).reshape(-1, energies.shape[1]), float(parts.get("rate", [0])[0])
        return StepMetrics(
            energies, learning, float(parts["steps_used"][0]), rate, losses.tolist(), *rest[-2:].tolist()
        )
