"""A user's `nn.Sequential` as a network that shares its parameters."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from pcn_dist.errors import InputError
from pcn_dist.inference.error_models import ErrorModel
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.network.activations import LEAK
from pcn_dist.network.dense import Dense
from pcn_dist.network.module import ModulePrediction, output_shape
from pcn_dist.network.network import Network
from pcn_dist.network.prediction import Prediction

_ACTIVATIONS = {nn.ReLU: "relu", nn.Tanh: "tanh", nn.Sigmoid: "sigmoid", nn.GELU: "gelu", nn.LeakyReLU: "leaky_relu"}
# What the label's error applies by itself, and must not find applied already.
_PART_OF_ERROR: dict[Any, Any] = {"softmax": (nn.Softmax, nn.LogSoftmax), "bernoulli": nn.Sigmoid}


def network_of(module: nn.Sequential, input_shape: Shape, label_error: str | ErrorModel) -> Network:
    if not isinstance(module, nn.Sequential):
        raise InputError(f"from_sequential takes an nn.Sequential, not {type(module).__name__}.")
    groups, last = _groups(list(module)), None
    if isinstance(label_error, str) and isinstance(groups[-1][-1], _PART_OF_ERROR.get(label_error, ())):
        last = groups[-1].pop()
    names = [INPUT, *(f"x{number}" for number in range(1, len(groups))), LABEL]
    shapes, predictions, shared = {INPUT: input_shape}, dict[str, Prediction](), []
    for number, group in enumerate(groups):
        source, target = names[number : number + 2]
        part = nn.Sequential(*group)
        subject = f"Layer {number} of the model ({', '.join(type(child).__name__ for child in group)})"
        shapes[target] = output_shape(part, [shapes[source]], subject) or (1,)
        error = label_error if target == LABEL else "squared"
        linear, activation = _as_dense(group, shapes[source])
        if linear is not None and (activation == "identity" or error == "squared"):
            dense = Dense([source], target, activation=activation, bias=linear.bias is not None, error=error)
            predictions[f"up{number}"] = dense
            shared.append((dense, linear))
        else:
            predictions[f"up{number}"] = ModulePrediction([source], target, module=part, error=error)
    axis = getattr(last, "dim", None)
    if axis is not None and axis % (len(shapes[LABEL]) + 1) != 1:
        raise InputError(
            f"The model ends in a softmax along axis {axis} of {['samples', *shapes[LABEL]]}, but from_sequential takes "
            "the classes along axis 1. Use pcn_dist.from_module, which also takes a label for each token."
        )
    with torch.random.fork_rng(devices=[]):  # the weights that a dense layer draws are not kept
        network = Network(shapes, predictions)
    for dense, linear in shared:
        for name in ("weight", "bias"):
            setattr(dense, name, getattr(linear, name))
    network.follow_origin = _Origin(module, input_shape, label_error, shared)
    return network


class _Origin:
    """A dense prediction shares a layer's weights, but not its hooks, and not any weights that take their place."""

    def __init__(
        self, module: nn.Sequential, shape: Shape, label_error: str | ErrorModel, shared: list[tuple[Dense, nn.Linear]]
    ) -> None:
        self.module, self.shape, self.label_error, self.shared = module, shape, label_error, shared
        self.layout = self._layout()
        self.weights = [(linear.weight, linear.bias) for _, linear in shared]

    def __call__(self, network: Network) -> None:
        if self.layout != self._layout():
            new, old = network_of(self.module, self.shape, self.label_error), network.predictions
            for name in old.keys() & new.predictions.keys():
                new.predictions[name].precision_weight = old[name].precision_weight
            new.add_priors(network.latent_priors)
            vars(network).update(vars(new), training=network.training)
            return
        for index, (dense, linear) in enumerate(self.shared):
            for name, was in zip(("weight", "bias"), self.weights[index], strict=True):
                if getattr(dense, name) is not getattr(linear, name):
                    newer, older = (dense, linear) if getattr(linear, name) is was else (linear, dense)
                    setattr(older, name, getattr(newer, name))
            self.weights[index] = linear.weight, linear.bias

    def _layout(self) -> list[tuple[Any, ...]]:
        return [
            (
                child,
                type(child),
                bool(child._forward_hooks or child._forward_pre_hooks),
                [w.shape for w in child.parameters()],
            )
            for child in self.module
        ]


def _groups(children: Sequence[nn.Module]) -> list[list[nn.Module]]:
    initial = [index for index, child in enumerate(children) if any(True for _ in child.parameters())]
    if not initial:
        raise InputError("The model has no parameters, so there is nothing to learn.")
    return [list(children[start:stop]) for start, stop in zip([0, *initial[1:]], [*initial[1:], None], strict=True)]


def _as_dense(group: Sequence[nn.Module], shape: Shape) -> tuple[nn.Linear | None, str]:
    """A plain linear layer and its activation have closed-form rules, which are several times as fast."""
    if any(child._forward_hooks or child._forward_pre_hooks for child in group):
        return None, ""
    first = group[0]
    flattens = type(first) is nn.Flatten and (first.start_dim, first.end_dim) == (1, -1)
    linear, *rest = group[flattens:]
    if type(linear) is not nn.Linear or len(rest) > 1 or not (flattens or len(shape) == 1):
        return None, ""
    if not rest:
        return linear, "identity"
    is_usual = getattr(rest[0], "approximate", "none") == "none" and getattr(rest[0], "negative_slope", LEAK) == LEAK
    return (linear, _ACTIVATIONS[type(rest[0])]) if is_usual and type(rest[0]) in _ACTIVATIONS else (None, "")
