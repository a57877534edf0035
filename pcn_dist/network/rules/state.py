"""What the rules pass to each other. These are values: a rule returns new ones, and changes none.

A node is held as its start plus its shift, and only the shift goes through a product again. That keeps errors that
are far smaller than the rounding of the states. None, or a missing node, stands for exact zeros, which cost no work.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from pcn_dist.inference.nodes import INPUT, Nodes, Scalar
from pcn_dist.numerics.rows import plus
from pcn_dist.numerics.workspace import Workspace


class NodeSlice(NamedTuple):
    """Where values are kept: in a node of their own, or in some layers of a node that is a stack of equal ones."""

    node: str
    layers: int | slice | None = None

    def of(self, nodes: Nodes) -> Tensor | None:
        return self.at(nodes) if self.node in nodes else None

    def at(self, nodes: Nodes) -> Tensor:
        return nodes[self.node] if self.layers is None else nodes[self.node][self.layers]


class ForwardCache(NamedTuple):
    """A prediction at the nodes' starts. It holds until the weights change."""

    work: Workspace
    inputs: list[Tensor]  # the sources, after any source activation
    drive: Tensor  # A
    mean: Tensor  # f(A)
    base: Tensor  # the target, less the skip
    gap: Tensor | None  # base - mean
    known: Tensor | None = None
    precision: Tensor | None = None  # a factor on each sample's energy: β at the label, 1 / size² at a latent


class Error(NamedTuple):
    """A prediction at the nodes' present values."""

    value: Tensor | None  # E
    drive: Tensor | None  # None where f is the identity, and so nothing needs them
    mean: Tensor | None
    work: Workspace
    activated: list[tuple[Tensor, Tensor] | None]  # X and f(X) of each source that has an activation
    extra: tuple[Tensor, ...] = ()  # what else this kind of term needs for its energy


class InferenceState(NamedTuple):
    initial: Nodes
    deltas: Nodes
    caches: list[ForwardCache]  # by term
    errors: list[Error]
    memory: Mapping[str, Any]  # the solver's
    multipliers: list[Tensor | None] | None = None  # by term, from the first step on
    rate: Tensor | None = None  # each sample's, under `auto`
    step: Scalar | None = None  # counted only where a rule needs it
    sizes: Nodes | None = None  # the unit of each latent, under `inference.relative`
    energies: list[Tensor] | None = None  # each sample's, by term, for a solver that takes steps back
    keys: Tensor | None = None  # these three are the clamps', but for a nudge that `learning.reach` has lowered
    nudge: Scalar | None = None
    counted: Tensor | None = None

    @property
    def samples(self) -> int:
        return len(self.initial[INPUT])

    def value(self, place: NodeSlice) -> Tensor:
        return value_at(place, self.initial, self.deltas)

    def weighted_error(self, index: int) -> Tensor | None:
        """Π (E + λ), which is what both rules act on."""
        error = plus(self.errors[index].value, self.multipliers[index] if self.multipliers else None)
        precision = self.caches[index].precision
        return error if error is None or precision is None else error * precision


def value_at(place: NodeSlice, initial: Nodes, deltas: Nodes) -> Tensor:
    shift = place.of(deltas)
    return place.at(initial) if shift is None else place.at(initial) + shift
