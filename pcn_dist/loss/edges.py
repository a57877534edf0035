"""The two edges of a *stage*: a run of neighbouring layers, when a model is spread over several ranks.

A stage's closure starts from the tensors that the stage before has sent, and ends on those that it sends on. It has no
loss, so it returns a stand-in, whose backward pass starts from the gradients that the next stage has sent back.
Inference can then treat a stage as it does a whole model.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Edges:
    """What crosses a stage's edges for one micro-batch. Whoever sends and receives fills and reads these attributes.

    Args:
        is_first: Whether no stage comes before this one.
        holds_top: Whether no later stage has a latent.

    Attributes:
        inputs: What the stage before has sent, as leaves of autograd's graph. Set them by `receive`.
        outputs: What the last forward pass gave, with no graph.
        output_gradients: What the next stage has sent back.
        input_gradients: What the last backward pass gave, or None for an input that it did not reach.
    """

    def __init__(self, *, is_first: bool, holds_top: bool) -> None:
        self.is_first = is_first
        self.holds_top = holds_top
        self.inputs: list[Tensor] = []
        self.outputs: list[Tensor] = []
        self.needs_gradient: list[bool] = []  # for each output
        self.output_gradients: Sequence[Tensor | None] = ()
        self.input_gradients: list[Tensor | None] = []

    def receive(self, inputs: Sequence[Tensor]) -> None:
        """Take the inputs of the next forward pass."""
        self.inputs = [x.detach().requires_grad_(x.requires_grad) for x in inputs]

    def enter(self) -> list[Tensor]:
        """Return the inputs for a closure to start from. They are copies, since a layer may write to them."""
        self.input_gradients = [None] * len(self.inputs)
        return [_Entry.apply(x, self.input_gradients, index) for index, x in enumerate(self.inputs)]

    def leave(self, outputs: Sequence[Tensor], rows: int = 1) -> Tensor:
        """Return what a closure that has reached these outputs returns in place of a loss: a zero for each row."""
        self.outputs = [output.detach() for output in outputs]
        self.needs_gradient = [output.requires_grad for output in outputs]
        dtype = torch.float64 if any(output.dtype == torch.float64 for output in outputs) else torch.float32
        zeros = outputs[0].new_zeros(rows, dtype=dtype).requires_grad_()
        return _Exit.apply(self, zeros, *outputs)

    def around_backward(self) -> contextlib.AbstractContextManager[None]:
        """Return the context of a backward pass. It needs `output_gradients`, and leaves `input_gradients`."""
        return contextlib.nullcontext()


class _Entry(torch.autograd.Function):
    """Copies an input, and keeps its gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, gradients: list[Tensor | None], index: int) -> Tensor:
        ctx.gradients = gradients
        ctx.index = index
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, ...]:
        ctx.gradients[ctx.index] = gradient
        return None, None, None


class _Exit(torch.autograd.Function):
    """The stand-in for a loss."""

    @staticmethod
    def forward(ctx: Any, edges: Edges, zeros: Tensor, *outputs: Tensor) -> Tensor:
        ctx.edges = edges
        return zeros.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        gradients = ctx.edges.output_gradients
        ctx.edges.output_gradients = ()
        return None, None, *gradients
