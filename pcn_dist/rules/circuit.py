"""A network under one choice of clamps: which nodes move, which links pull on them, and in what order."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from torch import Tensor

from pcn_dist.model.network import INPUT, LABEL, Network
from pcn_dist.model.products import Precision
from pcn_dist.rules.config import InferenceConfig
from pcn_dist.rules.link import Link
from pcn_dist.rules.state import Place, State


class Turn(NamedTuple):
    """Blocks that move together, and the links that touch them."""

    blocks: tuple[str, ...]
    links: tuple[int, ...]


class Start(NamedTuple):
    """One move of the feed-forward pass. `link` predicts, and gives `node` its start. With no link that is zero."""

    link: int | None
    node: str | None


@dataclass(frozen=True, eq=False)
class Circuit:
    """Holds no tensors. `layers` is the circuit with a link for each prediction, if this one is a faster form."""

    network: Network
    config: InferenceConfig
    precision: Precision
    places: Mapping[str, Place]
    links: Sequence[Link]
    free: tuple[str, ...]  # blocks
    outputs: tuple[str, ...]  # unclamped, but only read at the end
    feed_forward: Sequence[Start]
    layers: "Circuit | None" = None
    stacks: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the nodes of each block that has several

    def __post_init__(self) -> None:
        assert self.turns is not None  # worked out now, not inside a traced batch

    @cached_property
    def active(self) -> tuple[int, ...]:
        """An amortised prediction, or one that touches an output, has no pull on any latent."""
        links = enumerate(self.links)
        return tuple(i for i, link in links if not link.prediction.amortised and link.blocks.isdisjoint(self.outputs))

    @cached_property
    def together(self) -> Turn:
        return Turn(self.free, self.active)

    @cached_property
    def turns(self) -> list[Turn]:
        if self.config.order == "together":
            return [self.together]
        distances = self._distances
        nodes = sorted(self.free, key=lambda node: -distances.get(node, math.inf))[::-1]
        return [Turn((node,), tuple(i for i in self.active if node in self.links[i].blocks)) for node in nodes]

    @cached_property
    def sources_first(self) -> list[int]:
        """The active links, in a network where each node has at most one."""
        predictor = {self.links[i].target.block: i for i in self.active}
        return [predictor[node] for node in self.network.feed_forward_order or () if node in predictor]

    @cached_property
    def first_unit(self) -> dict[str, int]:
        """A number for each unit of the network, counted through the nodes, which picks the unit's noise."""
        nodes = dict.fromkeys([*self.network.latents, *self.network.shapes])
        widths = (math.prod(self.network.shapes[node]) for node in nodes)
        return dict(zip(nodes, accumulate(widths, initial=0), strict=False))

    def samples(self, state: State) -> int:
        return len(state.starts[INPUT])

    def weight_uses(self) -> list[tuple[Tensor, list[tuple[int, int]]]]:
        """Each weight that learns, with its place among the parameters of each link that has it."""
        uses: dict[Tensor, list[tuple[int, int]]] = {weight: [] for weight in self.network.learned_weights()}
        for index, link in enumerate(self.links):
            for position, weight in enumerate(link.prediction.learned_parameters()):
                if weight in uses:
                    uses[weight].append((index, position))
        return list(uses.items())

    @property
    def _distances(self) -> dict[str, int]:
        distances, front = dict[str, int](), {LABEL}
        for distance in range(len(self.places)):
            distances |= dict.fromkeys(front, distance)
            front = {block for link in self.links if link.blocks & front for block in link.blocks} - set(distances)
        return distances


def plain_circuit(
    network: Network, config: InferenceConfig, precision: Precision, clamped: Collection[str], started: Collection[str]
) -> Circuit:
    unclamped = [node for node in network.shapes if node not in clamped]
    outputs = tuple(node for node in unclamped if _is_output(network, node))
    free = tuple(node for node in unclamped if node not in outputs)
    places = {node: Place(node) for node in network.shapes}
    links = [Link([name], prediction, places, free) for name, prediction in network.predictions.items()]
    starts = _feed_forward(network, links, {*clamped, *started}, free)
    return Circuit(network, config, precision, places, links, free, outputs, starts)


def _is_output(network: Network, node: str) -> bool:
    """An unclamped leaf, or a node under a cross-entropy, takes whatever is predicted of it."""
    predictors = network.predictors(node)
    if any(prediction.activation.cross_entropy for prediction in predictors):
        return True
    return len(predictors) == 1 and not network.readers(node) and node not in network.latents


def _feed_forward(network: Network, links: Sequence[Link], known: set[str], free: Sequence[str]) -> list[Start]:
    order, waiting = [], list(range(len(links)))
    while waiting:
        ready = next((i for i in waiting if known.issuperset(links[i].prediction.reads)), None)
        if ready is None:  # zeros go to a node that nothing predicts or, failing that, to one on a cycle
            unknown = [node for node in network.shapes if node not in known]
            roots = [node for node in unknown if not network.predictors(node)]
            node = (roots or [node for node in unknown if node in free] or unknown)[0]
        else:
            waiting.remove(ready)
            node = links[ready].prediction.target
        order.append(Start(ready, None if node in known else node))
        known.add(node)
    return order
