"""Builds the network of `model.kind: module`: an ordinary `nn.Module` that the user's factory returns.

The *factory* is the function or class that `model.factory` names. It is called with `model.args`.
"""

import inspect
import logging
from dataclasses import fields

import torch
from torch import Tensor, nn

from pcn_dist.data.description import Description
from pcn_dist.engine.module.calling import Example
from pcn_dist.engine.module.intent import dropped_losses
from pcn_dist.engine.module.network import HookedNetwork
from pcn_dist.engine.module.trials import sees_later_tokens
from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.network.config import ModelConfig

# The keys of `model` that apply to a module.
_MODULE_KEYS = ("kind", "factory", "args", "at", "label_error", "weights", "partial_weights")
_EXAMPLE_SAMPLES = 2

log = logging.getLogger(__name__)


def hooked_network(config: ModelConfig, data: Description, seed: int) -> HookedNetwork:
    """Call the factory, and return its model as a network. The same seed gives the same weights."""
    _warn_of_unused_keys(config)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model = _call_factory(config, data).train()  # a pretrained model arrives in evaluation mode
        inputs = _random_inputs(model, data)
    example = Example({INPUT: inputs}, {})
    label_error = config.label_error or "softmax"
    # Stored runs must keep their latents and must open. So folded blocks need `model.at`, and nothing is refused.
    network = HookedNetwork(model, example, config.at or None, label_error, class_axis=-1, guesses_folded=False)
    remark = dropped_losses(network)
    if remark:
        log.warning(remark)
    return network


def check_language_model(network: HookedNetwork, data: Description) -> None:
    """Raise an `InputError` unless the model scores the whole vocabulary at each token, and is causal.

    It also marks the last axis of the output as that of the classes.
    """
    output_shape = network.shapes[LABEL]
    tokens = network.shapes[INPUT][0]
    vocabulary = len(data.classes)
    scores_each_token = len(output_shape) == 2 and output_shape[0] == tokens and output_shape[1] >= vocabulary
    if not scores_each_token or network.label_error != "softmax":
        raise InputError(
            f"Text needs a softmax error on {vocabulary:,} scores for each token, but the model gives "
            f"{list(output_shape)} for {tokens} tokens. Give the factory the number of classes in model.args."
        )
    if sees_later_tokens(network.model, network.info.short_example):
        raise InputError(
            "The model's prediction at one token changes with later tokens, so it would read the answer. "
            "Use a causal one."
        )
    network.class_axis = -1


def _warn_of_unused_keys(config: ModelConfig) -> None:
    default = ModelConfig()
    keys = [field.name for field in fields(config) if field.name not in _MODULE_KEYS]
    unused = [f"model.{key}" for key in keys if getattr(config, key) != getattr(default, key)]
    if unused:
        log.warning(f"Under model.kind module, these have no effect: {', '.join(unused)}.")


def _call_factory(config: ModelConfig, data: Description) -> nn.Module:
    """Return the factory's model. A factory with a parameter `classes` or `context` is given the data's."""
    factory = import_callable(config.factory or "")
    offered = {"classes": len(data.classes)}
    if data.targets == "tokens":
        offered["context"] = data.shape[0]
    try:
        parameters = inspect.signature(factory).parameters
        from_data = {name: value for name, value in offered.items() if name in parameters}
        model = factory(**(from_data | config.args))
    except (TypeError, ValueError, OSError) as error:
        raise InputError(f"model.factory {config.factory} fails on model.args {config.args}: {error}") from error
    if not isinstance(model, nn.Module) or next(model.parameters(), None) is None:
        raise InputError(
            f"model.factory {config.factory} must return an nn.Module with parameters, not {type(model).__name__}."
        )
    return model


def _random_inputs(model: nn.Module, data: Description) -> Tensor:
    """Return a small batch of the data's shape, on which trial passes find the model's latents."""
    shape = (_EXAMPLE_SAMPLES, *data.shape)
    if data.targets == "tokens":
        return torch.randint(len(data.classes), shape)
    return torch.rand(shape).to(next(model.parameters()))
