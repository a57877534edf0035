"""A network under one choice of clamps: which nodes inference moves, and which terms of the energy pull on them.

Each node is one of three kinds. A *clamped* node is held at a given value. An *output* is not, but simply takes what is
predicted of it, as the label does at test time. The rest are *free*, and inference moves them.

A *term* is one prediction's part of the energy. An *amortised* prediction only gives a latent its initial value: it
learns, but inference ignores its error.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import LABEL, Nodes
from pcn_dist.inference.order import turns_of
from pcn_dist.inference.solvers import Solver, find_solver
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.network import Network
from pcn_dist.network.rules.state import ForwardCache, NodeSlice
from pcn_dist.network.rules.term import Term
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.rows import add_to, row_sums


class ForwardStep(NamedTuple):
    """One step of the feed-forward pass, which gives every node its initial value."""

    term: Term | None  # what predicts next; None if nothing can, and the node starts at zero
    started_node: str | None  # the node that gets its value here; None if the term's target has one already


class Turn(NamedTuple):
    """Nodes that move together within a step of inference."""

    nodes: tuple[str, ...]
    terms: list[int]  # the active terms that touch them


class Summand(NamedTuple):
    """`factor * values`, as one part of a sum at a node."""

    at: NodeSlice
    values: Tensor
    factor: float


@dataclass(frozen=True, eq=False)
class ClampedNetwork:
    """The structure that the rules work on. It holds no tensors, so one serves every batch.

    A term is referred to by its index in `terms`. Only the methods of this class know how a node's values are laid
    out, so `fast_paths/stacking.py` can change that by overriding them.
    """

    network: Network
    config: InferenceConfig
    learning: LearningConfig
    precision: Precision
    slices: Mapping[str, NodeSlice]  # where each node of the network is kept
    terms: Sequence[Term]
    free: tuple[str, ...]
    outputs: tuple[str, ...]
    feed_forward: Sequence[ForwardStep]

    @cached_property
    def solver(self) -> Solver:
        return find_solver(self.config)

    @cached_property
    def active(self) -> tuple[int, ...]:
        """The terms that inference descends. An amortised one, or one that touches an output, pulls on no latent."""
        return tuple(
            index
            for index, term in enumerate(self.terms)
            if not term.prediction.amortised and term.nodes.isdisjoint(self.outputs)
        )

    @cached_property
    def inactive(self) -> tuple[int, ...]:
        """The other terms. No step measures their errors."""
        return tuple(index for index in range(len(self.terms)) if index not in self.active)

    @cached_property
    def rounds_energy(self) -> bool:
        """Whether the energy is too coarse to judge a step by, since a module predicts from a latent in 16 bits."""
        predictions = [self.terms[index].prediction for index in self.active]
        modules = [prediction for prediction in predictions if isinstance(prediction, ModulePrediction)]
        return any(module.autocasts_to(self.precision) and set(module.sources) & set(self.free) for module in modules)

    @cached_property
    def turns(self) -> list[Turn]:
        """The turns of one step, under `inference.order`."""
        if self.config.order == "together":
            return [Turn(self.free, list(self.active))]
        turns = []
        for nodes in turns_of(self.config.order, self.free, [term.nodes for term in self.terms]):
            touching = [index for index in self.active if not self.terms[index].nodes.isdisjoint(nodes)]
            turns.append(Turn(nodes, touching))
        return turns

    @cached_property
    def sources_first(self) -> list[int]:
        """The active terms in feed-forward order. Empty if there is a cycle, or a node with two predictions."""
        term_by_target = {self.terms[index].target.node: index for index in self.active}
        nodes = self.network.feed_forward_order or ()
        return [term_by_target[node] for node in nodes if node in term_by_target]

    @cached_property
    def label_term(self) -> int:
        """The term that predicts the label, which must be clamped."""
        return next(index for index in self.active if self.terms[index].target.node == LABEL)

    @cached_property
    def first_unit(self) -> dict[str, int]:
        """The number of each node's first unit, when all units are counted through, those of the latents first."""
        first_unit = {}
        count = 0
        for node in dict.fromkeys([*self.network.latents, *self.network.shapes]):
            first_unit[node] = count
            count += math.prod(self.network.shapes[node])
        return first_unit

    def units(self, node: str, device: torch.device) -> Tensor:
        """Return the number of each unit of a node, which picks that unit's noise."""
        shape = self.network.shapes[node]
        first = self.first_unit[node]
        return torch.arange(first, first + math.prod(shape), device=device).view(shape)

    def spread(self, node: str, each_sample: Tensor) -> Tensor:
        """Shape one value for each sample so that it broadcasts over a node."""
        return each_sample.view(len(each_sample), *[1] * len(self.network.shapes[node]))

    def sum_each_sample(self, node: str, values: Tensor) -> Tensor:
        """Sum values of a node's shape over all but the samples."""
        return row_sums(values)

    def add_up(self, summands: Iterable[Summand], like: Nodes) -> dict[str, Tensor]:
        """Return the sum at each node that has a summand. `like` has a tensor of each node's shape."""
        totals: dict[str, Tensor] = {}
        for at, values, factor in unscaled_first(summands):
            add_to(totals, at.node, values, factor)
        return totals

    def lay_out(self, initial: Nodes, caches: Mapping[str, ForwardCache]) -> tuple[Nodes, list[ForwardCache]]:
        """Arrange the results of the feed-forward pass, which are by name, as an `InferenceState` holds them."""
        return initial, [caches[name] for name in self.network.predictions]


def unscaled_first(summands: Iterable[Summand]) -> list[Summand]:
    """Put those with a factor of 1 first. A sum that starts from one of them saves a multiplication."""
    return sorted(summands, key=lambda summand: summand.factor != 1)


def clamp_network(
    network: Network,
    config: InferenceConfig,
    learning: LearningConfig,
    precision: Precision,
    clamped: Collection[str],
    started: Collection[str] = (),
) -> ClampedNetwork:
    """Return the network with the nodes `clamped` held fixed. Those in `started` will be given their initial values."""
    unclamped = [node for node in network.shapes if node not in clamped]
    outputs = tuple(node for node in unclamped if _is_output(network, node))
    free = tuple(node for node in unclamped if node not in outputs)
    slices = {node: NodeSlice(node) for node in network.shapes}
    terms = [Term([name], prediction, slices, free) for name, prediction in network.predictions.items()]
    feed_forward = _plan_feed_forward(network, terms, {*clamped, *started}, free)
    return ClampedNetwork(network, config, learning, precision, slices, terms, free, outputs, feed_forward)


def _is_output(network: Network, node: str) -> bool:
    """Whether an unclamped node takes what is predicted of it: a leaf does, as does a node under a cross-entropy."""
    predictors = network.predictors(node)
    if any(prediction.activation.cross_entropy for prediction in predictors):
        return True
    return len(predictors) == 1 and not network.readers(node) and node not in network.latents


def _plan_feed_forward(
    network: Network, terms: Sequence[Term], given: Collection[str], free: Sequence[str]
) -> list[ForwardStep]:
    """Order the terms so that each reads only nodes that have a value, beginning from the `given` ones."""
    steps = []
    has_value = set(given)
    waiting = list(terms)
    while waiting:
        term = next((term for term in waiting if term.reads <= has_value), None)
        if term is None:
            node = _node_to_start_at_zero(network, has_value, free)
        else:
            waiting.remove(term)
            node = term.target.node
        steps.append(ForwardStep(term, None if node in has_value else node))
        has_value.add(node)
    return steps


def _node_to_start_at_zero(network: Network, has_value: Collection[str], free: Sequence[str]) -> str:
    """Choose a node that nothing predicts or, failing that, one on a cycle."""
    lacking = [node for node in network.shapes if node not in has_value]
    roots = [node for node in lacking if not network.predictors(node)]
    lacking_and_free = [node for node in lacking if node in free]
    return (roots or lacking_and_free or lacking)[0]
