"""The activation functions, each with its derivative.

A prediction applies an activation f to its preactivation A, and its error is E = target - f(A). What flows back to its
sources and weights is the *signal* H = E * f'(A), also known as the gain-modulated error. torch's backward kernels
compute that product in one launch, so they are called directly.

ReLU and leaky ReLU are *gates*: a unit is open where A > 0. Under `inference.hold_gates` a mask of the open units is
kept from the first pass, and f is then linear.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.errors import InputError, suggest
from pcn_dist.numerics.workspace import Gates
from pcn_dist.pickling import picklable

# The activations that a config can give to any prediction. It chooses `softmax` and `bernoulli` through the keys for
# errors, such as `model.label_error`, because they also replace the squared error with a cross-entropy.
ActivationName = Literal["relu", "leaky_relu", "tanh", "sigmoid", "gelu", "identity"]
LEAK = 0.01  # the slope of leaky ReLU below zero, which is torch's default

aten = torch.ops.aten


@dataclass(frozen=True)
class Activation:
    """An activation function f, and what inference needs to know about it.

    Attributes:
        name: Its key in `ACTIVATIONS`.
        apply: Maps A to f(A).
        modulate: Maps E, A and f(A) to the signal H.
        slope: About the largest value of f', so that its square bounds the energy's curvature in A. Under a
            cross-entropy, it is the square root of the largest curvature.
        cross_entropy: Maps A and the target to each unit's energy. Only `softmax` and `bernoulli` have one, which
            takes the place of the squared error. It cancels their Jacobian, so that H = E.
        closed_slope: The slope below zero, if f is a gate.
    """

    name: str
    apply: Callable[[Tensor], Tensor]
    modulate: Callable[[Tensor, Tensor, Tensor], Tensor]
    slope: float = 1.0
    cross_entropy: Callable[[Tensor, Tensor], Tensor] | None = None
    closed_slope: float | None = None

    @property
    def is_gate(self) -> bool:
        return self.closed_slope is not None

    @property
    def is_softmax(self) -> bool:
        return self.name == "softmax"

    def forward(self, preactivation: Tensor, gates: Gates | None, name: str) -> Tensor:
        """Return f(A). If `gates` are held, a gate follows the mask of this name, which its first call puts there."""
        if gates is None or not self.is_gate:
            return self.apply(preactivation)
        if name not in gates:
            gates[name] = preactivation > 0
        return self._through(preactivation, gates[name])

    def backward(self, error: Tensor, preactivation: Tensor, output: Tensor, gates: Gates | None, name: str) -> Tensor:
        """Return the signal H = E * f'(A), where f is what `forward` applied."""
        if gates is None or not self.is_gate:
            return self.modulate(error, preactivation, output)
        return self._through(error, gates[name])

    def _through(self, values: Tensor, is_open: Tensor) -> Tensor:
        """Multiply by the slopes of a held gate."""
        if self.closed_slope:
            return torch.where(is_open, values, values * self.closed_slope)
        return values * is_open

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy by name, so that a test such as `is IDENTITY` still holds afterwards."""
        return find_activation, (self.name,)


def _identity(preactivation: Tensor) -> Tensor:
    return preactivation


def _leaky_relu(preactivation: Tensor) -> Tensor:
    return F.leaky_relu(preactivation, LEAK)


def _softmax(logits: Tensor) -> Tensor:
    return logits.softmax(1)


def _error_as_signal(error: Tensor, preactivation: Tensor, output: Tensor) -> Tensor:
    return error


def _relu_signal(error: Tensor, preactivation: Tensor, output: Tensor) -> Tensor:
    return aten.threshold_backward.default(error, preactivation, 0)


def _leaky_relu_signal(error: Tensor, preactivation: Tensor, output: Tensor) -> Tensor:
    return aten.leaky_relu_backward.default(error, preactivation, LEAK, self_is_result=False)


def _tanh_signal(error: Tensor, preactivation: Tensor, output: Tensor) -> Tensor:
    return aten.tanh_backward.default(error, output)


def _sigmoid_signal(error: Tensor, preactivation: Tensor, output: Tensor) -> Tensor:
    return aten.sigmoid_backward.default(error, output)


def _gelu_signal(error: Tensor, preactivation: Tensor, output: Tensor) -> Tensor:
    return aten.gelu_backward.default(error, preactivation)


def _softmax_cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    return -target * logits.log_softmax(1)


def _binary_cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    return -F.logsigmoid(-logits) - target * logits


ACTIVATIONS = {
    activation.name: activation
    for activation in (
        Activation("identity", _identity, _error_as_signal),
        Activation("relu", torch.relu, _relu_signal, closed_slope=0.0),
        Activation("leaky_relu", _leaky_relu, _leaky_relu_signal, closed_slope=LEAK),
        Activation("tanh", torch.tanh, _tanh_signal),
        Activation("sigmoid", torch.sigmoid, _sigmoid_signal, slope=0.25),
        Activation("gelu", F.gelu, _gelu_signal),
        Activation("softmax", _softmax, _error_as_signal, slope=0.5**0.5, cross_entropy=_softmax_cross_entropy),
        Activation("bernoulli", torch.sigmoid, _error_as_signal, slope=0.5, cross_entropy=_binary_cross_entropy),
    )
}
IDENTITY = ACTIVATIONS["identity"]


@picklable
def find_activation(name: str) -> Activation:
    """Return the activation of this name, or raise an InputError that suggests one."""
    if name not in ACTIVATIONS:
        raise InputError(f"Unknown activation {name}. {suggest(str(name), ACTIVATIONS)}")
    return ACTIVATIONS[name]
