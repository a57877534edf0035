"""The numbers that inference reports about a batch, and their way from the device to the host.

On the device they are sums over the samples, so that those of micro-batches, frames and ranks simply add up. They
become means when the host reads them.

A *frame* is one time step of a sequence. A *hooked* model is a user's own `nn.Module`, in which forward hooks place
the latents.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pcn_dist.numerics.rows import plus


class InferenceStats(NamedTuple):
    """What inference measured, summed over the samples. A field that does not apply is None."""

    # [steps + 1, energy_names]: each term of the energy before inference and after each step. Unless the energy is
    # tracked, it has only the first and last rows.
    energies: Tensor
    # The inference steps that were taken. Samples differ in this under `inference.tolerance`.
    steps_used: Tensor
    # The step size that `inference.rate: auto` found.
    rate: Tensor | None = None
    # [2]: the label's loss before and after inference, not scaled by the nudge β. None if `energies` has it.
    losses: Tensor | None = None
    # [2]: the squared norm of the latents' gradient before and after inference, if that was asked for.
    squared_gradients: Tensor | None = None
    # How many positions have a label, in a hooked model. A sample of text has one for each token.
    positions: Tensor | None = None
    # How a hooked model's running statistics moved, and then the number of micro-batches that moved them.
    statistics: Tensor | None = None

    def pack(self) -> Tensor:
        """Return all fields end to end in one vector, which one collective can sum."""
        return torch.cat([field.flatten() for field in self if field is not None])

    def unpack(self, packed: Tensor) -> "InferenceStats":
        """Undo `pack`: return views of the start of `packed`, with the fields and shapes of these stats."""
        sizes = [0 if field is None else field.numel() for field in self]
        pieces = packed[: sum(sizes)].split(sizes)
        fields: list[Any] = [
            None if field is None else piece.view(field.shape) for field, piece in zip(self, pieces, strict=True)
        ]
        return InferenceStats(*fields)


def add_stats(a: InferenceStats | None, b: InferenceStats) -> InferenceStats:
    """Return the sum of two stats, field by field. `a` is None when nothing has been added yet."""
    if a is None:
        return b
    sums: list[Any] = [plus(x, y) for x, y in zip(a, b, strict=True)]
    return InferenceStats(*sums)


def residual_of(squared_gradients: Tensor) -> Tensor:
    """Return the gradient's norm after inference over its norm before, or zero if there was none to begin with."""
    before, after = squared_gradients
    return torch.where(before > 0, (after / before).sqrt(), 0)


class StepMetrics(NamedTuple):
    """The numbers of one training batch, on the host, as means over the samples of all ranks."""

    inference: np.ndarray  # the energies: [steps + 1, energy_names], or only the first and last rows
    learning: np.ndarray  # the energies after each learning step: [steps, energy_names], or no rows
    steps_used: float
    auto_rate: float
    losses: Sequence[float]  # before and after inference, for each labelled position; empty with no forward pass
    signal: float  # the sum of a number that each rank sent along, such as a request to stop
    ranks: float  # how many took part in that sum


class AsyncMetrics:
    """A batch's metrics while they are still on the device.

    After `start_copy`, a `read` that comes a batch later has nothing to wait for.

    Args:
        summed: A vector summed over the ranks: packed `InferenceStats`, then the energies of any learning steps, then
            the signal and the number of ranks.
        like: Stats with the same fields and shapes as the packed ones.
        count: The samples of all ranks, by which the sums are divided.
        loss_column: Which term of the energy is the label's loss. None if there is no forward pass to take it from.
    """

    def __init__(self, summed: Tensor, like: InferenceStats, count: int, loss_column: int | None) -> None:
        self.summed = summed
        self.like = like
        self.count = count
        self._loss_column = loss_column
        self._copy_done: torch.cuda.Event | None = None

    def start_copy(self) -> "AsyncMetrics":
        """Begin copying the metrics to the host, without waiting for the device. Returns `self`."""
        if self.summed.is_cuda:
            self.summed = self.summed.to("cpu", non_blocking=True)
            self._copy_done = torch.cuda.Event()
            self._copy_done.record()
        return self

    def inference_energies(self) -> Tensor:
        """Return the energies of inference, summed over all samples, without moving them off the device."""
        energies = self.like.energies
        return self.summed[: energies.numel()].view(energies.shape)

    def read(self) -> StepMetrics:
        """Wait for the metrics if need be, and return them as means."""
        if self._copy_done is not None:
            self._copy_done.synchronize()
        values = self.summed.cpu().numpy().astype(np.float64)
        signal, ranks = values[-2:].tolist()

        remaining = values[:-2] / self.count
        means: dict[str, np.ndarray] = {}
        for name, field in zip(InferenceStats._fields, self.like, strict=True):
            if field is not None:
                means[name] = remaining[: field.numel()]
                remaining = remaining[field.numel() :]

        energies = means["energies"].reshape(self.like.energies.shape)
        return StepMetrics(
            inference=energies,
            learning=remaining.reshape(-1, energies.shape[1]),
            steps_used=float(means["steps_used"][0]),
            auto_rate=float(means["rate"][0]) if "rate" in means else 0.0,
            losses=self._losses(means, energies),
            signal=signal,
            ranks=ranks,
        )

    def _losses(self, means: dict[str, np.ndarray], energies: np.ndarray) -> list[float]:
        """Return the mean loss of a labelled position, before and after inference."""
        if "losses" in means:
            losses = means["losses"]
        elif self._loss_column is not None:
            losses = energies[[0, -1], self._loss_column]
        else:
            return []
        if "positions" in means and means["positions"][0]:
            losses = losses / means["positions"][0]
        return losses.tolist()
