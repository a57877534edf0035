"""What turns gradients into weight changes.

These are functions of their moments and rate, where torch's are objects, so that they compile into the batch.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pcn_dist.model.network import LABEL, Network
from pcn_dist.model.products import Operand, matmul
from pcn_dist.model.tracing import is_tracing
from pcn_dist.rules.config import LearningConfig
from pcn_dist.rules.state import Scalar

# Each rule's moments, under the names that torch and stored checkpoints give them.
MOMENTS = {"plain": (), "sgd": ("momentum_buffer",), "muon": ("momentum_buffer",), "adam": ("exp_avg", "exp_avg_sq")}

_ADAM_BETA2 = 0.999
# The quintic Newton-Schulz iteration of Jordan et al. (2024), which drives singular values toward 1.
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 4
_ADAM_UPDATE_RMS = 0.2


class Moments(NamedTuple):
    steps: Tensor
    by_weight: list[list[Tensor]]

    @classmethod
    def zeros(cls, rules: Sequence[str], weights: Sequence[Tensor], device: torch.device) -> "Moments":
        zeros = [[torch.zeros_like(w.detach()) for _ in MOMENTS[rule]] for rule, w in zip(rules, weights, strict=True)]
        return cls(torch.zeros((), dtype=torch.float32, device=device), zeros)


def rules_for(network: Network, weights: Sequence[Tensor], config: LearningConfig) -> tuple[str, ...]:
    """Muon leaves vectors, and the label's weights, to AdamW."""
    if config.optimizer == "sgd":
        return ("sgd" if config.momentum else "plain",) * len(weights)
    label_side = {weight for p in network.predictions.values() if p.target == LABEL for weight in p.parameters()}
    is_muon = config.optimizer == "muon"
    return tuple("muon" if is_muon and w.dim() > 1 and w not in label_side else "adam" for w in weights)


def optimize(
    config: LearningConfig,
    rules: Sequence[str],
    weights: Sequence[Tensor],
    gradients: Sequence[Tensor],
    moments: Moments,
    rate: Scalar,
) -> None:
    """Writes the new weights and moments over the old."""
    for rule, apply in (("plain", _sgd), ("sgd", _sgd), ("muon", _muon), ("adam", _adam)):
        if chosen := [index for index, own in enumerate(rules) if own == rule]:
            own = Moments(moments.steps, [moments.by_weight[index] for index in chosen])
            apply(
                config,
                [weights[i] for i in chosen],
                [_laid_out_as(weights[i], gradients[i]) for i in chosen],
                own,
                rate,
            )


def _laid_out_as(weight: Tensor, gradient: Tensor) -> Tensor:
    """Fused kernels walk both through memory in step."""
    return gradient if gradient.stride() == weight.stride() else torch.empty_like(weight).copy_(gradient)


def _sgd(
    config: LearningConfig, weights: list[Tensor], gradients: list[Tensor], moments: Moments, rate: Scalar
) -> None:
    if config.weight_decay:
        gradients = list(torch._foreach_add(gradients, weights, alpha=config.weight_decay))
    if config.momentum:
        velocities = [velocity for (velocity,) in moments.by_weight]
        torch._foreach_mul_(velocities, config.momentum)
        torch._foreach_add_(velocities, gradients)
        gradients = velocities
    if isinstance(rate, Tensor):
        torch._foreach_sub_(weights, [gradient * rate for gradient in gradients])
    else:
        torch._foreach_add_(weights, gradients, alpha=-rate)


def _adam(
    config: LearningConfig, weights: list[Tensor], gradients: list[Tensor], moments: Moments, rate: Scalar
) -> None:
    beta1, decay, is_coupled = _beta(config), config.weight_decay, config.optimizer == "adam"
    means, squares = (list(column) for column in zip(*moments.by_weight, strict=True))
    steps = moments.steps.add_(1)
    if not is_tracing():  # one kernel for all weights, which the compiler cannot look into
        fused = torch._fused_adam_ if is_coupled else torch._fused_adamw_
        settings: dict[str, Any] = {"beta1": beta1, "beta2": _ADAM_BETA2, "weight_decay": decay, "eps": config.epsilon}
        counts = [steps] * len(weights)
        fused(weights, gradients, means, squares, [], counts, lr=rate, amsgrad=False, maximize=False, **settings)
        return
    first, second = (-torch.expm1(steps.to(weights[0].dtype) * math.log(b or 1e-300)) for b in (beta1, _ADAM_BETA2))
    size, floor = torch.stack([rate * second.sqrt() / first, config.epsilon * second.sqrt()])
    for weight, gradient, mean, square in zip(weights, gradients, means, squares, strict=True):
        if decay and is_coupled:
            gradient = gradient + decay * weight
        elif decay:
            weight.mul_(1 - rate * decay)
        mean.add_((gradient - mean) * (1 - beta1))
        square.add_((gradient * gradient - square) * (1 - _ADAM_BETA2))
        weight.sub_(size * mean / (square.sqrt() + floor))


def _muon(
    config: LearningConfig, weights: list[Tensor], gradients: list[Tensor], moments: Moments, rate: Scalar
) -> None:
    """Orthogonalised Nesterov momentum, scaled to the size of Adam's update so that both take one rate.

    `torch.optim.Muon` takes no convolution kernels, and computes in bf16, which most CPUs emulate slowly.
    """
    for weight, gradient, (average,) in zip(weights, gradients, moments.by_weight, strict=True):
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
