"""`learning.sync: allreduce`: sums the gradients over the ranks in buckets, as DistributedDataParallel does.

A *bucket* is a buffer for the gradients of some neighbouring weights. It is all-reduced as soon as it is full, while
the other gradients are still being computed. The buckets and their order follow from the weights' sizes alone, so they
are the same on every rank and in every batch.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.updates.sync import MetricsGetter, Sums, Sync
from pcn_dist.errors import RunError
from pcn_dist.torch_private import foreach_copy_

# The values that fill a bucket. Below this many a collective costs mostly latency, so small weights travel together.
BUCKET = 256 * 1024
# A module's buckets grow with it, up to DDP's 25 MB: an eighth of its weights leaves little to send after the pass.
_MODULE_BUCKETS = 8
_LARGEST_BUCKET = 25 * 2**20 // 4


class AllReduce(Sync):
    """Sums every gradient over the ranks, in the precision `wire`, after which every rank takes the whole step.

    In fp32 the batch's metrics ride at the end of the last bucket, which saves them a collective of their own.
    """

    def __init__(self, weights: Sequence[Tensor], group: Communicator, wire: str, *, by_autograd: bool) -> None:
        super().__init__(weights, group, by_autograd=by_autograd)
        self._wire = wire
        self._buckets = _buckets_of(weights, by_autograd=by_autograd)  # the numbers of each one's weights
        self._flats: dict[int, Tensor] = {}  # by bucket
        self._views: dict[int, Tensor] = {}  # of the buffers, by weight
        self._finished_once: set[int] | None = None  # the weights whose gradient a backward pass writes just once
        self._begin()

    @contextlib.contextmanager
    def during_backward(self, *, is_last: bool) -> Iterator[None]:
        """Send each bucket as soon as the last backward pass has finished its gradients."""
        if not is_last:
            yield
            return
        self._begin()
        writes: Counter[int] = Counter()
        with contextlib.ExitStack() as hooks:
            for index, weight in enumerate(self.weights):
                hooks.enter_context(
                    weight.register_post_accumulate_grad_hook(partial(self._on_gradient, writes, index))
                )
            yield
        # Reentrant checkpoints write a shared weight's gradient several times. So the first pass is only watched.
        if self._finished_once is None and writes:
            self._finished_once = {index for index in range(len(self.weights)) if writes[index] <= 1}

    def sum(self, gradients: Iterable[Tensor | None], get_metrics: MetricsGetter | None) -> Sums:
        try:
            is_used = []
            for index, gradient in enumerate(gradients):  # an explicit network computes each as it is asked for
                is_used.append(gradient is not None)
                self._add(index, gradient)

            flagged = self._with_flags(is_used, get_metrics)
            # bf16 is too coarse for the metrics, which hold counts.
            riding = self._send_next(riders=flagged if self._wire == "fp32" else None)
            for wait in self._waits:
                wait()
        finally:
            self._begin()
        if flagged is not None:
            flagged = riding.clone() if len(riding) else self.group.sum(flagged)
        return self._without_idle([self._views[index] for index in range(len(self.weights))], is_used, flagged)

    def _begin(self) -> None:
        self._finished: dict[int, Tensor | None] = {}  # the gradients that are ready, and None once they are sent
        self._waits: list[Callable[[], None]] = []  # for each bucket that has been sent

    def _on_gradient(self, writes: Counter[int], index: int, weight: Tensor) -> None:
        writes[index] += 1
        if index in self._finished:
            raise RunError(
                "A weight got more gradient after its own had been sent to the other ranks. A reentrant checkpoint "
                "does that, in a model whose graph changes from batch to batch. Pass it use_reentrant=False."
            )
        if self._finished_once is not None and index in self._finished_once:
            self._add(index, weight.grad)

    def _add(self, index: int, gradient: Tensor | None) -> None:
        """Note that a weight's gradient is final, and send the buckets that are now full, but for the last."""
        self._finished.setdefault(index, gradient)
        while len(self._waits) < len(self._buckets) - 1:
            if not all(index in self._finished for index in reversed(self._buckets[len(self._waits)])):
                break
            self._send_next()

    @torch.no_grad()
    def _send_next(self, riders: Tensor | None = None) -> Tensor:
        """Begin to sum the next bucket, with any `riders` after its gradients. Returns where the riders lie."""
        number = len(self._waits)
        indices = self._buckets[number]
        length = sum(self.weights[index].numel() for index in indices)
        stop = length if riders is None else length + len(riders)
        if len(self._flats.get(number, ())) < stop or number not in self._flats:
            self._allocate(number, stop)
        bucket = self._flats[number][:stop]

        gradients = {index: gradient for index in indices if (gradient := self._finished[index]) is not None}
        if len(gradients) < len(indices):
            bucket.zero_()
        foreach_copy_([self._views[index] for index in gradients], [each.to_dense() for each in gradients.values()])
        for index, gradient in gradients.items():  # only the bucket need hold them now
            self._finished[index] = None
            if self.weights[index].grad is gradient:
                self.weights[index].grad = self._views[index]
        if riders is not None:
            bucket[length:].copy_(riders)
        self._waits.append(self._start_sum(bucket))
        return bucket[length:]

    def _allocate(self, number: int, length: int) -> None:
        self._flats[number] = self.weights[0].new_zeros(length)
        offset = 0
        for index in self._buckets[number]:
            weight = self.weights[index]
            # A fused optimizer walks through a weight and its gradient in step, so both must be laid out alike.
            strides = torch.empty_like(weight, device="meta").stride()
            self._views[index] = self._flats[number].as_strided(weight.shape, strides, offset)
            offset += weight.numel()

    def _start_sum(self, bucket: Tensor) -> Callable[[], None]:
        """Begin summing a bucket in place, and return a function that waits for the sum."""
        if self._wire == "fp32":
            return self.group.start_sum(bucket)
        narrow = bucket.to(torch.bfloat16)
        wait = self.group.start_sum(narrow)

        def wait_and_widen() -> None:
            wait()
            bucket.copy_(narrow)

        return wait_and_widen


def _buckets_of(weights: Sequence[Tensor], *, by_autograd: bool) -> list[list[int]]:
    """Group the weights' numbers into buckets, in the order in which their gradients are likely to be finished."""
    order = list(range(len(weights)))
    capacity = BUCKET
    if by_autograd:
        order.reverse()
        total = sum(weight.numel() for weight in weights)
        capacity = max(BUCKET, min(total // _MODULE_BUCKETS, _LARGEST_BUCKET))
    buckets: list[list[int]] = []
    filled = capacity
    for index in order:
        if filled >= capacity:
            buckets.append([])
            filled = 0
        buckets[-1].append(index)
        filled += weights[index].numel()
    return buckets
