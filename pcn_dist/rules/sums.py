"""Adding up what several links contribute to each block, in as few operations as may be."""

from itertools import pairwise

import torch
from torch import Tensor

from pcn_dist.model.tracing import is_tracing
from pcn_dist.rules.state import Nodes, Place, plus


class Sums:
    def __init__(self, like: Nodes) -> None:
        self._like = like
        self._terms: dict[str, list[tuple[int | slice | None, Tensor, float]]] = {}

    def add(self, place: Place, term: Tensor, factor: float) -> None:
        terms = self._terms.setdefault(place.block, [])
        terms.insert(0 if factor == 1 else len(terms), (place.layers, term, factor))  # a sum starts free from those

    def totals(self) -> dict[str, Tensor]:
        return {block: self._total(block) for block in self._terms}

    def _total(self, block: str) -> Tensor:
        terms = self._terms[block]
        if terms[0][0] is None:
            total = None
            for _, term, factor in terms:
                total = plus(total, term, factor)
            assert total is not None
            return total
        if is_tracing():
            return self._by_stretches_of_layers(block)
        total = torch.zeros_like(self._like[block])
        for layers, term, factor in terms:
            total[layers].add_(term, alpha=factor)
        return total

    def _by_stretches_of_layers(self, block: str) -> Tensor:
        """The compiler would turn additions to slices into one loop full of masks."""
        like = self._like[block]
        spans = []
        for layers, term, factor in self._terms[block]:
            assert layers is not None
            covered = range(len(like))[layers if isinstance(layers, slice) else slice(layers, layers + 1)]
            spans.append((covered, term if isinstance(layers, slice) else term[None], factor))
        edges = sorted({0, len(like), *(edge for covered, _, _ in spans for edge in (covered.start, covered.stop))})
        parts = []
        for start, stop in pairwise(edges):
            part = None
            for covered, term, factor in spans:
                if start in covered:
                    part = plus(part, term[start - covered.start : stop - covered.start], factor)
            parts.append(torch.zeros_like(like[start:stop]) if part is None else part)
        return torch.cat(parts)
