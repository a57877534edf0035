"""`learning.sync: sharded` for any optimizer: each rank steps its own part of the weights.

The weights are laid end to end, and a rank owns one stretch of them. It receives the other ranks' gradients for that
stretch, steps it, and sends the new values to all. Only it holds the moments of its stretch.
"""

import bisect
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph
from pcn_dist.engine.optim.grad_reducer import MetricsGetter
from pcn_dist.engine.optim.optimizer import Optimizer
from pcn_dist.engine.optim.steps import MOMENTS, OptimizerState, optimize
from pcn_dist.inference.nodes import Scalar

# A part that begins off a multiple of 16 bytes would be copied on its way into a CUDA graph.
_ALIGNMENT = 4
# Muon's products for one value of a matrix, for each row of its shorter side, against Adam's passes over one value.
_MUON_WORK = 1 / 20


class ShardedOptimizer(Optimizer):
    def sum(
        self, gradients: Iterable[Tensor], metrics: MetricsGetter | None = None
    ) -> tuple[list[Tensor], Tensor | None]:
        torch._foreach_copy_(self.summing.views, list(gradients))
        own = self._split(self.group.sum_own_part(self.summing.flat, self.lengths))
        return own, self.group.sum(metrics()) if metrics else None

    def step(self, gradients: Sequence[Tensor], rate: Scalar, factor: Tensor | None = None) -> None:
        parts = self._own_parts(self.weights)
        as_graph(optimize)(self.config, parts, self.rescaled(gradients, factor), self.moments, rate)
        self._spread(parts)
        torch._foreach_copy_([*self.weights], self.summing.views)

    def _norm(self, gradients: Sequence[Tensor]) -> Tensor:
        own = super()._norm(gradients) if gradients else self.summing.flat.new_zeros(())
        return self.group.sum(own.square()).sqrt()

    def _new_moments(self) -> OptimizerState:
        self.summing.allocate()
        starts = list(accumulate((weight.numel() for weight in self.weights), initial=0))
        edges = _edges(self.weights, self.rules, starts, self.group.size)
        self.lengths = [stop - start for start, stop in pairwise(edges)]
        first, last = edges[self.group.rank : self.group.rank + 2]
        self._own = [
            (index, slice(max(first - start, 0), min(last, stop) - start))
            for index, (start, stop) in enumerate(pairwise(starts))
            if max(start, first) < min(stop, last)
        ]
        return OptimizerState(
            [self.rules[index] for index, _ in self._own], self._own_parts(self.weights), self.weights[0].device
        )

    def _own_parts(self, wholes: Sequence[Tensor]) -> list[Tensor]:
        """Muon's matrices are owned whole, and keep their shape."""
        return [
            wholes[i].detach() if self.rules[i] == "muon" else wholes[i].detach().view(-1)[part]
            for i, part in self._own
        ]

    def _split(self, own: Tensor) -> list[Tensor]:
        parts = own.split([part.stop - part.start for _, part in self._own]) if self._own else []
        return [part.view_as(like) for part, like in zip(parts, self._own_parts(self.weights), strict=True)]

    def _spread(self, parts: Sequence[Tensor]) -> None:
        """Fill the flat buffer with every rank's parts."""
        if parts:
            torch._foreach_copy_(self._own_parts(self.summing.views), list(parts))
        self.group.share_own_part(self.summing.flat, self.lengths)

    def _whole_moments(self) -> tuple[list[list[Tensor]], Tensor]:
        wholes: list[list[Tensor]] = [[] for _ in self.weights]
        for number in range(max(len(MOMENTS[rule]) for rule in self.rules)):
            self._spread([own[min(number, len(own) - 1)] for own in map(self.moments.of, range(len(self._own)))])
            for whole, rule, view in zip(wholes, self.rules, self.summing.views, strict=True):
                whole += [view.clone()] if number < len(MOMENTS[rule]) else []
        steps = self.moments.steps.new_zeros(len(self.weights))
        steps[[index for index, _ in self._own]] = self.moments.steps
        return wholes, self.group.gather_equal(steps).amax(0)

    def _load_moments(self, wholes: Sequence[Sequence[Tensor]], steps: Tensor) -> None:
        self.moments.steps.copy_(steps[[index for index, _ in self._own]])
        for position, (index, part) in enumerate(self._own):
            for moment, value in zip(self.moments.of(position), wholes[index], strict=True):
                moment.copy_(value.flatten()[part].view_as(moment))


def _edges(weights: Sequence[Tensor], rules: Sequence[str], starts: Sequence[int], ranks: int) -> list[int]:
    """Where each rank's stretch begins, so that their work is as even as whole matrices allow."""
    work = [
        w.numel() * (1 + _MUON_WORK * min(len(w), w[0].numel()) if rule == "muon" else 1)
        for w, rule in zip(weights, rules, strict=True)
    ]
    done, edges = list(accumulate(work, initial=0.0)), [0]
    for rank in range(1, ranks):
        wanted = done[-1] * rank / ranks
        index = bisect.bisect_right(done, wanted) - 1
        share = (wanted - done[index]) / work[index]
        size = weights[index].numel()
        within = size * round(share) if rules[index] == "muon" else int(size * share) // _ALIGNMENT * _ALIGNMENT
        edges.append(starts[index] + within)
    return [*edges, starts[-1]]
