"""The update rules, which turn gradients into changes of the weights.

There are four: "plain" is SGD, "sgd" is SGD with momentum, "adam" is Adam or AdamW, and "muon" is Muon. A rule's
*moments* are the running averages that it keeps for each weight. The rules are functions that take their moments and
their rate as arguments, and not `torch.optim` objects, so that they compile, and need no new graph for a new rate.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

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
MOMENTS = {
    "plain": (),
    "sgd": ("momentum_buffer",),
    "muon": ("momentum_buffer",),
    "adam": ("exp_avg", "exp_avg_sq"),
}

_DEFAULT_BETA1 = 0.9
_NEARLY_ZERO_BETA = 1e-300  # stands for a beta of 0, which has no logarithm
# The typical root mean square of Adam's update. Muon's is scaled to it.
_ADAM_UPDATE_RMS = 0.2

# The quintic Newton-Schulz iteration of Jordan et al. (2024), which drives singular values toward 1.
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_ITERATIONS = 4
_SMALLEST_NORM = 1e-30  # keeps a zero matrix from being divided by zero
_WIDE = 1.5  # the columns for each row beyond which it pays to iterate on the Gram matrix


class OptimizerState(nn.Module):
    """The moments and the step count of each weight.

    They are the buffers of a module, so that the compiler finds them as it finds the weights.

    Args:
        rules: The rule of each weight.
        weights: The weights, or the parts of them that this rank steps.
        device: Where the step counts are kept.
        vectors: The numbers of those that belong to a weight with fewer than two axes. Unset, their shapes tell.
    """

    steps: Tensor  # one count for each weight, since a weight may have been frozen for a while

    def __init__(
        self,
        rules: Sequence[str],
        weights: Sequence[Tensor],
        device: torch.device,
        vectors: Iterable[int] | None = None,
    ) -> None:
        super().__init__()
        self.rules = rules
        if vectors is None:
            vectors = (index for index, weight in enumerate(weights) if is_vector(weight))
        self.vectors = frozenset(vectors)
        self.register_buffer("steps", torch.zeros(len(rules), dtype=torch.float32, device=device))
        self.step_views = self.steps.unbind()  # torch's Adam takes a tensor for each weight
        for index, (rule, weight) in enumerate(zip(rules, weights, strict=True)):
            for name in MOMENTS[rule]:
                self.register_buffer(f"{name}{index}", torch.zeros_like(weight.detach()))

    def of(self, index: int) -> list[Tensor]:
        """Return the moments of weight number `index`, in the order of `MOMENTS`."""
        return [getattr(self, f"{name}{index}") for name in MOMENTS[self.rules[index]]]


class _RuleGroup(NamedTuple):
    """The weights that share a rule and a weight decay."""

    indices: list[int]  # into the `OptimizerState`
    weights: list[Tensor]
    gradients: list[Tensor]
    decay: float


def is_vector(weight: Tensor) -> bool:
    """Whether a weight has fewer than two axes, as biases and the scales of norms do."""
    return weight.dim() < 2


def rules_for(network: Network, weights: Sequence[Tensor], config: LearningConfig) -> tuple[str, ...]:
    """Return the rule of each weight. Muon leaves vectors, embeddings and the label's weights to AdamW."""
    if config.optimizer == "sgd":
        rule = "sgd" if config.momentum else "plain"
        return (rule,) * len(weights)
    if config.optimizer != "muon":
        return ("adam",) * len(weights)
    outer = network.outer_weights()
    return tuple("muon" if weight.dim() > 1 and weight not in outer else "adam" for weight in weights)


def optimize(
    config: LearningConfig,
    weights: Sequence[Tensor],
    gradients: Sequence[Tensor],
    moments: OptimizerState,
    rate: Scalar,
    idle: frozenset[int] = frozenset(),
) -> None:
    """Step each weight by its rule, but for those numbered in `idle`. The weights and the moments change in place."""
    for rule, update in (("plain", _sgd), ("sgd", _sgd), ("muon", _muon), ("adam", _adam)):
        indices_by_decay: dict[float, list[int]] = {}
        for index, its_rule in enumerate(moments.rules):
            if its_rule == rule and index not in idle:
                is_decayed = config.decay_vectors or index not in moments.vectors
                decay = config.weight_decay if is_decayed else 0.0
                indices_by_decay.setdefault(decay, []).append(index)
        for decay, indices in indices_by_decay.items():
            group = _RuleGroup(
                indices,
                weights=[weights[index] for index in indices],
                gradients=[_with_strides_of(weights[index], gradients[index]) for index in indices],
                decay=decay,
            )
            update(config, group, moments, rate)


def _with_strides_of(weight: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient laid out in memory as the weight is, because fused kernels walk through both in step."""
    if gradient.stride() == weight.stride():
        return gradient
    return torch.empty_like(weight).copy_(gradient)


def _sgd(config: LearningConfig, group: _RuleGroup, moments: OptimizerState, rate: Any) -> None:
    """Take a step of torch's SGD. Without momentum a weight has no buffer, which torch takes as None."""
    momentum_buffers: list[Tensor | None] = [next(iter(moments.of(index)), None) for index in group.indices]
    is_traced = isinstance(rate, Tensor)
    if is_traced:
        rate = rate.detach().requires_grad_()  # torch reads any other rate back from the device
    sgd(
        group.weights,
        group.gradients,
        momentum_buffers,
        foreach=not is_traced,
        lr=rate,
        momentum=config.momentum or 0,
        weight_decay=group.decay,
        dampening=0,
        nesterov=False,
        maximize=False,
    )


def _adam(config: LearningConfig, group: _RuleGroup, moments: OptimizerState, rate: Scalar) -> None:
    """Take a step of torch's fused Adam. Weight decay is AdamW's, unless `learning.optimizer` is `adam` itself."""
    if is_tracing():
        _traceable_adam(config, group, moments, rate)
        return
    averages = [moments.of(index) for index in group.indices]
    adam(
        group.weights,
        group.gradients,
        exp_avgs=[mean for mean, _ in averages],
        exp_avg_sqs=[mean_square for _, mean_square in averages],
        max_exp_avg_sqs=[],
        state_steps=[moments.step_views[index] for index in group.indices],
        fused=True,
        lr=rate,
        beta1=_beta1(config),
        beta2=config.beta2,
        eps=config.epsilon,
        weight_decay=group.decay,
        decoupled_weight_decay=config.optimizer != "adam",
        amsgrad=False,
        maximize=False,
    )


def _traceable_adam(config: LearningConfig, group: _RuleGroup, moments: OptimizerState, rate: Scalar) -> None:
    """Take the same step as `_adam`, in plain operations.

    The compiler cannot look into torch's fused form, and torch's other forms read a CPU's rate back.
    """
    beta1 = _beta1(config)
    decay = group.decay
    if len(group.indices) == len(moments.rules):
        moments.steps.add_(1)
    else:  # the other weights are idle, or are stepped apart from these
        for index in group.indices:
            moments.steps[index].add_(1)
    steps = moments.steps.to(group.weights[0].dtype)
    mean_correction = _bias_correction(beta1, steps)
    square_correction = _bias_correction(config.beta2, steps)
    # Both corrections are folded into two numbers for each weight.
    step_sizes, epsilons = torch.stack(
        [rate * square_correction.sqrt() / mean_correction, config.epsilon * square_correction.sqrt()]
    )

    for index, weight, gradient in zip(group.indices, group.weights, group.gradients, strict=True):
        mean, mean_square = moments.of(index)
        if decay and config.optimizer == "adam":
            gradient = gradient + decay * weight
        elif decay:
            weight.mul_(1 - rate * decay)
        mean.add_((gradient - mean) * (1 - beta1))
        mean_square.add_((gradient * gradient - mean_square) * (1 - config.beta2))
        weight.sub_(step_sizes[index] * mean / (mean_square.sqrt() + epsilons[index]))


def _bias_correction(beta: float, steps: Tensor) -> Tensor:
    """Return `1 - beta**steps`, without the cancellation that a beta near 1 would cause."""
    return -torch.expm1(steps * math.log(beta or _NEARLY_ZERO_BETA))


def _muon(config: LearningConfig, group: _RuleGroup, moments: OptimizerState, rate: Scalar) -> None:
    """Step along the orthogonalised Nesterov momentum, scaled to the size of Adam's update so that both take one rate.

    This is not torch's Muon, which takes no convolution kernels, and computes in bf16, as stored runs did not.
    """
    beta = _beta1(config)
    for index, weight, gradient in zip(group.indices, group.weights, group.gradients, strict=True):
        (momentum,) = moments.of(index)
        momentum.lerp_(gradient, 1 - beta)
        lookahead = gradient.lerp(momentum, beta)
        update = _orthogonalise(lookahead.flatten(1))
        size = _ADAM_UPDATE_RMS * math.sqrt(max(update.shape))
        weight.mul_(1 - rate * group.decay)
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


def _beta1(config: LearningConfig) -> float:
    return _DEFAULT_BETA1 if config.momentum is None else config.momentum
