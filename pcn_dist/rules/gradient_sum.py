"""The gradients of all weights in one flat buffer, summed over the ranks."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from pcn_dist.parallel.group import Group

# Below this many values a collective costs mostly latency, so small weights travel together.
_BUCKET = 256 * 1024


class GradientSum:
    """A short note can ride along at the buffer's end, which saves it a collective of its own."""

    def __init__(self, weights: Sequence[Tensor], group: Group, wire: str) -> None:
        self.weights, self.group, self.wire = weights, group, wire
        self.length = sum(weight.numel() for weight in weights)
        self.flat = weights[0].new_empty(0)
        self.views: list[Tensor] = []
        self._write_note: Callable[[], Tensor] | None = None
        self._note: Tensor | None = None

    @property
    def has_note(self) -> bool:
        return self._write_note is not None

    def post(self, write_note: Callable[[], Tensor] | None) -> None:
        """It is written as the next gradients leave, so that it is as fresh as can be."""
        self._write_note, self._note = write_note, None

    def collect(self) -> Tensor:
        """The sum of the ranks' notes."""
        if self._note is None:
            assert self._write_note is not None
            self._note = self.group.sum(self._write_note())
        note, self._write_note, self._note = self._note, None, None
        return note

    def __call__(self, gradients: Iterable[Tensor]) -> Sequence[Tensor]:
        if self.group.size == 1:
            return list(gradients)
        rides = self._write_note is not None and self._note is None and self.wire == "fp32"
        self.allocate(len(self._write_note()) if rides and self._write_note and not self.views else 0)
        waits, sent, filled = [], 0, 0
        for view, gradient in zip(self.views, gradients, strict=True):
            filled += view.copy_(gradient).numel()
            if filled - sent >= _BUCKET and filled < self.length:
                waits.append(self._send(sent, filled))
                sent = filled
        note = self._write_note() if rides and self._write_note else self.flat[:0]
        if len(note) <= len(self.flat) - self.length:
            filled += self.flat[filled : filled + len(note)].copy_(note).numel()
        waits.append(self._send(sent, filled))
        for wait in waits:
            wait()
        if filled > self.length:
            self._note = self.flat[self.length : filled].clone()
        return self.views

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
