"""`learning.sync: sharded` for any update rule: each rank steps only its own part of the weights.

The weights are laid end to end, and a rank owns one *stretch* of them. It receives the sum of the ranks' gradients for
that stretch, steps it, and sends the new values to all. Only it holds the stretch's moments. A *part* is what a stretch
covers of one weight.
"""

import bisect
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from torch import Tensor

from pcn_dist.compiler.graphs import as_graph
from pcn_dist.engine.updates.all_reduce import MetricsGetter, Reduced
from pcn_dist.engine.updates.updater import Optimizer
from pcn_dist.inference.nodes import Scalar
from pcn_dist.optim.rules import MOMENTS, OptimizerState, is_vector, optimize
from pcn_dist.torch_private import foreach_copy_

# In values. A part that begins off a multiple of 16 bytes would be copied on its way into a CUDA graph.
_ALIGNMENT = 4
# The cost of Muon's products for one value of a matrix, for each row of its shorter side. Adam's for one value is 1.
_MUON_WORK = 1 / 20


class _Part(NamedTuple):
    weight_index: int
    span: slice  # of the flattened weight


class ShardedOptimizer(Optimizer):
    """Steps this rank's stretch of the weights, and receives the rest from the other ranks."""

    _stretch_lengths: list[int]  # of every rank
    _parts: list[_Part]  # of this rank

    def _reduce(self, gradients: Iterable[Tensor], get_metrics: MetricsGetter | None) -> Reduced:
        """Return the summed gradients of this rank's parts alone, and the summed metrics."""
        foreach_copy_(self.reducer.views, list(gradients))
        stretch = self.group.sum_own_part(self.reducer.flat, self._stretch_lengths)
        parts = self._split(stretch)
        metrics = self.group.sum(get_metrics()) if get_metrics else None
        return Reduced(parts, metrics)

    def step(
        self,
        gradients: Sequence[Tensor],
        rate: Scalar,
        factor: Tensor | None = None,
        idle: frozenset[int] = frozenset(),
    ) -> None:
        """Step this rank's parts, and then copy every rank's into the weights."""
        parts = self._parts_of(self.weights)
        idle_parts = frozenset(index for index, part in enumerate(self._parts) if part.weight_index in idle)
        as_graph(optimize)(self.config, parts, self._scale_and_clip(gradients, factor), self.moments, rate, idle_parts)
        foreach_copy_(self.weights, self._all_gather(parts))

    def _norm(self, gradients: Sequence[Tensor]) -> Tensor:
        local_norm = super()._norm(gradients) if gradients else self.reducer.flat.new_zeros(())
        return self.group.sum(local_norm.square()).sqrt()

    def _new_moments(self) -> OptimizerState:
        """Share the weights out among the ranks, and return zero moments for this rank's parts."""
        self.reducer.allocate()
        offsets = list(accumulate((weight.numel() for weight in self.weights), initial=0))
        edges = _stretch_edges(self.weights, self.rules, offsets, self.group.size)
        self._stretch_lengths = [stop - start for start, stop in pairwise(edges)]
        self._parts = _parts_between(edges[self.group.rank], edges[self.group.rank + 1], offsets)

        rules = [self.rules[part.weight_index] for part in self._parts]
        vectors = [index for index, part in enumerate(self._parts) if is_vector(self.weights[part.weight_index])]
        return OptimizerState(rules, self._parts_of(self.weights), self.weights[0].device, vectors)

    def _whole_moments(self) -> tuple[list[list[Tensor]], Tensor]:
        local_moments = [self.moments.of(position) for position in range(len(self._parts))]
        whole_moments: list[list[Tensor]] = [[] for _ in self.weights]
        # Gather every weight's first moment, and then its second. A part that has no second sends its first again.
        for number in range(max(len(MOMENTS[rule]) for rule in self.rules)):
            gathered = self._all_gather([moments[min(number, len(moments) - 1)] for moments in local_moments])
            for moments, rule, moment in zip(whole_moments, self.rules, gathered, strict=True):
                if number < len(MOMENTS[rule]):
                    moments.append(moment.clone())

        steps = self.moments.steps.new_zeros(len(self.weights))
        steps[[part.weight_index for part in self._parts]] = self.moments.steps
        return whole_moments, self.group.gather_equal(steps).amax(0)

    def _load_moment(self, index: int, number: int, values: Tensor) -> None:
        for position, part in enumerate(self._parts):
            if part.weight_index == index:
                moment = self.moments.of(position)[number]
                moment.copy_(values.flatten()[part.span].view_as(moment))

    def _load_steps(self, steps: Tensor) -> None:
        self.moments.steps.copy_(steps[[part.weight_index for part in self._parts]])

    def _parts_of(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return views of this rank's parts of `tensors`, which are shaped like the weights."""
        views = []
        for index, span in self._parts:
            view = tensors[index].detach()
            if self.rules[index] != "muon":  # Muon's matrices are owned whole, and keep their shape
                view = view.view(-1)[span]
            views.append(view)
        return views

    def _split(self, stretch: Tensor) -> list[Tensor]:
        """Cut this rank's stretch into its parts."""
        if not self._parts:
            return []
        pieces = stretch.split([part.span.stop - part.span.start for part in self._parts])
        return [piece.view_as(part) for piece, part in zip(pieces, self._parts_of(self.weights), strict=True)]

    def _all_gather(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Join every rank's parts into tensors shaped like the weights. They are views of the reducer's buffer."""
        foreach_copy_(self._parts_of(self.reducer.views), parts)
        self.group.share_own_part(self.reducer.flat, self._stretch_lengths)
        return self.reducer.views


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
