"""Activations f, each with the gain-modulated error H = E * f'(A) as one fused kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

ActivationName = Literal["relu", "leaky_relu", "tanh", "sigmoid", "gelu", "identity"]
LEAK = 0.01

aten = torch.ops.aten


@dataclass(frozen=True)
class Activation:
    """Both functions return `out`, or one of their arguments where there is nothing to compute."""

    apply: Callable[[Tensor, Tensor], Tensor]  # (A, out) -> f(A)
    modulate: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # (E, A, f(A), out) -> H
    is_softmax: bool = False

    def twice_energy(self, error: Tensor, drive: Tensor, target: Tensor) -> Tensor:
        """|E|^2 summed over the batch, or twice the cross-entropy. Callers halve a whole trace at once."""
        if self.is_softmax:
            return -2 * torch.dot(target.flatten(), drive.log_softmax(1).flatten())
        if error.dim() == 4 and not error.is_contiguous():
            error = error.permute(0, 2, 3, 1)  # channels last flattens without a copy in this order
        flat = error.flatten()
        return torch.dot(flat, flat)


ACTIVATIONS = {
    "identity": Activation(lambda a, out: a, lambda e, a, mean, out: e),
    "relu": Activation(
        lambda a, out: torch.clamp_min(a, 0, out=out),
        lambda e, a, mean, out: aten.threshold_backward.grad_input(e, a, 0, grad_input=out),
    ),
    "leaky_relu": Activation(
        lambda a, out: aten.leaky_relu.out(a, LEAK, out=out),
        lambda e, a, mean, out: aten.leaky_relu_backward.grad_input(e, a, LEAK, False, grad_input=out),
    ),
    "tanh": Activation(
        lambda a, out: torch.tanh(a, out=out),
        lambda e, a, mean, out: aten.tanh_backward.grad_input(e, mean, grad_input=out),
    ),
    "sigmoid": Activation(
        lambda a, out: torch.sigmoid(a, out=out),
        lambda e, a, mean, out: aten.sigmoid_backward.grad_input(e, mean, grad_input=out),
    ),
    "gelu": Activation(
        lambda a, out: aten.gelu.out(a, out=out),
        lambda e, a, mean, out: aten.gelu_backward.grad_input(e, a, grad_input=out),
    ),
    # Under cross-entropy the Jacobian cancels: H = Y - softmax(A) = E.
    "softmax": Activation(
        lambda a, out: aten._softmax.out(a, 1, False, out=out), lambda e, a, mean, out: e, is_softmax=True
    ),
}
