"""Notices the weights that a forward pass itself changes, as it does those of a momentum encoder.

Copying all weights before each batch would double a large model's memory. So one pass is watched, and only the weights
that it changes are restored between passes from then on.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from pcn_dist import torch_private

_WRITING_OPERATORS = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")


@contextlib.contextmanager
def undoing_changes_to_weights(model: nn.Module, *, only_frozen: bool = False) -> Iterator[dict[str, nn.Parameter]]:
    """On exit, put back the weights that were changed within this, and list them by name in the dict that it gives."""
    weights = {name: weight for name, weight in model.named_parameters() if _address(weight)}
    # FSDP writes to the weights that it gathers, and the watch makes compiled code compile once more.
    if only_frozen or torch_private.has_sharded_parts(model) or torch_private.has_compiled_parts(model):
        weights = {name: weight for name, weight in weights.items() if not weight.requires_grad}
    before = {name: weight.data for name, weight in weights.items()}
    versions = {name: torch_private.version_of(weight) for name, weight in weights.items()}
    watch = _CopyOnWrite(before)
    changed: dict[str, nn.Parameter] = {}
    with watch if weights else contextlib.nullcontext():
        yield changed

    for name, weight in weights.items():
        is_replaced = _address(weight) != _address(before[name])
        if is_replaced and (weight.device, weight.dtype) != (before[name].device, before[name].dtype):
            continue  # a model that moves itself to its inputs' device
        # A write inside compiled code shows only in the version, and this one cannot be undone.
        if is_replaced or name in watch.copies or torch_private.version_of(weight) != versions[name]:
            changed[name] = weight
            weight.data = before[name]
            weight.data.copy_(watch.copies.get(name, before[name]))


class _CopyOnWrite(TorchFunctionMode):
    """Copies each of some tensors before anything first writes to its memory. A write to `.data` has no other sign."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.copies: dict[str, Tensor] = {}
        self._tensors = tensors
        self._names: dict[int, list[str]] = {}
        for name, tensor in tensors.items():
            self._names.setdefault(_address(tensor), []).append(name)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not torch.compiler.is_compiling():
            for target in _written_by(function, args, kwargs):
                for name in self._names.pop(_address(target), ()):
                    self.copies[name] = self._tensors[name].clone()
        return function(*args, **kwargs)


def _written_by(function: Any, args: Any, kwargs: Any) -> list[Any]:
    """Return the arguments that a torch function writes to."""
    name = getattr(function, "__name__", "")
    is_in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    if name == "embedding" and kwargs.get("max_norm") is not None:
        written = args[1]
    elif args and (is_in_place or name in _WRITING_OPERATORS):
        written = args[0]
    else:
        written = kwargs.get("out")
    return list(written) if isinstance(written, list | tuple) else [written]


def _address(value: Any) -> int:
    """Return a number for the memory of a plain, dense tensor, and 0 for anything else."""
    if type(value) not in (Tensor, nn.Parameter) or value.layout != torch.strided or value.is_inference():
        return 0
    try:
        return value.untyped_storage().data_ptr()
    except RuntimeError:  # under `vmap`, for one, a tensor has no memory of its own
        return 0
