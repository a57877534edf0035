"""What the rules pass to each other. These are values: a rule returns new ones, and changes none.

A node is held as its start plus its shift, and only the shift goes through a product again. That keeps errors that
are far smaller than the rounding of the states. None stands for a tensor of exact zeros, which costs no work.
"""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from pcn_dist.model.workspace import Workspace

Nodes = Mapping[str, Tensor]
# A number that changes from batch to batch. Compiled code gets it as a tensor, and so need not compile again.
Scalar = float | Tensor


class Clamps(NamedTuple):
    """One batch, or one rank's shard of it."""

    fixed: Nodes
    starts: Nodes  # of those free nodes that do not begin where they are predicted
    known: Tensor | None = None  # ones where the input was observed; the rest of it raises no error
    keys: Tensor | None = None  # a random integer for each sample, from which its noise follows

    @property
    def example(self) -> Tensor:
        """Any tensor with the batch's rows, dtype and device."""
        return next(iter((self.fixed or self.starts).values()))


class Place(NamedTuple):
    """Where a node is kept: a block of its own, or some layers of a stack of equal nodes."""

    block: str
    layers: int | slice | None = None

    def of(self, blocks: Nodes) -> Tensor | None:
        values = blocks.get(self.block)
        return values if values is None or self.layers is None else values[self.layers]

    def at(self, blocks: Nodes) -> Tensor:
        values = blocks[self.block]
        return values if self.layers is None else values[self.layers]


class Anchor(NamedTuple):
    """A prediction at the nodes' starts. It holds until the weights change."""

    work: Workspace
    inputs: list[Tensor]  # the sources, after any source activation
    drive: Tensor  # A
    mean: Tensor  # f(A)
    base: Tensor  # the target, less the skip
    gap: Tensor | None  # base - mean
    known: Tensor | None = None


class Error(NamedTuple):
    """A prediction at the nodes' present values."""

    value: Tensor | None  # E
    drive: Tensor | None  # None where f is the identity, and so nothing needs them
    mean: Tensor | None
    work: Workspace
    activated: list[tuple[Tensor, Tensor] | None]  # X and f(X) of each source that has an activation
    extra: tuple[Tensor, ...] = ()  # what else this kind of link needs for its energy


class State(NamedTuple):
    starts: Nodes  # by block
    shifts: Nodes
    anchors: list[Anchor]  # by link
    errors: list[Error]
    memory: Mapping[str, tuple[Tensor, ...]]  # the latent optimizer's, by block
    multipliers: list[Tensor | None] | None = None  # by link, from the first step on
    rate: Tensor | None = None  # each sample's, under `auto`
    step: Scalar | None = None  # counted only where a rule needs it
    keys: Tensor | None = None


def plus(a: Tensor | None, b: Tensor | None, factor: float = 1) -> Tensor | None:
    """a + factor * b."""
    if b is None:
        return a
    if a is None:
        return b if factor == 1 else b * factor
    return a.add(b, alpha=factor)


def value_at(place: Place, starts: Nodes, shifts: Nodes) -> Tensor:
    shift = place.of(shifts)
    return place.at(starts) if shift is None else place.at(starts) + shift
