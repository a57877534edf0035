"""Sums the gradients over the ranks, in buckets, as DistributedDataParallel does.

The gradients of all weights lie end to end in one flat buffer. A *bucket* is a stretch of it that is all-reduced as
soon as it is full, while the later gradients are still being computed. Gradients that are all there from the
start, as those of a backward pass are, travel in one.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.torch_private import foreach_copy_

# The values that fill a bucket. Below this many a collective costs mostly latency, so small weights travel together.
BUCKET = 256 * 1024

# Returns this rank's metrics of the batch, as a vector to be summed over the ranks.
MetricsGetter = Callable[[], Tensor]


class Reduced(NamedTuple):
    """Sums over the ranks."""

    gradients: list[Tensor]
    metrics: Tensor | None  # None if none were given
    idle: frozenset[int] = frozenset()  # the numbers of the weights that no rank used, whose gradients are zeros


class GradReducer:
    """All-reduces the gradients of `weights` over `group`, in the precision `wire`: "fp32" or "bf16".

    In fp32 the batch's metrics ride at the end of the last bucket, which saves them a collective of their own.
    """

    def __init__(self, weights: Sequence[Tensor], group: Communicator, wire: str) -> None:
        self._weights = weights
        self._group = group
        self._wire = wire
        self._gradient_length = sum(weight.numel() for weight in weights)
        # Both stay empty until `allocate`, which a lone rank never needs.
        self.flat = weights[0].new_empty(0)
        self.views: list[Tensor] = []  # of `flat`, in the shapes of the weights

    def __call__(self, gradients: Iterable[Tensor], get_metrics: MetricsGetter | None) -> Reduced:
        """Return the sums of the gradients and of the metrics. The next call writes over the gradients' sums.

        `get_metrics` is called as the last gradients leave, so that what it says is as fresh as can be.
        """
        if self._group.size == 1:
            return Reduced(list(gradients), get_metrics() if get_metrics else None)
        if not self.views:
            # bf16 is too coarse for the metrics, which hold counts.
            spare = len(get_metrics()) if get_metrics and self._wire == "fp32" else 0
            self.allocate(spare)

        waits, sent = self._send_full_buckets(gradients)

        metrics = get_metrics() if get_metrics else None
        end = self._gradient_length
        if metrics is not None and end + len(metrics) <= len(self.flat):
            end += len(metrics)
            self.flat[self._gradient_length : end].copy_(metrics)
        waits.append(self._send(sent, end))
        for wait in waits:
            wait()

        if end > self._gradient_length:
            metrics = self.flat[self._gradient_length : end].clone()
        elif metrics is not None:
            metrics = self._group.sum(metrics)
        return Reduced(self.views, metrics)

    def allocate(self, spare: int = 0) -> None:
        """Make the flat buffer, with room for `spare` more values after the gradients."""
        self.flat = self._weights[0].new_zeros(self._gradient_length + spare)
        pieces = self.flat[: self._gradient_length].split([weight.numel() for weight in self._weights])
        self.views = [piece.view(weight.shape) for piece, weight in zip(pieces, self._weights, strict=True)]

    def _send_full_buckets(self, gradients: Iterable[Tensor]) -> tuple[list[Callable[[], None]], int]:
        """Copy the gradients into the buffer as they come, and send every bucket but the last.

        Returns a function that waits for each bucket, and the number of values that were sent.
        """
        if isinstance(gradients, list):  # all are computed, so buckets would only add collectives
            foreach_copy_(self.views, gradients)
            return [], 0
        waits = []
        sent = 0
        filled = 0
        for view, gradient in zip(self.views, gradients, strict=True):
            view.copy_(gradient)
            filled += view.numel()
            if filled - sent >= BUCKET and filled < self._gradient_length:
                waits.append(self._send(sent, filled))
                sent = filled
        return waits, sent

    def _send(self, start: int, stop: int) -> Callable[[], None]:
        """Begin summing a stretch of the buffer in place, and return a function that waits for the sum."""
        bucket = self.flat[start:stop]
        if self._wire == "fp32":
            return self._group.start_sum(bucket)
        narrow = bucket.to(torch.bfloat16)
        wait = self._group.start_sum(narrow)

        def wait_and_widen() -> None:
            wait()
            bucket.copy_(narrow)

        return wait_and_widen
