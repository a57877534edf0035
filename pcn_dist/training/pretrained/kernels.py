"""Lets a model start whose kernels need a GPU or 16 bits, as FlashAttention's do.

The trial passes that find a model's latents run on the host and in fp32, where even a model that no one GPU holds has
room. A model of transformers makes them with ordinary attention. Any other that fails there is tried as it will train.
"""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

from pcn_dist.errors import InputError
from pcn_dist.module import calling
from pcn_dist.module.calling import Example
from pcn_dist.module.info import MODEL_ERRORS
from pcn_dist.module.probe import trial
from pcn_dist.training.pretrained.source import is_transformers_model

T = TypeVar("T")

_HOST = torch.device("cpu")
_ATTENTION_ATTRIBUTE = "_attn_implementation_internal"  # of a config of transformers, which each pass reads

log = logging.getLogger(__name__)


def study_where_it_runs(
    study: Callable[[], T], model: nn.Module, example: Example, device: torch.device, dtype: torch.dtype | None
) -> T:
    """Return what `study` finds by trial passes. If the model cannot run on the host in fp32, it is moved or autocast.

    Args:
        study: Makes the trial passes, wherever the model is.
        model: It is left where it was seen to run.
        example: Its inputs.
        device: The one that it will train on.
        dtype: The type of 16 bits that it may train in, if there is one.
    """
    if _configs_for_gpus(model):
        _Forward.of(model)
    try:
        return study()
    except (InputError, *MODEL_ERRORS) as error:
        if _runs(model, example):
            raise
        failure = error

    for place in dict.fromkeys([_HOST, device]):
        model.to(place)
        for cast in dict.fromkeys([None, dtype]):
            always_autocast(model, cast)
            if _runs(model, example):
                log.info(f"The model does not run on the CPU in fp32, so it is tried on {place} in {cast or 'fp32'}.")
                return study()
    raise failure


def always_autocast(model: nn.Module, dtype: torch.dtype | None) -> None:
    """Make each call of the model autocast to `dtype`, unless the caller already does. None undoes that."""
    if dtype is not None or isinstance(vars(model).get("forward"), _Forward):
        _Forward.of(model).dtype = dtype


def is_gpu_attention(implementation: object) -> bool:
    """Whether a value of transformers' `attn_implementation` names a kernel for GPUs."""
    return "flash" in str(implementation) or "flex" in str(implementation)


class _Forward:
    """Takes the place of a model's `forward`. It may autocast, and keeps FlashAttention to passes that can have it."""

    def __init__(self, model: nn.Module) -> None:
        self.dtype: torch.dtype | None = None
        self._model = model
        self._forward = model.forward
        self._configs = _configs_for_gpus(model)
        functools.update_wrapper(self, model.forward, assigned=(), updated=())  # callers read its signature

    @classmethod
    def of(cls, model: nn.Module) -> "_Forward":
        """Return the model's, after giving it one if it has none."""
        if not isinstance(model.forward, cls):
            model.forward = cls(model)
        assert isinstance(model.forward, cls)
        return model.forward

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        device_type = next(self._model.parameters()).device.type
        with contextlib.ExitStack() as stack:
            if self.dtype is not None and not torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, self.dtype, cache_enabled=False))
            if device_type == "cpu" or not torch.is_autocast_enabled(device_type):
                for config in self._configs:
                    stack.callback(setattr, config, _ATTENTION_ATTRIBUTE, getattr(config, _ATTENTION_ATTRIBUTE))
                    setattr(config, _ATTENTION_ATTRIBUTE, "eager")
            return self._forward(*args, **keywords)


def _configs_for_gpus(model: nn.Module) -> list[Any]:
    """Return the configs of those of transformers' models within this one whose attention is for GPUs."""
    configs: list[Any] = [module.config for module in model.modules() if is_transformers_model(module)]
    return [config for config in configs if is_gpu_attention(getattr(config, _ATTENTION_ATTRIBUTE, None))]


@torch.enable_grad()
def _runs(model: nn.Module, example: Example) -> bool:
    """Whether a forward pass succeeds where the model is."""
    example = example.to(next(model.parameters()).device)
    try:
        with trial(model):
            calling.call(model, example.fixed, example.keywords)
    except MODEL_ERRORS:
        return False
    return True
