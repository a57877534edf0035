"""What the contenders that use torch share."""

from collections.abc import Callable, Iterable

import numpy as np
import torch

from benchmarks.contenders.serving import Run, timed
from benchmarks.workloads import Workload


def fastest_device() -> torch.device:
    torch.set_flush_denormal(True)  # pcn_dist does, so its rivals get to as well
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def wait_for_device() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def to_arrays(tensors: Iterable[torch.Tensor]) -> list[np.ndarray]:
    return [tensor.detach().cpu().numpy().copy() for tensor in tensors]


def timing(workload: Workload, network: torch.nn.Module, step: Callable[[], object]) -> Run:
    """Each timing starts from the workload's weights, or from a recipe's own."""
    matrices = [weight for weight in network.parameters() if weight.dim() > 1]
    first = workload.arrays()[3] or to_arrays(matrices)

    def run(batches: int) -> tuple[float, list[np.ndarray]]:
        for matrix, weight in zip(matrices, first, strict=True):
            matrix.data.copy_(torch.from_numpy(weight))
        seconds, now = timed(batches, step, wait_for_device), to_arrays(matrices)
        return seconds, [after - before for after, before in zip(now, first, strict=True)] if workload.recipe else now

    return run
