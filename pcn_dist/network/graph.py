"""The model kind `graph`, whose config lists every latent (hidden node) and every prediction (layer)."""

from typing import Any

from torch import nn

from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.nodes import INPUT, LABEL, Shape
from pcn_dist.network.config import ModelConfig, PredictionConfig
from pcn_dist.network.conv import Conv
from pcn_dist.network.dense import Dense
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.network import PREVIOUS, Network
from pcn_dist.network.options import activation_options, weight_options
from pcn_dist.network.prediction import Prediction

_BUILT_IN_TYPES: dict[str, type[Prediction]] = {"dense": Dense, "conv": Conv}


def graph(config: ModelConfig, input_shape: Shape, classes: int) -> Network:
    """Build the network that `model.nodes` and `model.predictions` list."""
    if INPUT in config.nodes or LABEL in config.nodes:
        raise InputError(f"model.nodes lists only latents: the shapes of {INPUT} and {LABEL} come from the data.")
    predictions = {name: _build_prediction(name, entry, config) for name, entry in config.predictions.items()}
    used_nodes = [node for prediction in predictions.values() for node in (*prediction.reads, prediction.target)]

    # The label exists only if a prediction uses it. So does `previous_NODE`, which is NODE one frame earlier.
    shapes = {INPUT: input_shape} | config.nodes
    if LABEL in used_nodes:
        shapes[LABEL] = (classes,)
    previous_shapes = {}
    for node in used_nodes:
        present_node = node.removeprefix(PREVIOUS)
        if node != present_node and present_node in shapes:
            previous_shapes[node] = shapes[present_node]
    return Network(shapes | previous_shapes, predictions)


def _build_prediction(name: str, entry: PredictionConfig, config: ModelConfig) -> Prediction:
    """Build one entry of `model.predictions`. A type that is a plain `nn.Module` is wrapped in a prediction."""
    module_class = _find_type(name, entry.type)
    options = _prediction_options(entry, config)
    arguments = entry.args
    if entry.type in _BUILT_IN_TYPES:
        depth = len(config.predictions)
        arguments = weight_options(config, entry.sources, entry.target, skip=entry.skip, depth=depth) | arguments

    try:
        if issubclass(module_class, Prediction):
            return module_class(entry.sources, entry.target, **options, **arguments)
        return ModulePrediction(entry.sources, entry.target, module=module_class(**arguments), **options)
    except TypeError as error:
        raise InputError(f"model.predictions.{name}.args do not fit {entry.type}: {error}.") from error


def _find_type(name: str, type_name: str) -> type[nn.Module]:
    """Return the class that the `type` of the prediction `name` stands for."""
    if type_name in _BUILT_IN_TYPES:
        return _BUILT_IN_TYPES[type_name]
    imported = import_callable(type_name)
    # If any callable would do, a config from elsewhere could run a command of its choice.
    if not (isinstance(imported, type) and issubclass(imported, nn.Module)):
        raise InputError(f"model.predictions.{name}.type: {type_name} is not a subclass of nn.Module.")
    return imported


def _prediction_options(entry: PredictionConfig, config: ModelConfig) -> dict[str, Any]:
    """Return the keyword arguments of the base class `Prediction` for one entry."""
    options = activation_options(config, entry.sources, entry.target, override=entry.activation)
    options["skip"] = entry.skip
    options["amortised"] = entry.amortised
    if entry.error:
        options["error"] = entry.error

    # A user's subclass may take no `error` argument, so avoid passing one where another spelling means the same:
    # `activation="softmax"` brings its own error, and "squared" is the default.
    if options.get("error") == "softmax" and options["activation"] == "identity":
        options["activation"] = options.pop("error")
    elif options.get("error") == "squared":
        del options["error"]
    return options
