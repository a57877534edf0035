"""A batch's figures over all ranks. They travel as one vector, and are read from the device only when wanted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pcn_dist.rules.settled import Trace


class Figures(NamedTuple):
    """Means over the samples."""

    inference: np.ndarray  # energies: [steps + 1, energy_names], or untracked the first and last rows
    learning: np.ndarray  # energies: [steps, energy_names], or no rows
    steps_used: float
    auto_rate: float
    signal: float  # a sum over the ranks
    ranks: float  # how many took part in the sum


def pack_inference(traces: Sequence[Trace]) -> Tensor:
    packed = [
        torch.cat([t.energies.flatten(), torch.stack([t.steps_used, t.steps_used * 0 if t.rate is None else t.rate])])
        for t in traces
    ]
    return packed[0] if len(packed) == 1 else torch.stack(packed).sum(0)


class Totals:
    """Its copy to the host starts at once, so reading it a batch later waits for nothing."""

    def __init__(self, summed: Tensor, shape: Sequence[int], count: int) -> None:
        self.summed, self.shape, self.count = summed, shape, count
        self._arrival: torch.cuda.Event | None = None

    def start_copy(self) -> "Totals":
        if self.summed.is_cuda:
            self.summed = self.summed.to("cpu", non_blocking=True)
            self._arrival = torch.cuda.Event()
            self._arrival.record()
        return self

    def inference_energies(self) -> Tensor:
        """Summed over all samples, and still on the device."""
        return self.summed[: self.shape[0] * self.shape[1]]

    def read(self) -> Figures:
        if self._arrival is not None:
            self._arrival.synchronize()
        summed, (rows, columns) = self.summed.cpu().double().numpy(), self.shape
        means, end = summed[:-2] / self.count, rows * columns
        inference, learning = means[:end].reshape(rows, columns), means[end + 2 :].reshape(-1, columns)
        return Figures(inference, learning, float(means[end]), float(means[end + 1]), *summed[-2:].tolist())
