"""Calling a user's model so that every hook fires, and leaving it as it was."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.utils import checkpoint

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT

KEYWORD = f"{INPUT}/"  # begins the name of each clamped node of a model that takes keywords


def call(model: nn.Module, fixed: Mapping[str, Tensor], keywords: Mapping[str, Any]) -> Tensor:
    """The model's output, or its `logits`."""
    if INPUT in fixed:
        result = model(_own(fixed[INPUT]), **keywords)
    else:
        named = {name.removeprefix(KEYWORD): _own(x) for name, x in fixed.items() if name.startswith(KEYWORD)}
        result = model(**named, **keywords)
    output = result.get("logits") if isinstance(result, Mapping) else getattr(result, "logits", result)
    if not isinstance(output, Tensor) or not output.is_floating_point():
        raise InputError(
            f"The model returns a {type(result).__name__}, but from_module needs one tensor of real numbers, or "
            "something with `logits`. Wrap the model in a module that picks that out."
        )
    return output


def _own(x: Tensor) -> Tensor:
    """A model may write to its input, which must serve every pass."""
    return x.clone() if x.is_floating_point() else x


def standing_keywords(model: nn.Module) -> dict[str, Any]:
    """A Hugging Face model keeps a cache unless it is told not to."""
    return {"use_cache": False} if "use_cache" in inspect.signature(model.forward).parameters else {}


@contextlib.contextmanager
def plain_paths() -> Iterator[None]:
    """torch's fused transformer skips hooks, and reentrant checkpoints do not work with `autograd.grad`."""
    was_fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with mock.patch.object(checkpoint.CheckpointFunction, "apply", _not_reentrant):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fast)


def _not_reentrant(function: Callable[..., Any], keeps_randomness: bool, *arguments: Any) -> Any:
    return checkpoint.checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=keeps_randomness)


def is_in_checkpoint() -> bool:
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


@contextlib.contextmanager
def in_mode(model: nn.Module, is_training: bool) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    for module, _ in modes:
        module.training = is_training
    try:
        yield
    finally:
        for module, mode in modes:
            module.training = mode


@contextlib.contextmanager
def forward_replaced(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    own = vars(module).get("forward")
    vars(module)["forward"] = forward
    try:
        yield
    finally:
        vars(module).pop("forward")
        vars(module).update({} if own is None else {"forward": own})


def leaves_under(tensor: Tensor) -> set[Tensor]:
    """The weights and latents that autograd has recorded it to depend on."""
    leaves, seen = {tensor} if tensor.grad_fn is None else set(), set()
    waiting: list[Any] = [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            leaves |= {node.variable} if hasattr(node, "variable") else set()
            waiting += [following for following, _ in node.next_functions]
    return leaves
