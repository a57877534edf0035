"""Nodes, and the values that a batch gives them.

A *node* is a named tensor of a model: its input, its label or a latent. To *clamp* a node is to hold it at a given
value while inference moves the others.

A node that inference moves is *free*. A *hooked* model is a user's own `nn.Module`, in which forward hooks place the
latents.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

INPUT = "input"
LABEL = "label"

# The shape of one sample.
Shape = tuple[int, ...]
# A tensor for each node, by the node's name. A missing node stands for exact zeros, which cost no work.
Nodes = Mapping[str, Tensor]
# A number that changes from batch to batch. Compiled code gets it as a tensor, and so need not compile again.
Scalar = float | Tensor


class Clamps(NamedTuple):
    """One batch, or a part of one, as inference takes it. Every tensor but `keywords` has a row for each sample."""

    fixed: Nodes  # the clamped nodes
    initial: Nodes  # the first values of those free nodes that do not begin where they are predicted
    known: Tensor | None = None  # ones where the input was observed; the rest of it raises no error
    keys: Tensor | None = None  # a random integer for each sample, from which its noise follows
    nudge: Scalar | None = None  # β, the strength and sign with which the label pulls
    counted: Tensor | None = None  # zero for a sample that only pads the batch
    seed: int | None = None  # of a hooked model's dropout
    keywords: Mapping[str, Any] | None = None  # a hooked model's arguments that have no row for each sample
    gates: Mapping[str, Mapping[str, Tensor]] | None = None  # by prediction, to go on holding an earlier pass's gates

    @property
    def example(self) -> Tensor:
        """Any tensor with the batch's rows and device."""
        return next(iter((self.fixed or self.initial).values()))
