"""Activations f, each with the gain-modulated error H = E * f'(A) as one fused kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.errors import InputError, suggest

ActivationName = Literal["relu", "leaky_relu", "tanh", "sigmoid", "gelu", "identity"]
LEAK = 0.01

aten = torch.ops.aten


@dataclass(frozen=True)
class Activation:
    """`softmax` and `bernoulli` come with their own cross-entropy, under which the Jacobian cancels: H = E."""

    name: str
    apply: Callable[[Tensor], Tensor]  # A -> f(A)
    modulate: Callable[[Tensor, Tensor, Tensor], Tensor]  # (E, A, f(A)) -> H
    slope: float = 1.0  # about the steepest f'; under a cross-entropy, the root of its largest curvature
    cross_entropy: Callable[[Tensor, Tensor], Tensor] | None = None  # (A, target) -> each unit's energy

    @property
    def is_softmax(self) -> bool:
        return self.name == "softmax"

    def __reduce__(self) -> tuple[Any, ...]:
        return find_activation, (self.name,)


def _unchanged(error: Tensor, drive: Tensor, mean: Tensor) -> Tensor:
    return error


ACTIVATIONS = {
    activation.name: activation
    for activation in (
        Activation("identity", lambda a: a, _unchanged),
        Activation("relu", torch.relu, lambda e, a, mean: aten.threshold_backward.default(e, a, 0)),
        Activation(
            "leaky_relu",
            lambda a: F.leaky_relu(a, LEAK),
            lambda e, a, mean: aten.leaky_relu_backward.default(e, a, LEAK, False),
        ),
        Activation("tanh", torch.tanh, lambda e, a, mean: aten.tanh_backward.default(e, mean)),
        Activation("sigmoid", torch.sigmoid, lambda e, a, mean: aten.sigmoid_backward.default(e, mean), 0.25),
        Activation("gelu", F.gelu, lambda e, a, mean: aten.gelu_backward.default(e, a)),
        Activation("softmax", lambda a: a.softmax(1), _unchanged, 0.5**0.5, lambda a, t: -t * a.log_softmax(1)),
        Activation("bernoulli", torch.sigmoid, _unchanged, 0.5, lambda a, t: -F.logsigmoid(-a) - t * a),
    )
}
IDENTITY = ACTIVATIONS["identity"]


def find_activation(name: str) -> Activation:
    if name not in ACTIVATIONS:
        raise InputError(f"Unknown activation {name}. {suggest(str(name), ACTIVATIONS)}")
    return ACTIVATIONS[name]
