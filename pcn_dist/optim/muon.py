"""Muon (Jordan et al., 2024), which steps each matrix along its orthogonalised momentum.

It is not torch's Muon, which takes no convolution kernels, and computes in bf16, as stored runs did not.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from pcn_dist.inference.nodes import Scalar
from pcn_dist.numerics.products import Operand, matmul

# The typical root mean square of Adam's update. Muon's is scaled to it, so that both take one rate.
_ADAM_UPDATE_RMS = 0.2

# The quintic Newton-Schulz iteration, which drives singular values toward 1.
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_ITERATIONS = 4
_SMALLEST_NORM = 1e-30  # keeps a zero matrix from being divided by zero
_WIDE = 1.5  # the columns for each row beyond which it pays to iterate on the Gram matrix


class Muon(torch.optim.Optimizer):
    """Steps weights of two or more axes by `muon_step`. The weight decay is decoupled, as AdamW's is."""

    def __init__(self, params: ParamsT, lr: float, momentum: float = 0.9, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else torch.enable_grad()(closure)()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                state = self.state[weight]
                if not state:
                    state["momentum_buffer"] = torch.zeros_like(weight)
                momentum = state["momentum_buffer"]
                muon_step(weight, weight.grad, momentum, group["lr"], group["momentum"], group["weight_decay"])
        return loss


def muon_step(weight: Tensor, gradient: Tensor, momentum: Tensor, rate: Scalar, beta: float, decay: float) -> None:
    """Step a weight along its orthogonalised Nesterov momentum. Both change in place."""
    momentum.lerp_(gradient, 1 - beta)
    lookahead = gradient.lerp(momentum, beta)
    update = _orthogonalise(lookahead.flatten(1))
    size = _ADAM_UPDATE_RMS * math.sqrt(max(update.shape))
    weight.mul_(1 - rate * decay)
    weight.sub_(update.reshape(weight.shape) * (rate * size))


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Return a matrix with the same singular vectors, whose singular values are all near 1."""
    rows, columns = matrix.shape
    if rows > columns:
        return _orthogonalise(matrix.T).T
    matrix = matrix / matrix.norm().clamp_min(_SMALLEST_NORM)
    identity = torch.eye(rows, dtype=matrix.dtype, device=matrix.device)
    a, b, c = _NEWTON_SCHULZ_COEFFICIENTS

    def polynomial(gram: Tensor) -> Tensor:
        return a * identity + b * gram + c * _product(gram, gram)

    # Each iteration is M <- P(M Mᵀ) M. For a wide M it is cheaper to follow the small M Mᵀ through two iterations, and
    # to multiply M once for both.
    iterations_per_pass = 2 if columns > _WIDE * rows else 1
    for _ in range(_NEWTON_SCHULZ_ITERATIONS // iterations_per_pass):
        gram = _product(matrix, matrix.T)
        factor = polynomial(gram)
        if iterations_per_pass == 2:
            gram = _product(factor, _product(gram, factor))
            factor = _product(polynomial(gram), factor)
        matrix = _product(factor, matrix)
    return matrix


def _product(a: Tensor, b: Tensor) -> Tensor:
    return matmul(Operand(a), Operand(b))
