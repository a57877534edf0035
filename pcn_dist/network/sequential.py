"""Turns a user's `nn.Sequential` into a network that shares its parameters.

The model's children are grouped into *layers*: a child that has parameters, with those after it that have none. Each
layer becomes one *prediction*, which guesses the next node of the network from the one before. Between each layer and
the next goes a *latent*: a node whose value inference adjusts.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import nn

from pcn_dist.errors import InputError
from pcn_dist.inference.error_models import ErrorModel
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.network.activations import LEAK
from pcn_dist.network.dense import Dense
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.module_checks import checked_output_shape
from pcn_dist.network.network import Network
from pcn_dist.network.prediction import Prediction
from pcn_dist.pickling import picklable
from pcn_dist.torch_private import has_forward_hooks

_ACTIVATION_NAMES: dict[type[nn.Module], str] = {
    nn.ReLU: "relu",
    nn.Tanh: "tanh",
    nn.Sigmoid: "sigmoid",
    nn.GELU: "gelu",
    nn.LeakyReLU: "leaky_relu",
}
# A cross-entropy at the label applies its own softmax or sigmoid, so these modules are dropped from the model's end.
_PART_OF_ERROR: dict[str, tuple[type[nn.Module], ...]] = {
    "softmax": (nn.Softmax, nn.LogSoftmax),
    "bernoulli": (nn.Sigmoid,),
}
_LINEAR_PARAMETERS = ("weight", "bias")


class _LinearLayer(NamedTuple):
    """A layer that is no more than a linear map and one of our activations."""

    linear: nn.Linear
    activation: str


@picklable
class _Tie(NamedTuple):
    """A dense prediction, and the user's linear module whose parameters it shares."""

    dense: Dense
    linear: nn.Linear


def network_of(module: nn.Sequential, input_shape: Shape, label_error: str | ErrorModel) -> Network:
    """Return a network with a prediction for each layer of `module`, which takes samples of `input_shape`."""
    if not isinstance(module, nn.Sequential):
        raise InputError(f"from_sequential takes an nn.Sequential, not {type(module).__name__}.")
    layers = _group_into_layers(list(module))
    final_activation = _pop_final_activation(layers[-1], label_error)
    latents = [f"x{number}" for number in range(1, len(layers))]

    shapes = {INPUT: input_shape}
    predictions: dict[str, Prediction] = {}
    ties = []
    for number, (source, target) in enumerate(pairwise([INPUT, *latents, LABEL])):
        layer = nn.Sequential(*layers[number])
        subject = f"Layer {number} of the model ({', '.join(type(child).__name__ for child in layer)})"
        shapes[target] = checked_output_shape(layer, [shapes[source]], subject) or (1,)  # a scalar is one value
        error = label_error if target == LABEL else "squared"

        # A dense prediction's closed-form rules are several times as fast as autograd's.
        plain = _as_linear_layer(layers[number], shapes[source])
        if plain is not None and (plain.activation == "identity" or error == "squared"):
            has_bias = plain.linear.bias is not None
            dense = Dense([source], target, activation=plain.activation, bias=has_bias, error=error)
            predictions[f"up{number}"] = dense
            ties.append(_Tie(dense, plain.linear))
        else:
            predictions[f"up{number}"] = ModulePrediction([source], target, module=layer, error=error)
    _check_softmax_axis(final_activation, shapes[LABEL])

    with torch.random.fork_rng(devices=[]):  # the weights that the dense predictions draw are replaced at once
        network = Network(shapes, predictions)
    for dense, linear in ties:
        for name in _LINEAR_PARAMETERS:
            setattr(dense, name, getattr(linear, name))
    network.follow_origin = _Origin(module, input_shape, label_error, ties)
    return network


def _group_into_layers(children: list[nn.Module]) -> list[list[nn.Module]]:
    """Begin a layer at each child that has parameters. Children before the first of these join the first layer."""
    starts = [index for index, child in enumerate(children) if list(child.parameters())]
    if not starts:
        raise InputError("The model has no parameters, so there is nothing to learn.")
    boundaries = [0, *starts[1:], len(children)]
    return [children[start:stop] for start, stop in pairwise(boundaries)]


def _pop_final_activation(last_layer: list[nn.Module], label_error: str | ErrorModel) -> nn.Module | None:
    """Remove and return the model's last child, if it is a softmax or sigmoid that the label's error applies."""
    if isinstance(label_error, str) and isinstance(last_layer[-1], _PART_OF_ERROR.get(label_error, ())):
        return last_layer.pop()
    return None


def _check_softmax_axis(final_activation: nn.Module | None, label_shape: Shape) -> None:
    """Refuse a final softmax that runs along another axis than ours, which takes its place."""
    axis = getattr(final_activation, "dim", None)
    axes = ["samples", *label_shape]
    if axis is not None and axis % len(axes) != 1:
        raise InputError(
            f"The model ends in a softmax along axis {axis} of {axes}, but from_sequential takes "
            "the classes along axis 1. Use pcn_dist.from_module, which also takes a label for each token."
        )


def _as_linear_layer(layer: Sequence[nn.Module], source_shape: Shape) -> _LinearLayer | None:
    """Recognise an optional `Flatten`, a `Linear` and an optional activation. Return None for any other layer.

    Subclasses and modules with hooks do not count: a dense prediction would not run their code.
    """
    if any(has_forward_hooks(child) for child in layer):
        return None
    first = layer[0]
    if type(first) is nn.Flatten and first.start_dim == 1 and first.end_dim == -1:
        layer = layer[1:]
    elif len(source_shape) != 1:  # the linear map would act on the last axis alone
        return None

    linear, *rest = layer
    if type(linear) is not nn.Linear or len(rest) > 1:
        return None
    activation = _activation_name(rest[0]) if rest else "identity"
    if activation is None:
        return None
    return _LinearLayer(linear, activation)


def _activation_name(module: nn.Module) -> str | None:
    """Return the name of our activation that computes just what `module` does, if there is one."""
    if isinstance(module, nn.GELU) and module.approximate != "none":
        return None
    if isinstance(module, nn.LeakyReLU) and module.negative_slope != LEAK:
        return None
    return _ACTIVATION_NAMES.get(type(module))


@picklable
class _Origin:
    """The model that a network was made from. Calling this brings the network up to date with it.

    A dense prediction shares a linear module's parameters. By itself it would miss a hook that is added to the module
    later, as by pruning, and a parameter that takes the place of a shared one.
    """

    def __init__(
        self, module: nn.Sequential, input_shape: Shape, label_error: str | ErrorModel, ties: list[_Tie]
    ) -> None:
        self.module = module
        self.input_shape = input_shape
        self.label_error = label_error
        self.ties = ties
        self.layout = _layout_of(module)
        self.last_shared = [(tie.linear.weight, tie.linear.bias) for tie in ties]

    def __call__(self, network: Network) -> None:
        if _layout_of(self.module) == self.layout:
            self._share_replaced_parameters()
        else:
            self._rebuild(network)

    def _share_replaced_parameters(self) -> None:
        """Where one side of a tie has got a new parameter, hand it to the other. If both have, the model's wins."""
        for index, (dense, linear) in enumerate(self.ties):
            for name, last_shared in zip(_LINEAR_PARAMETERS, self.last_shared[index], strict=True):
                in_network = getattr(dense, name)
                in_model = getattr(linear, name)
                if in_network is in_model:
                    continue
                if in_model is last_shared:
                    setattr(linear, name, in_network)
                else:
                    setattr(dense, name, in_model)
            self.last_shared[index] = (linear.weight, linear.bias)

    def _rebuild(self, network: Network) -> None:
        """Convert the model anew, into the same `Network` object. Its precision weights, priors and mode are kept."""
        rebuilt = network_of(self.module, self.input_shape, self.label_error)
        for name in network.predictions.keys() & rebuilt.predictions.keys():
            rebuilt.predictions[name].precision_weight = network.predictions[name].precision_weight
        rebuilt.add_priors(network.latent_priors)
        rebuilt.training = network.training
        vars(network).update(vars(rebuilt))


def _layout_of(module: nn.Sequential) -> list[tuple[Any, ...]]:
    """Describe the model's children, so that a change which calls for a new conversion can be noticed."""
    layout = []
    for child in module:
        parameter_shapes = [parameter.shape for parameter in child.parameters()]
        layout.append((child, type(child), has_forward_hooks(child), parameter_shapes))
    return layout
