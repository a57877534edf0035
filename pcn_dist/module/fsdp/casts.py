"""Keeps autocast's 16-bit copies of the weights out of autograd's graph.

Under autocast, a product saves its weight's cast for the backward pass. FSDP2 frees only the gathered weight, so each
rank would hold two bytes for every weight of the whole model. Here the graph saves the gathered weight in place of its
cast, and the backward pass, for which FSDP2 gathers it anew, casts it again. The results are the same to the bit.

FSDP2's own `param_dtype` would free the copies too. But it narrows embeddings and norms as well, and with them the
activations between blocks, in which the latents' small errors would then be lost to rounding.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pcn_dist import torch_private

_WEIGHT = "pcn_dist_weight"  # an attribute of a cast, which holds what it was cast from


def recast_in_backward(model: nn.Module) -> None:
    """Make each of the model's passes under autocast save its weights for the backward pass, and not their casts."""
    contexts = contextlib.ExitStack()

    def enter(*_: Any) -> None:
        device_type = next(model.parameters()).device.type
        if torch.is_grad_enabled() and torch.is_autocast_enabled(device_type):
            # Around the whole model, so that an activation checkpoint inside it still takes its own tensors.
            contexts.enter_context(torch.autograd.graph.saved_tensors_hooks(_pack, _unpack))
            contexts.enter_context(_MarkCasts())

    model.register_forward_pre_hook(enter)
    model.register_forward_hook(lambda *_: contexts.close(), prepend=True, always_call=True)


class _MarkCasts(torch_private.DispatchMode):
    """Within this, each cast of a parameter, or of a view of one, is given the attribute `_WEIGHT`."""

    supports_higher_order_operators = True  # such as FlexAttention

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True

    def __torch_dispatch__(self, operator: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        if operator is torch_private.CAST and isinstance(torch_private.base_of(args[0]), nn.Parameter):
            setattr(result, _WEIGHT, args[0])
        return result


class _Saved(NamedTuple):
    """What the graph holds for one tensor: that tensor, or the weight whose cast it is a view of."""

    tensor: Tensor
    version: int
    dtype: torch.dtype | None = None  # of the cast
    layout: tuple[Any, ...] = ()  # the view's shape, strides and offset in the cast


def _pack(tensor: Tensor) -> _Saved:
    weight = getattr(torch_private.base_of(tensor), _WEIGHT, None)
    version = torch_private.version_of(tensor)
    if weight is None or version > 0 or weight.device != tensor.device:  # a cast that was written to is no copy
        return _Saved(tensor.detach(), version)
    layout = (tensor.shape, tensor.stride(), tensor.storage_offset())
    return _Saved(weight.detach(), torch_private.version_of(weight), tensor.dtype, layout)


def _unpack(saved: _Saved) -> Tensor:
    tensor, version, dtype, layout = saved
    if torch_private.version_of(tensor) != version:  # autograd leaves this check to the hooks
        raise RuntimeError(
            f"A tensor of shape {list(tensor.shape)} that the backward pass needs has been modified by an inplace "
            "operation."
        )
    if dtype is None:
        return tensor
    return tensor.to(dtype).as_strided(*layout)
