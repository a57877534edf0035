"""The tensors of one batch, as the rules pass them to each other. A rule returns new values, and changes none.

A node is held as its *initial* value plus its *delta*, and only the delta goes through a matrix product again. That
keeps errors that are far smaller than the rounding of the nodes themselves. None, or a missing node, stands for exact
zeros, which cost no work.

The letters A, E and f are those of `term.py`. A *skip* is a node that is added to a prediction, as in a residual
block. The *precision* Π of a term is an inverse variance, and has nothing to do with dtypes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from pcn_dist.inference.nodes import INPUT, Nodes, Scalar
from pcn_dist.numerics.rows import plus
from pcn_dist.numerics.workspace import Workspace


class NodeSlice(NamedTuple):
    """Where a node's values are kept: in a tensor of their own, or in some layers of a stack of equal nodes."""

    node: str
    layers: int | slice | None = None

    def read(self, nodes: Nodes) -> Tensor:
        """Return these values from `nodes`, which must have them."""
        if self.layers is None:
            return nodes[self.node]
        return nodes[self.node][self.layers]

    def get(self, nodes: Nodes) -> Tensor | None:
        """Return these values from `nodes`, or None if it lacks them."""
        return self.read(nodes) if self.node in nodes else None

    def value(self, initial: Nodes, deltas: Nodes) -> Tensor:
        """Return the present values: the initial ones plus their deltas."""
        if self.node not in deltas:
            return self.read(initial)
        return self.read(initial) + self.read(deltas)


class ForwardCache(NamedTuple):
    """A prediction at the nodes' initial values. It holds until the weights change."""

    work: Workspace  # what the prediction keeps for its later products, such as its weights in their dtype
    inputs: list[Tensor]  # the sources, after any source activation
    preactivation: Tensor  # A
    mean: Tensor  # f(A)
    target: Tensor  # less the skip
    error: Tensor | None  # target - mean
    known: Tensor | None = None  # ones where the target was observed
    precision: Tensor | None = None  # Π, a factor on each sample's energy: β at the label, 1 / size² at a latent


class Activated(NamedTuple):
    """A source on both sides of its source activation."""

    before: Tensor  # X
    after: Tensor  # f(X)


class CustomError(NamedTuple):
    """What a term with a user's `ErrorModel` needs beside its error."""

    prediction: Tensor
    target: Tensor
    target_grad: Tensor  # the energy's gradient at the target


class Measurement(NamedTuple):
    """A prediction and its error, at the nodes' present values."""

    value: Tensor | None  # E
    preactivation: Tensor | None  # A. It and `mean` may be None if f is the identity, for then no rule needs them.
    mean: Tensor | None  # f(A)
    work: Workspace
    activated: list[Activated | None]  # of each source; None for one with no activation
    custom: CustomError | None = None
    change: Tensor | None = None  # what a term of `fast_paths/gram_inference.py` needs for its energy


class InferenceState(NamedTuple):
    """Where inference stands. Each list has an entry for each of `ClampedNetwork.terms`, but for `energies`."""

    initial: Nodes
    deltas: Nodes
    caches: list[ForwardCache]
    errors: list[Measurement]
    memory: Mapping[str, Any]  # the solver's
    multipliers: list[Tensor | None] | None = None  # λ, from the first step on
    rate: Tensor | None = None  # each sample's, under `inference.rate: auto`
    step: Scalar | None = None  # counted only where a rule needs it
    sizes: Nodes | None = None  # the unit of each latent, under `inference.relative`
    energies: list[Tensor] | None = None  # from `sample_energies`, for a solver that takes steps back
    keys: Tensor | None = None  # as in `Clamps`
    nudge: Scalar | None = None  # β, after `learning.reach` has lowered it
    counted: Tensor | None = None  # as in `Clamps`

    @property
    def samples(self) -> int:
        return len(self.initial[INPUT])

    @property
    def example(self) -> Tensor:
        """Any tensor with the dtype and the device of the errors."""
        return self.caches[0].mean

    def value(self, node: NodeSlice) -> Tensor:
        """Return a node's present values."""
        return node.value(self.initial, self.deltas)

    def weighted_error(self, index: int) -> Tensor | None:
        """Return Π (E + λ) of one term, which is what both inference and learning act on."""
        error = self.errors[index].value
        if self.multipliers:
            error = plus(error, self.multipliers[index])
        precision = self.caches[index].precision
        if error is None or precision is None:
            return error
        return error * precision
