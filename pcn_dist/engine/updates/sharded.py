"""`learning.sync: sharded` for any built-in rule: each rank steps only its own part of the weights.

The weights are laid end to end, and a rank owns one *stretch* of them. It receives the sum of the ranks' gradients for
that stretch, steps it, and sends the new values to all. Only it holds the stretch's moments. A *part* is what a stretch
covers of one weight.
"""

import bisect
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.updates.sync import MetricsGetter, Moments, Sums, Sync
from pcn_dist.optim.rules import MOMENTS
from pcn_dist.torch_private import foreach_copy_

# In values. A part that begins off a multiple of 16 bytes would be copied on its way into a CUDA graph.
_ALIGNMENT = 4
# The cost of Muon's products for one value of a matrix, for each row of its shorter side. Adam's for one value is 1.
_MUON_WORK = 1 / 20


class _Part(NamedTuple):
    weight_index: int
    span: slice  # of the flattened weight


class Stretches(Sync):
    """Gives this rank the summed gradients of its stretch alone, and afterwards the other ranks' new weights."""

    def __init__(
        self, weights: Sequence[Tensor], rules: Sequence[str], group: Communicator, *, by_autograd: bool
    ) -> None:
        super().__init__(weights, group, by_autograd=by_autograd)
        self._rules = rules
        sizes = [weight.numel() for weight in weights]
        offsets = list(accumulate(sizes, initial=0))
        edges = _stretch_edges(weights, rules, offsets, group.size)
        self._stretch_lengths = [stop - start for start, stop in pairwise(edges)]  # of every rank
        self._own = _parts_between(edges[group.rank], edges[group.rank + 1], offsets)
        self._flat = weights[0].new_zeros(offsets[-1])
        self._views = [piece.view(weight.shape) for piece, weight in zip(self._flat.split(sizes), weights, strict=True)]
        self.parts = self._parts_of(weights)
        self.owners = [part.weight_index for part in self._own]

    def sum(self, gradients: Iterable[Tensor | None], get_metrics: MetricsGetter | None) -> Sums:
        present = {index: gradient.to_dense() for index, gradient in enumerate(gradients) if gradient is not None}
        is_used = [index in present for index in range(len(self.weights))]
        if not all(is_used):
            self._flat.zero_()
        foreach_copy_([self._views[index] for index in present], list(present.values()))
        stretch = self.group.sum_own_part(self._flat, self._stretch_lengths)
        pieces = stretch.split([part.numel() for part in self.parts]) if self.parts else ()
        summed = [piece.view_as(part) for piece, part in zip(pieces, self.parts, strict=True)]
        flagged = self._with_flags(is_used, get_metrics)
        return self._without_idle(summed, is_used, None if flagged is None else self.group.sum(flagged))

    def norm(self, gradients: Sequence[Tensor]) -> Tensor:
        return self.group.sum(super().norm(gradients).square()).sqrt()

    def after_step(self) -> None:
        foreach_copy_(self.weights, self._all_gather(self.parts))

    @torch.no_grad()
    def whole_moments(self, of_parts: Sequence[Moments]) -> Sequence[Moments]:
        whole: list[dict[str, Tensor]] = [{} for _ in self.weights]
        for name in dict.fromkeys(name for rule in self._rules for name in MOMENTS[rule]):
            # A part that has no such moment sends itself, and that is dropped.
            sent = [moments.get(name, part) for moments, part in zip(of_parts, self.parts, strict=True)]
            for moments, rule, gathered in zip(whole, self._rules, self._all_gather(sent), strict=True):
                if name in MOMENTS[rule]:
                    moments[name] = gathered.clone()

        steps = self._flat.new_zeros(len(self.weights), dtype=torch.float32)
        for owner, of_part in zip(self.owners, of_parts, strict=True):
            steps[owner] = of_part.get("step", 0)
        for moments, rule, step in zip(whole, self._rules, self.group.gather_equal(steps).amax(0), strict=True):
            if rule == "adam":
                moments["step"] = step
        return whole

    def fill(self, position: int, moment: Tensor, whole: Tensor) -> None:
        moment.copy_(whole.flatten()[self._own[position].span].view_as(moment))

    def _parts_of(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return views of this rank's parts of `tensors`, which are shaped like the weights."""
        views = []
        for index, span in self._own:
            view = tensors[index].detach()
            if self._rules[index] != "muon":  # Muon's matrices are owned whole, and keep their shape
                view = view.view(-1)[span]
            views.append(view)
        return views

    def _all_gather(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Join every rank's parts into tensors shaped like the weights. They are views of one buffer."""
        foreach_copy_(self._parts_of(self._views), parts)
        self.group.share_own_part(self._flat, self._stretch_lengths)
        return self._views


def _stretch_edges(weights: Sequence[Tensor], rules: Sequence[str], offsets: Sequence[int], ranks: int) -> list[int]:
    """Return where each rank's stretch begins, and then where the last ends.

    The ranks' work is as even as Muon's whole matrices allow. `offsets` has where each weight begins, and then the end.
    """
    work = [_work_of(weight, rule) for weight, rule in zip(weights, rules, strict=True)]
    work_before = list(accumulate(work, initial=0.0))
    edges = [0]
    for rank in range(1, ranks):
        wanted = work_before[-1] * rank / ranks
        index = bisect.bisect_right(work_before, wanted) - 1  # of the weight in which that much work is reached
        share = (wanted - work_before[index]) / work[index]
        size = weights[index].numel()
        if rules[index] == "muon":
            edges.append(offsets[index] + size * round(share))
        else:
            edges.append(offsets[index] + int(size * share) // _ALIGNMENT * _ALIGNMENT)
    edges.append(offsets[-1])
    return edges


def _work_of(weight: Tensor, rule: str) -> float:
    """Estimate the cost of stepping a weight."""
    if rule != "muon":
        return weight.numel()
    shorter_side = min(len(weight), weight[0].numel())
    return weight.numel() * (1 + _MUON_WORK * shorter_side)


def _parts_between(start: int, stop: int, offsets: Sequence[int]) -> list[_Part]:
    """Return the parts of the stretch from `start` to `stop`."""
    parts = []
    for index, (weight_start, weight_stop) in enumerate(pairwise(offsets)):
        part_start = max(start, weight_start)
        part_stop = min(stop, weight_stop)
        if part_start < part_stop:
            parts.append(_Part(index, slice(part_start - weight_start, part_stop - weight_start)))
    return parts
