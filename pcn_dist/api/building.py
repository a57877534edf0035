"""Making a network."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from torch import nn

from pcn_dist.api.arguments import as_example, settings_from
from pcn_dist.api.isolation import default_torch_modes
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.errors import InputError
from pcn_dist.inference.error_models import ErrorModel
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.loss.choice import At
from pcn_dist.network.build import build_network
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.network import Network
from pcn_dist.network.sequential import network_of
from pcn_dist.training.starting_weights import load_weights_alone


@default_torch_modes(grad_enabled=True)
def build(input_shape: int | Sequence[int], outputs: int | None = None, seed: int = 0, **model: Any) -> Network:
    """A network from the config's `model` keys. The same seed gives the command line's weights.

    `input_shape` is that of one sample, such as 784 or (3, 32, 32), and `outputs` is the width of the label node.
    `label_error` and `input_error` may also be instances of `ErrorModel`.

    Example:
        >>> net = pcn_dist.build((1, 28, 28), 10, hidden=[256, 128], activation="gelu", bias=True)
        >>> regressor = pcn_dist.build(13, 1, hidden=[64], label_error="squared")
    """
    own = {
        node: model[key]
        for node, key in ((LABEL, "label_error"), (INPUT, "input_error"))
        if isinstance(model.get(key), ErrorModel)
    }
    config = settings_from(ModelConfig, model | {f"{node}_error": "squared" for node in own}, "model")
    if outputs is not None and (not isinstance(outputs, Integral) or outputs < 0):
        raise InputError(f"outputs must be a whole number, not {outputs!r}.")
    if config.kind == "module":
        raise InputError("For a model of your own, use pcn_dist.from_module.")
    network = build_network(config, _as_shape(input_shape), int(outputs or 1), seed)
    if LABEL in network.shapes and not outputs:
        raise InputError(f"model.kind {config.kind} has a label node, so outputs must be 1 or more.")
    for node, error_model in own.items():
        predictions = [p for p in network.predictions.values() if p.target == node]
        if not predictions:
            raise InputError(f"model.kind {config.kind} never predicts the {node}, so it takes no {node}_error.")
        for prediction in predictions:
            prediction.error_model = error_model
    if config.weights:
        load_weights_alone(network, config)
    return _checked(network)


@default_torch_modes()
def from_sequential(
    module: nn.Sequential, input_shape: int | Sequence[int], label_error: str | ErrorModel = "softmax"
) -> Network:
    """Your own model, with a latent after each layer. They share their parameters, so `module(x)` is the trained one.

    Each child with parameters begins a prediction, and the children without that follow it belong to it. Leading ones
    go to the first. `input_shape` is that of one sample, and `label_error` is `softmax`, `squared`, `bernoulli` or an
    `ErrorModel`.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.ReLU(), torch.nn.Linear(32, 10))
        >>> pcn_dist.from_sequential(model, 64).latents
        ['x1']
    """
    network = _checked(network_of(module, _as_shape(input_shape), label_error))
    if not network.latents:
        warnings.warn(
            "Only one child of the model has parameters, so the network has no latent, and training it is plain "
            "backprop. pcn_dist.from_module can put latents inside that child.",
            stacklevel=3,
        )
    return network


@default_torch_modes()
def from_module(
    model: nn.Module,
    example: Any,
    at: At | None = None,
    label_error: str | ErrorModel = "softmax",
    *,
    class_axis: int | None = None,
) -> Network:
    """Any model as it is, with a latent at the output of each module in `at`. They share their parameters.

    `example` is a batch as `Trainer.step` will get it: a tensor, or a dict of the model's keywords. `at` lists modules
    or their names, with `*` for one part of a name. Unset, it takes the model's repeated blocks. `class_axis` says
    whether the classes lie along the output's last axis, -1, or its second, 1, where the labels fit both.

    Example:
        >>> from pcn_dist.zoo import GPT
        >>> tokens = torch.randint(50, (4, 17))
        >>> net = pcn_dist.from_module(GPT(50, blocks=2), tokens[:, :-1])
        >>> net.latents
        ['blocks.0', 'blocks.1']
        >>> state = pcn_dist.Trainer(net, micro_batch=2).step(tokens[:, :-1], tokens[:, 1:])
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"from_module takes an nn.Module, not {type(model).__name__}.")
    while isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel) or hasattr(model, "_orig_mod"):
        model = model.get_submodule("_orig_mod" if hasattr(model, "_orig_mod") else "module")
    like = next(model.parameters(), None)
    if like is None:
        raise InputError("The model has no parameters, so there is nothing to learn.")
    assert like is not None
    return HookedNetwork(model, as_example(example, like), at, label_error, class_axis)


def _as_shape(shape: int | Sequence[int]) -> Shape:
    sides = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    is_shape = sides and all(isinstance(side, Integral) and side > 0 for side in sides)
    if not is_shape:
        raise InputError(f"input_shape is the shape of one sample, such as 784 or (3, 32, 32), not {shape!r}.")
    return tuple(map(int, sides))


def _checked(network: Network) -> Network:
    if network.shapes.get(LABEL) == (1,) and any(p.activation.is_softmax for p in network.predictions.values()):
        raise InputError(
            "A softmax over one output is always 1. Use label_error='squared' for regression, or 'bernoulli'."
        )
    return network
