"""What turns a gradient into a weight change, and at what rate."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer

from pcn_dist.rules.config import LearningConfig

# The quintic Newton-Schulz iteration of Jordan et al. (2024), which drives singular values toward 1.
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 4
_ADAM_UPDATE_RMS = 0.2


class Muon(Optimizer):
    """Orthogonalised Nesterov momentum, scaled to the size of Adam's update so that both take one rate.

    `torch.optim.Muon` takes no convolution kernels, and computes in bf16, which most CPUs emulate slowly.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, momentum: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if not self.state[weight]:
                    self.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
                average = self.state[weight]["momentum_buffer"].lerp_(weight.grad, 1 - group["momentum"])
                update = _orthogonalise(weight.grad.lerp(average, group["momentum"]).flatten(1))
                size = _ADAM_UPDATE_RMS * math.sqrt(max(update.shape))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(update.reshape(weight.shape), alpha=group["lr"] * size)


def _orthogonalise(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / matrix.norm().clamp_min(1e-30)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix


def make_optimizers(
    parameters: Sequence[Tensor], label_side: Sequence[Tensor], config: LearningConfig
) -> list[Optimizer]:
    """Muon leaves vectors, and the weights `label_side`, to AdamW."""
    if config.optimizer == "sgd":
        return [SGD(parameters, config.rate, config.momentum or 0.0, weight_decay=config.weight_decay)]
    momentum = 0.9 if config.momentum is None else config.momentum
    optimizers: list[Optimizer] = []
    if config.optimizer == "muon":
        matrices = [p for p in parameters if p.dim() > 1 and not any(p is other for other in label_side)]
        parameters = [p for p in parameters if not any(p is matrix for matrix in matrices)]
        if matrices:
            optimizers.append(Muon(matrices, config.rate, momentum, config.weight_decay))
    if parameters:
        adam = Adam if config.optimizer == "adam" else AdamW
        betas = (momentum, 0.999)
        optimizers.append(adam(parameters, config.rate, betas, config.epsilon, config.weight_decay, fused=True))
    return optimizers


def scheduled_rate(config: LearningConfig, batch: int, batches: int) -> float:
    """The rate of batch number `batch`, from 0. It is a function of position, so a resume needs no state."""
    rising = round(config.warmup * batches)
    if batch < rising:
        return config.rate * (batch + 1) / rising
    progress = (batch - rising) / max(batches - rising, 1)
    shapes = {"constant": 1.0, "linear": 1 - progress, "cosine": (1 + math.cos(math.pi * progress)) / 2}
    return config.rate * shapes[config.schedule]
