"""Checks a caller's network and settings, and turns dicts of config keys into configs.

A caller's data are checked in `reading.py`.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import torch.distributed as dist
from torch import Tensor, nn

from pcn_dist.config.coerce import build
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.errors import InputError, suggest, warn_caller
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.solvers import with_solver_named
from pcn_dist.network.module import ModulePrediction
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import PRODUCT_DTYPES
from pcn_dist.torch_private import without_compile

T = TypeVar("T")

_has_warned_of_ranks = False


def unwrap(net: Any) -> Network:
    """Return the `Network` inside any wrappers, brought up to date with the model that it was made from.

    `accelerator.prepare` and `torch.compile` wrap a network for backprop, which the local rules do not use.
    """
    while not isinstance(net, Network):
        inner: Any = without_compile(net)
        if inner is net:
            inner = getattr(net, "module", None)
        if not isinstance(inner, nn.Module):
            message = f"This takes a pcn_dist.Network, not {type(net).__name__}."
            if isinstance(net, nn.Module):
                message += " Make one of it with pcn_dist.from_module or from_sequential."
            raise InputError(message)
        net = inner
    net.follow_model()
    return net


def check_modules(net: Network) -> list[bool]:
    """Check the mode of each module inside a `ModulePrediction`, and return their `training` flags.

    Dropout and batch norm must be off there, and a call of `net.train()` turns them on again.
    """
    modes = []
    for prediction in net.predictions.values():
        if isinstance(prediction, ModulePrediction):
            prediction.check_mode()
            modes += [module.training for module in prediction.module.modules()]
    return modes


def check_precision(precision: str) -> None:
    """Raise an `InputError` unless `precision` names one that products can be computed in."""
    if precision not in PRODUCT_DTYPES:
        raise InputError(f"precision cannot be {precision!r}. {suggest(str(precision), PRODUCT_DTYPES)}")


def configs_from(
    net: Network, inference: Mapping[str, Any] | None, learning: Mapping[str, Any] | None
) -> tuple[InferenceConfig, LearningConfig]:
    """Return the configs that these keys give. Keys that are left out take the defaults for this kind of network."""
    are_dicts = isinstance(inference, Mapping | None) and isinstance(learning, Mapping | None)
    if are_dicts:  # `settings_from` refuses anything else
        inference = with_solver_named(inference or {})
        inference, learning = adapter_for(net).with_defaults(inference or {}, learning or {})
    return settings_from(InferenceConfig, inference, "inference"), settings_from(LearningConfig, learning, "learning")


def settings_from(config_class: type[T], keys: Mapping[str, Any] | None, section: str) -> T:
    """Return the config's `section`, built from a dict of its keys and checked as a config file's would be."""
    if not isinstance(keys, Mapping | None):
        raise InputError(f"{section} takes a dict of the config's {section} keys, not {type(keys).__name__}.")
    return build(config_class, _as_plain_python(keys or {}), section)


def warn_if_among_ranks(caller: str) -> None:
    """Warn, once for the process, if there are other ranks that will not see the weights that `caller` changes."""
    global _has_warned_of_ranks
    if dist.is_initialized() and dist.get_world_size() > 1 and not _has_warned_of_ranks:
        _has_warned_of_ranks = True
        warn_caller(
            f"{caller} changes this rank's weights alone, so the {dist.get_world_size()} ranks will drift apart. "
            "To train one model on all, use pcn_dist.Trainer(net, accelerator=accelerator)."
        )


def _as_plain_python(value: Any) -> Any:
    """Turn tensors, arrays, tuples and ranges into the numbers and lists that YAML would give."""
    if isinstance(value, Mapping):
        return {key: _as_plain_python(item) for key, item in value.items()}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_plain_python(item) for item in value]
    return value
