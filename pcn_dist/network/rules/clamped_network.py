"""A network under one choice of clamps: which nodes are free, and which terms of the energy pull on them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import LABEL, Nodes
from pcn_dist.inference.order import turns_of
from pcn_dist.inference.solvers import Solver, find_solver
from pcn_dist.network.network import Network
from pcn_dist.network.rules.state import ForwardCache, NodeSlice
from pcn_dist.network.rules.term import Term
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.rows import add_to, row_sums


@dataclass(frozen=True, eq=False)
class ClampedNetwork:
    """Holds no tensors, so one serves every batch. Its methods are all that knows how a node's values are laid out."""

    network: Network
    config: InferenceConfig
    learning: LearningConfig
    precision: Precision
    places: Mapping[str, NodeSlice]
    terms: Sequence[Term]
    free: tuple[str, ...]
    outputs: tuple[str, ...]  # unclamped, but only read at the end
    feed_forward: Sequence[tuple[Term | None, str | None]]  # what predicts next, and the node that starts there

    @cached_property
    def solver(self) -> Solver:
        return find_solver(self.config)

    @cached_property
    def active(self) -> tuple[int, ...]:
        """An amortised prediction, or one that touches an output, has no pull on any latent."""
        terms = enumerate(self.terms)
        return tuple(i for i, term in terms if not term.prediction.amortised and term.nodes.isdisjoint(self.outputs))

    @cached_property
    def turns(self) -> list[tuple[tuple[str, ...], list[int]]]:
        """The nodes that move together in a step, and the terms that touch them."""
        if self.config.order == "together":
            return [(self.free, list(self.active))]
        turns = turns_of(self.config.order, self.free, [term.nodes for term in self.terms])
        return [(nodes, [i for i in self.active if not self.terms[i].nodes.isdisjoint(nodes)]) for nodes in turns]

    @cached_property
    def sources_first(self) -> list[int]:
        """The active terms, in a network where each node has at most one."""
        predictor = {self.terms[i].target.node: i for i in self.active}
        return [predictor[node] for node in self.network.feed_forward_order or () if node in predictor]

    @cached_property
    def label_term(self) -> int:
        return next(index for index in self.active if self.terms[index].target.node == LABEL)

    @cached_property
    def first_unit(self) -> dict[str, int]:
        nodes = dict.fromkeys([*self.network.latents, *self.network.shapes])
        widths = (math.prod(self.network.shapes[node]) for node in nodes)
        return dict(zip(nodes, accumulate(widths, initial=0), strict=False))

    def units(self, node: str, device: torch.device) -> Tensor:
        """A number for each unit, counted through the whole network, which picks the unit's noise."""
        shape, first = self.network.shapes[node], self.first_unit[node]
        return torch.arange(first, first + math.prod(shape), device=device).view(shape)

    def spread(self, node: str, each_sample: Tensor) -> Tensor:
        """Shaped to broadcast over the node."""
        return each_sample.view(len(each_sample), *[1] * len(self.network.shapes[node]))

    def sum_each_sample(self, node: str, values: Tensor) -> Tensor:
        return row_sums(values)

    def add_up(self, parts: Iterable[tuple[NodeSlice, Tensor, float]], like: Nodes) -> dict[str, Tensor]:
        """The sum at each node, of tensors times factors."""
        totals: dict[str, Tensor] = {}
        for place, part, factor in sorted(parts, key=lambda part: part[2] != 1):  # a sum starts free from those
            add_to(totals, place.node, part, factor)
        return totals

    def lay_out(self, initial: Nodes, caches: Mapping[str, ForwardCache]) -> tuple[Nodes, list[ForwardCache]]:
        """From the feed-forward pass, which has an anchor for each prediction."""
        return initial, [caches[name] for name in self.network.predictions]


def clamp_network(
    network: Network,
    config: InferenceConfig,
    learning: LearningConfig,
    precision: Precision,
    clamped: Collection[str],
    started: Collection[str] = (),
) -> ClampedNetwork:
    unclamped = [node for node in network.shapes if node not in clamped]
    outputs = tuple(node for node in unclamped if _is_output(network, node))
    free = tuple(node for node in unclamped if node not in outputs)
    places = {node: NodeSlice(node) for node in network.shapes}
    terms = [Term([name], prediction, places, free) for name, prediction in network.predictions.items()]
    order = _feed_forward(network, terms, {*clamped, *started}, free)
    return ClampedNetwork(network, config, learning, precision, places, terms, free, outputs, order)


def _is_output(network: Network, node: str) -> bool:
    """An unclamped leaf, or a node under a cross-entropy, takes whatever is predicted of it."""
    predictors = network.predictors(node)
    if any(prediction.activation.cross_entropy for prediction in predictors):
        return True
    return len(predictors) == 1 and not network.readers(node) and node not in network.latents


def _feed_forward(
    network: Network, terms: Sequence[Term], known: set[str], free: Sequence[str]
) -> list[tuple[Term | None, str | None]]:
    order, waiting = [], list(terms)
    while waiting:
        ready = next((term for term in waiting if known >= term.reads), None)
        if ready is None:  # zeros go to a node that nothing predicts or, failing that, to one on a cycle
            unknown = [node for node in network.shapes if node not in known]
            roots = [node for node in unknown if not network.predictors(node)]
            node = (roots or [node for node in unknown if node in free] or unknown)[0]
        else:
            waiting.remove(ready)
            node = ready.target.node
        order.append((ready, None if node in known else node))
        known.add(node)
    return order
