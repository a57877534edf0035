"""The gradients of all weights in one flat buffer, summed over the ranks."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator

# Below this many values a collective costs mostly latency, so small weights travel together.
BUCKET = 256 * 1024

MetricsGetter = Callable[[], Tensor]


class GradReducer:
    """The batch's figures ride along at the buffer's end, which saves them a collective of their own."""

    def __init__(self, weights: Sequence[Tensor], group: Communicator, wire: str) -> None:
        self.weights, self.group, self.wire = weights, group, wire
        self.length = sum(weight.numel() for weight in weights)
        self.flat = weights[0].new_empty(0)
        self.views: list[Tensor] = []

    def __call__(
        self, gradients: Iterable[Tensor], metrics: MetricsGetter | None
    ) -> tuple[list[Tensor], Tensor | None]:
        """`metrics` is called as the last gradients leave, so that what it says is as fresh as can be."""
        if self.group.size == 1:
            return list(gradients), metrics() if metrics else None
        self.allocate(len(metrics()) if metrics and not self.views and self.wire == "fp32" else 0)
        waits, sent, filled = [], 0, 0
        for view, gradient in zip(self.views, gradients, strict=True):
            filled += view.copy_(gradient).numel()
            if filled - sent >= BUCKET and filled < self.length:
                waits.append(self._send(sent, filled))
                sent = filled
        own = metrics() if metrics else None
        if own is not None and len(own) <= len(self.flat) - self.length:
            filled += self.flat[filled : filled + len(own)].copy_(own).numel()
        for wait in [*waits, self._send(sent, filled)]:
            wait()
        if filled > self.length:
            return self.views, self.flat[self.length : filled].clone()
        return self.views, None if own is None else self.group.sum(own)

    def allocate(self, spare: int = 0) -> None:
        if not self.views:
            self.flat = self.weights[0].new_zeros(self.length + spare)
            pieces = self.flat[: self.length].split([weight.numel() for weight in self.weights])
            self.views = [piece.view(weight.shape) for piece, weight in zip(pieces, self.weights, strict=True)]

    def _send(self, start: int, stop: int) -> Callable[[], None]:
        bucket = self.flat[start:stop]
        if self.wire == "fp32":
            return self.group.start_sum(bucket)
        narrow = bucket.to(torch.bfloat16)
        wait = self.group.start_sum(narrow)

        def widen() -> None:
            wait()
            bucket.copy_(narrow)

        return widen
