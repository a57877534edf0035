"""The matrix products of pcn_dist's step, run bare: the same shapes, strides and order, and nothing between."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.contenders import step
from benchmarks.contenders.in_torch import wait_for_device
from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.workloads import Workload


class Recording(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.products: list[tuple[torch.Tensor, ...]] = []

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.ops.aten.mm.out:  # every low-precision product
            self.products.append((*args, kwargs["out"]))
        return function(*args, **(kwargs or {}))


def prepare(workload: Workload, overrides: list[str]) -> Run:
    run_step = step.prepare(workload, overrides)
    with Recording() as recording:
        run_step(1)

    def replay() -> None:
        for a, b, out in recording.products:
            torch.mm(a, b, out=out)

    return lambda batches: (timed(batches, replay, wait_for_device), [])


if __name__ == "__main__":
    serve(prepare)
