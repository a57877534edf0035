"""`learning.sync: sharded` for any optimizer: each rank steps its own part of the weights.

The weights are laid end to end, and a rank owns one stretch of them. It receives the other ranks' gradients for that
stretch, steps it, and sends the new values to all. Only it holds the moments of its stretch.
"""

import bisect
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from pcn_dist.rules.optimizers import MOMENTS, Moments, optimize
from pcn_dist.rules.state import Scalar
from pcn_dist.rules.updates import Remeasure, Update

# Muon's products for one value of a matrix, for each row of its shorter side, against Adam's passes over one value.
_MUON_WORK = 1 / 20


class SharedUpdate(Update):
    def apply(self, moments: Moments, gradients: Iterable[Tensor], rate: Scalar, remeasure: Remeasure) -> None:
        flat, views = self.summing.flat, self.summing.views
        torch._foreach_copy_(views, list(gradients))
        own = self.group.sum_own_part(flat, self.lengths)
        self.run(optimize, self.config, self._own_rules, self._own_parts(self.weights), self._split(own), moments, rate)
        self._spread(self._own_parts(self.weights))
        torch._foreach_copy_([*self.weights], views)

    def _new_moments(self) -> Moments:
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
        self._own_rules = tuple(self.rules[index] for index, _ in self._own)
        return Moments.zeros(self._own_rules, self._own_parts(self.weights), self.weights[0].device)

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

    def _whole_moments(self) -> Sequence[Sequence[Tensor]]:
        wholes: list[list[Tensor]] = [[] for _ in self.weights]
        for number in range(max(len(MOMENTS[rule]) for rule in self.rules)):
            self._spread([own[min(number, len(own) - 1)] for own in self.moments.by_weight])
            for whole, rule, view in zip(wholes, self.rules, self.summing.views, strict=True):
                whole += [view.clone()] if number < len(MOMENTS[rule]) else []
        # A rank that owns none of Adam's weights has not counted its steps.
        self.moments.steps.copy_(
            torch.cat(list(self.group.gather(self.moments.steps[None], [1] * self.group.size))).max()
        )
        return wholes

    def _load_moments(self, by_weight: Sequence[Sequence[Tensor]]) -> None:
        for own, (index, part) in zip(self.moments.by_weight, self._own, strict=True):
            for moment, value in zip(own, by_weight[index], strict=True):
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
        edges.append(starts[index] + int(weights[index].numel() * (round(share) if rules[index] == "muon" else share)))
    return [*edges, starts[-1]]
