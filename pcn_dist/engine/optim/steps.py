"""What turns gradients into weight changes. They are functions of their moments and rate, so that they compile."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adam import adam
from torch.optim.sgd import sgd

from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import Operand, matmul
from pcn_dist.numerics.tracing import is_tracing

# Each rule's moments, under the names that torch and stored checkpoints give them.
MOMENTS = {"plain": (), "sgd": ("momentum_buffer",), "muon": ("momentum_buffer",), "adam": ("exp_avg", "exp_avg_sq")}

_ADAM_BETA2 = 0.999
# The quintic Newton-Schulz iteration of Jordan et al. (2024), which drives singular values toward 1.
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 4
_ADAM_UPDATE_RMS = 0.2


class OptimizerState(nn.Module):
    """A module, so that the compiler finds these as it finds the weights."""

    steps: Tensor  # of each weight, since one may have been frozen for a while

    def __init__(self, rules: Sequence[str], weights: Sequence[Tensor], device: torch.device) -> None:
        super().__init__()
        self.rules = rules
        self.register_buffer("steps", torch.zeros(len(rules), dtype=torch.float32, device=device))
        self.each_step = self.steps.unbind()
        for index, (rule, weight) in enumerate(zip(rules, weights, strict=True)):
            for name in MOMENTS[rule]:
                self.register_buffer(f"{name}{index}", torch.zeros_like(weight.detach()))

    def of(self, index: int) -> list[Tensor]:
        return [getattr(self, f"{name}{index}") for name in MOMENTS[self.rules[index]]]


def rules_for(network: Network, weights: Sequence[Tensor], config: LearningConfig) -> tuple[str, ...]:
    """Muon leaves vectors, and the label's weights, to AdamW."""
    if config.optimizer == "sgd":
        return ("sgd" if config.momentum else "plain",) * len(weights)
    outer, is_muon = network.outer_weights(), config.optimizer == "muon"
    return tuple("muon" if is_muon and w.dim() > 1 and w not in outer else "adam" for w in weights)


def optimize(
    config: LearningConfig,
    weights: Sequence[Tensor],
    gradients: Sequence[Tensor],
    moments: OptimizerState,
    rate: Scalar,
) -> None:
    """Writes the new weights and moments over the old."""
    for rule, apply in (("plain", _sgd), ("sgd", _sgd), ("muon", _muon), ("adam", _adam)):
        if chosen := [index for index, own in enumerate(moments.rules) if own == rule]:
            laid_out = [_laid_out_as(weights[i], gradients[i]) for i in chosen]
            apply(config, [weights[i] for i in chosen], laid_out, moments, chosen, rate)


def _laid_out_as(weight: Tensor, gradient: Tensor) -> Tensor:
    """Fused kernels walk both through memory in step."""
    return gradient if gradient.stride() == weight.stride() else torch.empty_like(weight).copy_(gradient)


def _sgd(
    config: LearningConfig,
    weights: list[Tensor],
    gradients: list[Tensor],
    moments: OptimizerState,
    own: list[int],
    rate: Any,
) -> None:
    velocities: list[Tensor | None] = [next(iter(moments.of(index)), None) for index in own]
    is_traced = isinstance(rate, Tensor)
    rate = rate.detach().requires_grad_() if is_traced else rate  # torch reads any other rate back from the device
    keys: dict[str, Any] = {"weight_decay": config.weight_decay, "momentum": config.momentum or 0, "lr": rate}
    sgd(weights, gradients, velocities, foreach=not is_traced, dampening=0, nesterov=False, maximize=False, **keys)


def _adam(
    config: LearningConfig,
    weights: list[Tensor],
    gradients: list[Tensor],
    moments: OptimizerState,
    own: list[int],
    rate: Any,
) -> None:
    beta1, decay, is_coupled = _beta(config), config.weight_decay, config.optimizer == "adam"
    means, squares = (list(column) for column in zip(*map(moments.of, own), strict=True))
    if not is_tracing():
        keys: dict[str, Any] = {"beta1": beta1, "beta2": _ADAM_BETA2, "weight_decay": decay, "eps": config.epsilon}
        keys |= {"decoupled_weight_decay": not is_coupled, "amsgrad": False, "maximize": False}
        adam(weights, gradients, means, squares, [], [moments.each_step[i] for i in own], fused=True, lr=rate, **keys)
        return
    # Ours, because the compiler cannot look into torch's fused form, and its others read a CPU's rate back.
    steps = moments.steps.add_(1).to(weights[0].dtype)
    first, second = (-torch.expm1(steps * math.log(b or 1e-300)) for b in (beta1, _ADAM_BETA2))
    sizes, floors = torch.stack([rate * second.sqrt() / first, config.epsilon * second.sqrt()])
    for index, weight, gradient, mean, square in zip(own, weights, gradients, means, squares, strict=True):
        if decay and is_coupled:
            gradient = gradient + decay * weight
        elif decay:
            weight.mul_(1 - rate * decay)
        mean.add_((gradient - mean) * (1 - beta1))
        square.add_((gradient * gradient - square) * (1 - _ADAM_BETA2))
        weight.sub_(sizes[index] * mean / (square.sqrt() + floors[index]))


def _muon(
    config: LearningConfig,
    weights: list[Tensor],
    gradients: list[Tensor],
    moments: OptimizerState,
    own: list[int],
    rate: Any,
) -> None:
    """Orthogonalised Nesterov momentum, scaled to the size of Adam's update so that both take one rate.

    Ours, because torch's takes no convolution kernels, and computes in bf16, which stored runs did not.
    """
    for weight, gradient, (average,) in zip(weights, gradients, map(moments.of, own), strict=True):
        average.lerp_(gradient, 1 - _beta(config))
        update = _orthogonalise(gradient.lerp(average, _beta(config)).flatten(1))
        size = _ADAM_UPDATE_RMS * math.sqrt(max(update.shape))
        weight.mul_(1 - rate * config.weight_decay).sub_(update.reshape(weight.shape) * (rate * size))


def _orthogonalise(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / matrix.norm().clamp_min(1e-30)
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    # Each iteration is M <- P(M Mᵀ) M. For a wide M it is cheaper to follow M Mᵀ, and to multiply M once for two.
    per_product = 2 if matrix.shape[1] > 1.5 * len(matrix) else 1
    for _ in range(_ITERATIONS // per_product):
        gram = _mm(matrix, matrix.T)
        factor = a * identity + b * gram + c * _mm(gram, gram)
        if per_product == 2:
            gram = _mm(factor, _mm(gram, factor))
            factor = _mm(a * identity + b * gram + c * _mm(gram, gram), factor)
        matrix = _mm(factor, matrix)
    return matrix


def _mm(a: Tensor, b: Tensor) -> Tensor:
    return matmul(Operand(a), Operand(b))


def _beta(config: LearningConfig) -> float:
    return 0.9 if config.momentum is None else config.momentum
