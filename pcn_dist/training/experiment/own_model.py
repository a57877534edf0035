"""Builds the network of `model.kind: module`: an ordinary `nn.Module`, from the user's factory or `model.pretrained`.

The *factory* is the function or class that `model.factory` names. It is called with `model.args`.
"""

import inspect
import logging
from dataclasses import fields
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.loss.precisions import Precisions
from pcn_dist.module.calling import Example
from pcn_dist.module.intent import dropped_losses
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.trials import sees_later_tokens
from pcn_dist.network.config import ModelConfig
from pcn_dist.numerics.products import PRODUCT_DTYPES
from pcn_dist.training.pretrained.kernels import study_where_it_runs
from pcn_dist.training.pretrained.loading import load_pretrained
from pcn_dist.training.pretrained.lora import add_adapters, leave_base_out
from pcn_dist.training.pretrained.text_inputs import (
    check_text_fits,
    known_tokens,
    mask_padding,
    random_tokens,
    warn_if_padding_is_read,
)

# The keys of `model` that apply to a module.
_MODULE_KEYS = (
    *("kind", "factory", "pretrained", "args", "lora", "weights", "partial_weights"),
    *("at", "label_error", "precision_weights"),
)
_EXAMPLE_SAMPLES = 2

log = logging.getLogger(__name__)


def hooked_network(
    config: ModelConfig, data: Description, seed: int, stored_copy: Path | None, device: torch.device, precision: str
) -> HookedNetwork:
    """Make the model, and return it as a network. The same seed gives the same weights.

    `stored_copy` is a run's copy of all of `model.pretrained` but the weights, which its checkpoints then supply.
    A model that cannot run on the host in fp32 is tried on the `device` and in the `precision` of training.
    """
    _warn_of_unused_keys(config)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        needs_weights = stored_copy is None or config.lora is not None  # no checkpoint holds a frozen base
        model = _make_model(config, data, stored_copy, with_weights=needs_weights)
        inputs = _random_inputs(model, data)
    model.train()  # a pretrained model arrives in evaluation mode
    check_text_fits(model, data)
    mask_padding(model, data)
    example = Example({INPUT: inputs}, {})
    label_error = config.label_error or "softmax"
    # Stored runs must keep their latents and must open. So a block that folds the samples into another axis needs
    # `model.at`, and a loss of the model's own that training drops draws only a warning.
    study = partial(HookedNetwork, model, example, config.at or None, label_error, class_axis=-1, guesses_folded=False)
    network = study_where_it_runs(study, model, example, device, PRODUCT_DTYPES.get(precision, torch.bfloat16))
    precisions = Precisions(config.precision_weights, network.sites(1).modules, "model.precision_weights")
    network.precisions = {name: float(precision) for name, precision in precisions.items()}
    leave_base_out(network)
    if stored_copy is None:
        warn_if_padding_is_read(model, data)
    remark = dropped_losses(network)
    if remark:
        log.warning(remark)
    return network


def model_without_values(config: ModelConfig, data: Description, stored_copy: Path | None = None) -> nn.Module:
    """Return the model of `hooked_network` for a caller that has no use for its weights' values. It reads none."""
    with torch.random.fork_rng(devices=[]):
        model = _make_model(config, data, stored_copy, with_weights=False)
    model.train()
    mask_padding(model, data)
    return model


def check_language_model(network: HookedNetwork, data: Description) -> None:
    """Raise an `InputError` unless the model scores the whole vocabulary at each token, and is causal.

    It also marks the last axis of the output as that of the classes.
    """
    output_shape = network.shapes[LABEL]
    tokens = network.shapes[INPUT][0]
    vocabulary = known_tokens(network.model, data)
    scores_each_token = len(output_shape) == 2 and output_shape[0] == tokens and output_shape[1] >= vocabulary
    if not scores_each_token or network.label_error != "softmax":
        raise InputError(
            f"Text needs a softmax error on {vocabulary:,} scores for each token, but the model gives "
            f"{list(output_shape)} for {tokens} tokens. Give the factory the number of classes in model.args, "
            "or give data.tokenizer the model's own."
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


def _make_model(config: ModelConfig, data: Description, stored_copy: Path | None, *, with_weights: bool) -> nn.Module:
    """Return the pretrained model or the factory's, with the adapters of `model.lora`. What it trains is in fp32."""
    if config.pretrained:
        model = load_pretrained(config, data, with_weights=with_weights, stored_copy=stored_copy)
    else:
        model = _call_factory(config, data)
    if config.lora is not None:
        add_adapters(model, config.lora, data)
    if any(weight.requires_grad and weight.dtype.itemsize < 4 for weight in model.parameters()):
        log.info("The model's weights are kept in fp32, since 16 bits lose small updates. See train.precision.")
        model.float()
    return model


def _call_factory(config: ModelConfig, data: Description) -> nn.Module:
    """Return the factory's model. A factory with a parameter `classes` or `context` is given the data's.

    For sentences, the same holds for `pad_token`, and for `vocabulary`: the number of kinds of token.
    """
    factory = import_callable(config.factory or "")
    offered = {"classes": len(data.classes)}
    if data.token_names:
        offered["context"] = data.shape[0]
    if data.pad_token is not None:
        offered["vocabulary"] = len(data.vocabulary)
        offered["pad_token"] = data.pad_token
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
    if data.token_names:
        return random_tokens(model, data, torch.rand(shape))
    return torch.rand(shape).to(next(model.parameters()))
