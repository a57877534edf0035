"""The update rules, which turn gradients into changes of the weights.

There are four: "plain" is SGD, "sgd" is SGD with momentum, "adam" is Adam or AdamW, and "muon" is Muon. A fifth,
"named", is any class that `learning.optimizer` names. A rule's *moments* are the running averages that it keeps for
each weight.

Here the four are functions that take their moments and their rate as arguments, so that they compile with the rest of
an explicit network's step, and need no new graph for a new rate. `building.py` has them as `torch.optim` objects.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adam import adam
from torch.optim.sgd import sgd

from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.numerics.rows import with_strides_of
from pcn_dist.numerics.tracing import is_tracing
from pcn_dist.optim.muon import muon_step

# Each rule's moments, under the names that torch and stored checkpoints give them.
MOMENTS = {
    "plain": (),
    "sgd": ("momentum_buffer",),
    "muon": ("momentum_buffer",),
    "adam": ("exp_avg", "exp_avg_sq"),
}

_DEFAULT_BETA1 = 0.9
_NEARLY_ZERO_BETA = 1e-300  # stands for a beta of 0, which has no logarithm


class OptimizerState(nn.Module):
    """The moments and the step count of each weight.

    They are the buffers of a module, so that the compiler finds them as it finds the weights.

    Args:
        rules: The rule of each weight.
        weights: The weights, or the parts of them that this rank steps.
        device: Where the step counts are kept.
        vectors: The numbers of those that belong to a weight with fewer than two axes.
    """

    steps: Tensor  # one count for each weight, since a weight may have been frozen for a while

    def __init__(
        self,
        rules: Sequence[str],
        weights: Sequence[Tensor],
        device: torch.device,
        vectors: Iterable[int] = (),
    ) -> None:
        super().__init__()
        self.rules = rules
        self.vectors = frozenset(vectors)
        self.register_buffer("steps", torch.zeros(len(rules), dtype=torch.float32, device=device))
        self.step_views = self.steps.unbind()  # torch's Adam takes a tensor for each weight
        for index, (rule, weight) in enumerate(zip(rules, weights, strict=True)):
            for name in MOMENTS[rule]:
                self.register_buffer(f"{name}{index}", torch.zeros_like(weight.detach()))

    def of(self, index: int) -> list[Tensor]:
        """Return the moments of weight number `index`, in the order of `MOMENTS`."""
        return [getattr(self, f"{name}{index}") for name in MOMENTS[self.rules[index]]]

    def by_name(self, index: int) -> dict[str, Tensor]:
        """Return the state of weight number `index` as a torch optimizer would name it."""
        return dict(zip(state_names(self.rules[index]), [*self.of(index), self.step_views[index]], strict=False))


class _RuleGroup(NamedTuple):
    """The weights that share a rule and a weight decay."""

    indices: list[int]  # into the `OptimizerState`
    weights: list[Tensor]
    gradients: list[Tensor]
    decay: float


def is_vector(weight: Tensor) -> bool:
    """Whether a weight has fewer than two axes, as biases and the scales of norms do."""
    return weight.dim() < 2


def state_names(rule: str) -> tuple[str, ...]:
    """Return the names of all that a rule keeps for a weight: its moments and, for Adam, its count of steps."""
    return (*MOMENTS[rule], "step") if rule == "adam" else MOMENTS[rule]


def rules_for(weights: Sequence[Tensor], config: LearningConfig, outer: Collection[Tensor]) -> tuple[str, ...]:
    """Return the rule of each weight. Muon leaves vectors and the `outer` weights, such as embeddings, to AdamW."""
    if config.names_class:
        return ("named",) * len(weights)
    if config.optimizer == "sgd":
        rule = "sgd" if config.momentum else "plain"
        return (rule,) * len(weights)
    if config.optimizer != "muon":
        return ("adam",) * len(weights)
    return tuple("muon" if weight.dim() > 1 and weight not in outer else "adam" for weight in weights)


def optimize(
    config: LearningConfig,
    weights: Sequence[Tensor],
    gradients: Sequence[Tensor],
    moments: OptimizerState,
    rate: Scalar,
) -> None:
    """Step each weight by its rule. The weights and the moments change in place."""
    for rule, update in (("plain", _sgd), ("sgd", _sgd), ("muon", _muon), ("adam", _adam)):
        indices_by_decay: dict[float, list[int]] = {}
        for index, its_rule in enumerate(moments.rules):
            if its_rule == rule:
                is_decayed = config.decay_vectors or index not in moments.vectors
                decay = config.weight_decay if is_decayed else 0.0
                indices_by_decay.setdefault(decay, []).append(index)
        for decay, indices in indices_by_decay.items():
            group = _RuleGroup(
                indices,
                weights=[weights[index] for index in indices],
                gradients=[with_strides_of(weights[index], gradients[index]) for index in indices],
                decay=decay,
            )
            update(config, group, moments, rate)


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
        beta1=beta1_of(config),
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
    beta1 = beta1_of(config)
    decay = group.decay
    if len(group.indices) == len(moments.rules):
        moments.steps.add_(1)
    else:  # the other weights are stepped apart from these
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
    for index, weight, gradient in zip(group.indices, group.weights, group.gradients, strict=True):
        (momentum,) = moments.of(index)
        muon_step(weight, gradient, momentum, rate, beta1_of(config), group.decay)


def beta1_of(config: LearningConfig) -> float:
    """Return Muon's momentum, or Adam's first beta."""
    return _DEFAULT_BETA1 if config.momentum is None else config.momentum
