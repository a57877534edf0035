"""Making a network."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from torch import nn

from pcn_dist.api.arguments import settings_from
from pcn_dist.config.settings import refuse
from pcn_dist.model.build import build_network
from pcn_dist.model.config import ModelConfig
from pcn_dist.model.error_models import ErrorModel
from pcn_dist.model.network import INPUT, LABEL, Network
from pcn_dist.model.prediction import Shape
from pcn_dist.model.sequential import network_of
from pcn_dist.training.starting_weights import load_weights_alone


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
    refuse(
        outputs is not None and (not isinstance(outputs, Integral) or outputs < 0),
        f"outputs must be a whole number, not {outputs!r}.",
    )
    network = build_network(config, _as_shape(input_shape), int(outputs or 1), seed)
    refuse(
        LABEL in network.shapes and not outputs,
        f"model.kind {config.kind} has a label node, so outputs must be 1 or more.",
    )
    for node, error_model in own.items():
        predictions = [p for p in network.predictions.values() if p.target == node]
        refuse(not predictions, f"model.kind {config.kind} never predicts the {node}, so it takes no {node}_error.")
        for prediction in predictions:
            prediction.error_model = error_model
    if config.weights:
        load_weights_alone(network, config)
    return _checked(network)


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
    return _checked(network_of(module, _as_shape(input_shape), label_error))


def _as_shape(shape: int | Sequence[int]) -> Shape:
    sides = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    is_shape = sides and all(isinstance(side, Integral) and side > 0 for side in sides)
    refuse(not is_shape, f"input_shape is the shape of one sample, such as 784 or (3, 32, 32), not {shape!r}.")
    return tuple(map(int, sides))


def _checked(network: Network) -> Network:
    refuse(
        network.shapes.get(LABEL) == (1,) and any(p.activation.is_softmax for p in network.predictions.values()),
        "A softmax over one output is always 1. Use label_error='squared' for regression, or 'bernoulli'.",
    )
    return network
