"""The matrix products of pcn_dist's batch, run bare: the same shapes, strides and order, and nothing between."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.contenders.in_torch import wait_for_device
from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.contenders.step import one_batch
from benchmarks.workloads import Workload

aten = torch.ops.aten


class Recording(TorchDispatchMode):
    """Keeps one pair of operands of each form, since all of them would not fit in memory."""

    def __init__(self) -> None:
        super().__init__()
        self.products: list[tuple[Any, ...]] = []
        self._forms: dict[Any, tuple[Any, ...]] = {}

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        bare = aten.mm.default if function.overloadpacket in (aten.mm, aten.addmm, aten.addmm_) else function
        if bare in (aten.mm.default, torch.ops.pcn_dist.onednn_mm.default):
            form = (bare, *((a.shape, a.stride(), a.dtype) for a in args[-2:]))
            self.products.append(self._forms.setdefault(form, (bare, *args[-2:])))
        return function(*args, **(kwargs or {}))


def prepare(workload: Workload, overrides: list[str]) -> Run:
    _, step = one_batch(workload, overrides)
    with Recording() as recording:
        step()

    @torch.no_grad()
    def replay() -> None:
        for multiply, a, b in recording.products:
            multiply(a, b)

    return lambda batches: (timed(batches, replay, wait_for_device), [])


if __name__ == "__main__":
    serve(prepare)
