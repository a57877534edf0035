"""Lets a pipeline schedule drive inference on one stage, a pass at a time. `edges.py` defines a stage.

K steps of inversion are K *runs* of the schedule over the same micro-batches. A run's forward pass is a sweep up, and
its backward pass a sweep down. Only the last run reaches the weights. The schedule sees each stage as a single node of
autograd's graph, whose forward and backward methods let `settling` go on to its next pause.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from pcn_dist.errors import InputError, RunError
from pcn_dist.loss.edges import Edges
from pcn_dist.loss.method import Method
from pcn_dist.loss.runner import without_autocast
from pcn_dist.loss.settle import Settling

T = TypeVar("T")


class StageCall(Generic[T]):
    """Inference and learning for one micro-batch on one stage.

    Args:
        settling: Its inference, which has not begun.
        edges: Those that its closure uses.
        learn: Makes the backward pass that learns, given what `settling` returns.

    Attributes:
        method: What moves the latents, from the first pause on.
    """

    method: Method

    def __init__(self, settling: Settling[T], edges: Edges, learn: Callable[[T], None]) -> None:
        self.edges = edges
        self._settling = settling
        self._learn = learn
        self._result: list[T] = []  # once inference has ended

    def __call__(self, inputs: Sequence[Tensor], device: torch.device) -> Sequence[Tensor]:
        """Make the next forward pass, and return its outputs. Their backward pass makes the next sweep down."""
        # Tokens and frozen layers need no gradient, but the node must run all the same.
        needs_gradient = torch.empty(0, device=device, requires_grad=True)
        return _Node.apply(self, needs_gradient, *inputs)

    def close(self) -> None:
        """Give up any inference that a failure has left unfinished."""
        self._settling.close()

    def forward(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        self.edges.receive(inputs)
        self._resume()
        outputs = self.edges.outputs
        self.edges.outputs = []
        return outputs

    def backward(self, gradients: Sequence[Tensor | None]) -> list[Tensor | None]:
        self.edges.output_gradients = gradients
        if self._result:
            vars(self).pop("method", None)
            with without_autocast():
                self._learn(self._result.pop())
        else:
            self._resume()
        input_gradients = self.edges.input_gradients
        self.edges.input_gradients = []
        return input_gradients

    def _resume(self) -> None:
        try:
            self.method = next(self._settling)
        except StopIteration as end:
            self._result.append(end.value)


def share_beta(
    methods: Sequence[Sequence[Method]], losses: Sequence[Tensor], sum_over_stages: Callable[[Tensor], object]
) -> None:
    """Choose each micro-batch's β by the reach, after the first sweep down. That takes one sum over the stages.

    Args:
        methods: For each micro-batch, the method of each of this rank's stages.
        losses: Each micro-batch's plain losses, which are zeros except on the last stage.
        sum_over_stages: Sums a tensor over the ranks of one pipeline, in place.
    """
    parts = []
    for of_stages, loss in zip(methods, losses, strict=True):
        squares = [method.first_squared_norms for method in of_stages if method.first_squared_norms is not None]
        parts.append(torch.stack([loss.to(squares[0]).view_as(squares[0]), torch.stack(squares).sum(0)]))
    totals = torch.cat(parts, dim=1)
    sum_over_stages(totals)
    for of_stages, total in zip(methods, totals.split([part.shape[1] for part in parts], dim=1), strict=True):
        for method in of_stages:
            method.choose_beta(*total)


def is_stage_node(node: Any) -> bool:
    """Whether a node of autograd's graph stands for a whole stage."""
    return isinstance(getattr(node, "call", None), StageCall)


@contextlib.contextmanager
def with_own_errors() -> Iterator[None]:
    """Raise the errors of ours, and of memory, that a schedule has wrapped in one of its own."""
    try:
        yield
    except RuntimeError as error:
        cause = error.__cause__
        is_memory = isinstance(cause, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(cause)
        if cause is not None and (is_memory or isinstance(cause, InputError | RunError)):
            raise cause from None
        raise


class _Node(torch.autograd.Function):
    """A stage, as the schedule sees it."""

    @staticmethod
    def forward(ctx: Any, call: StageCall[Any], needs_gradient: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.call = call
        outputs = call.forward(inputs)
        pairs = zip(outputs, call.edges.needs_gradient, strict=True)
        ctx.mark_non_differentiable(*(output for output, needs in pairs if not needs))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.call.backward(gradients)
