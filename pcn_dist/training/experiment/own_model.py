"""`model.kind: module`: the model that a factory returns, as a network."""

import inspect
import logging
from dataclasses import fields

import torch
from torch import nn

from pcn_dist.data.description import Description
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.hooked.survey import Example, sees_later_tokens
from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.network.config import ModelConfig

_OWN_KEYS = ("kind", "factory", "args", "at", "label_error", "weights", "partial_weights")

log = logging.getLogger(__name__)


def hooked_network(config: ModelConfig, data: Description, seed: int) -> HookedNetwork:
    """The same seed gives the same weights. The model is put in training mode, which a pretrained one is not in."""
    default = ModelConfig()
    changed = [spec.name for spec in fields(config) if getattr(config, spec.name) != getattr(default, spec.name)]
    if idle := [f"model.{key}" for key in changed if key not in _OWN_KEYS]:
        log.warning(f"Under model.kind module, these have no effect: {', '.join(idle)}.")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model, is_text = _made(config, data).train(), data.targets == "tokens"
        inputs = torch.randint(len(data.classes), (2, *data.shape)) if is_text else torch.rand(2, *data.shape)
        inputs = inputs if is_text else inputs.to(next(model.parameters()))
    return HookedNetwork(model, Example({INPUT: inputs}, {}), config.at or None, config.label_error or "softmax", -1)


def check_language_model(network: HookedNetwork, data: Description) -> None:
    shape, kinds = network.shapes[LABEL], len(data.classes)
    if len(shape) != 2 or shape[0] != network.shapes[INPUT][0] or shape[1] < kinds or network.label_error != "softmax":
        raise InputError(
            f"Text needs a softmax error on {kinds:,} scores for each token, but the model gives {list(shape)} for "
            f"{network.shapes[INPUT][0]} tokens. Give the factory the number of classes in model.args."
        )
    if sees_later_tokens(network.model, network.example):
        raise InputError(
            "The model's prediction at one token changes with later tokens, so it would read the answer. Use a causal one."
        )
    network.class_axis = -1


def _made(config: ModelConfig, data: Description) -> nn.Module:
    factory = import_callable(config.factory or "")
    of_data = {"classes": len(data.classes)} | ({"context": data.shape[0]} if data.targets == "tokens" else {})
    try:
        wanted = inspect.signature(factory).parameters
        model = factory(**{key: value for key, value in of_data.items() if key in wanted} | config.args)
    except (TypeError, ValueError, OSError) as error:
        raise InputError(f"model.factory {config.factory} fails on model.args {config.args}: {error}") from error
    if not isinstance(model, nn.Module) or next(model.parameters(), None) is None:
        raise InputError(
            f"model.factory {config.factory} must return an nn.Module with parameters, not {type(model).__name__}."
        )
    return model
