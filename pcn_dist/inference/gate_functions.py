"""The held form of each gate. `gates.py` defines the terms.

A held form takes a *choice* and then the torch function's own arguments, and returns the result and the choice. Given
None, it chooses as the torch function does, and has the same gradient. A choice is a byte or an index for each value.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Choice = Tensor | None
Gate = Callable[..., tuple[Any, Tensor]]

# ReLU and its kin.


def _relu(is_open: Choice, input: Tensor, inplace: bool = False) -> tuple[Tensor, Tensor]:
    if is_open is None:
        result = F.relu(input, inplace)
        return result, result.bool().view(torch.uint8)
    return (_PassInPlace.apply(input, is_open) if inplace else _pass(input, is_open)), is_open


def _pass(values: Tensor, is_open: Tensor) -> Tensor:
    """Return the values where the gate is open, and zeros elsewhere. ReLU's own backward kernel is quickest at that."""
    return torch.ops.aten.threshold_backward(values, is_open, 0)


class _PassInPlace(torch.autograd.Function):
    """`_pass`, written over its input."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, is_open: Tensor) -> Tensor:
        ctx.is_open = is_open
        ctx.mark_dirty(values)
        return torch.ops.aten.threshold_backward.grad_input(values, is_open, 0, grad_input=values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _pass(gradient, ctx.is_open), None


def _leaky_relu(is_open: Choice, input: Tensor, negative_slope: float | Tensor = 0.01) -> tuple[Tensor, Tensor]:
    is_open = input > 0 if is_open is None else is_open
    return torch.where(is_open, input, input * negative_slope), is_open


def _prelu(is_open: Choice, input: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    by_channel = weight.reshape(-1, *[1] * (input.dim() - 2)) if input.dim() > 1 else weight.reshape(())
    return _leaky_relu(is_open, input, by_channel.to(input.dtype))


def _threshold(is_shut: Choice, input: Tensor, threshold: float, value: float) -> tuple[Tensor, Tensor]:
    is_shut = input <= threshold if is_shut is None else is_shut
    return input.masked_fill(is_shut, value), is_shut


def _clamp(
    sides: Choice, input: Tensor, min: Any = None, max: Any = None, *, share_on_bound: float | None = None
) -> tuple[Tensor, Tensor]:
    """A maximum with the lower bound, and then a minimum with the upper one. The choice has a row for each."""
    bounds = [(sign, bound) for sign, bound in ((1, min), (-1, max)) if bound is not None]
    chosen = []
    for row, (sign, bound) in enumerate(bounds):
        share = share_on_bound
        if share is None:
            share = _SHARE_ON_TENSOR if isinstance(bound, Tensor) else _SHARE_ON_NUMBER
        if share == 0.5:
            input, side = _of_two(sign, None if sides is None else sides[row].view(torch.int8), input, bound)
        else:
            is_beyond = {1: (torch.lt, torch.le), -1: (torch.gt, torch.ge)}[sign][share == 0]
            side = is_beyond(input, bound) if sides is None else sides[row].view(torch.bool)
            input = torch.where(side, bound, input)
        chosen.append(side.view(torch.uint8))
    return input, torch.stack(torch.broadcast_tensors(*chosen)) if sides is None else sides


def _share_on_bound(bound: float | Tensor) -> float:
    """Return the share of the gradient that `clamp` gives to a value on its bound. torch's releases differ in that."""
    with torch.inference_mode(False), torch.enable_grad():
        value = torch.zeros((), device="cpu", requires_grad=True)
        return float(torch.autograd.grad(value.clamp(min=bound), value)[0])


_SHARE_ON_NUMBER = _share_on_bound(0.0)
_SHARE_ON_TENSOR = _share_on_bound(torch.zeros((), device="cpu"))


def _clamp_max(sides: Choice, input: Tensor, max: Any) -> tuple[Tensor, Tensor]:
    return _clamp(sides, input, max=max)


def _hardtanh(sides: Choice, input: Tensor, min_val: float = -1.0, max_val: float = 1.0) -> tuple[Tensor, Tensor]:
    return _clamp(sides, input, min_val, max_val, share_on_bound=0)


def _relu6(side: Choice, input: Tensor) -> tuple[Tensor, Tensor]:
    return _hardtanh(side, input, 0.0, 6.0)


def _hardsigmoid(side: Choice, input: Tensor) -> tuple[Tensor, Tensor]:
    clamped, side = _hardtanh(side, input, -3.0, 3.0)
    return (clamped + 3) / 6, side


def _hardswish(side: Choice, input: Tensor) -> tuple[Tensor, Tensor]:
    share, side = _hardsigmoid(side, input)
    return input * share, side


def _with_inplace(gate: Gate) -> Gate:
    """Give a gate the keyword `inplace`."""

    def held(choice: Choice, input: Tensor, *args: Any, inplace: bool = False, **kwargs: Any) -> tuple[Tensor, Tensor]:
        if not inplace:
            return gate(choice, input, *args, **kwargs)
        result, choice = gate(choice, input.clone(), *args, **kwargs)
        return input.copy_(result), choice

    return held


# Maxima and minima. `sign` is 1 for the first, and -1 for the second.


def _of_two(sign: int, side: Choice, input: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """The choice is 1 where `input` wins, -1 where `other` does, and 0 for a tie, which shares the gradient."""
    if side is None:
        side = sign * ((input > other).to(torch.int8) - (input < other).to(torch.int8))
    return torch.where(side == 0, input / 2 + other / 2, torch.where(side > 0, input, other)), side


def _over_axes(
    sign: int, wins: Choice, input: Tensor, dim: Any = (), keepdim: bool = False, axis: Any = None
) -> tuple[Tensor, Tensor]:
    """`amax` and `amin`, under which tied winners share the gradient."""
    dim = dim if axis is None else axis
    if wins is None:
        extreme = torch.amax if sign > 0 else torch.amin
        wins = input == extreme(input.detach(), dim, keepdim=True)
    wide = torch.promote_types(input.dtype, torch.float32)
    total = torch.where(wins, input, 0).sum(dim, keepdim, dtype=wide)
    return (total / wins.sum(dim, keepdim)).to(input.dtype), wins


def _max_or_min(sign: int, choice: Choice, input: Tensor, *args: Any, **kwargs: Any) -> tuple[Any, Tensor]:
    """`max` and `min`, which take another tensor, an axis, or neither."""
    if "other" in kwargs or (args and isinstance(args[0], Tensor)):
        return _of_two(sign, choice, input, *args, **kwargs)
    if not args and not kwargs:
        return _over_axes(sign, choice, input)

    def along(dim: int = 0, keepdim: bool = False, axis: int | None = None) -> tuple[Any, Tensor]:
        dim = dim if axis is None else axis
        function = torch.max if sign > 0 else torch.min
        indices = function(input.detach(), dim, keepdim=True).indices if choice is None else choice
        parts = (input.gather(dim, indices), indices.clone())
        result_type = torch.return_types.max if sign > 0 else torch.return_types.min
        return result_type(parts if keepdim else (parts[0].squeeze(dim), parts[1].squeeze(dim))), indices

    return along(*args, **kwargs)


def _pool(with_indices: Callable[..., Any], axes: int, returns_indices: bool) -> Gate:
    """Return the held form of a max pooling over the last so many axes."""

    def held(indices: Choice, input: Tensor, *args: Any, **kwargs: Any) -> tuple[Any, Tensor]:
        if indices is None:
            result, indices = with_indices(input, *args, **kwargs)
        elif input.dim() == axes + 2 and input.stride(1) == 1:  # channels last, which the result must be too
            picked = input.movedim(1, -1).flatten(1, -2).gather(1, indices.movedim(1, -1).flatten(1, -2))
            result = picked.unflatten(1, indices.shape[2:]).movedim(-1, 1)
        else:
            result = input.flatten(-axes).gather(-1, indices.flatten(-axes)).view(indices.shape)
        assert indices is not None
        return ((result, indices.clone()) if returns_indices else result), indices

    return held


# Routing.


def _topk(indices: Choice, input: Tensor, k: int, dim: int = -1, *args: Any, **kwargs: Any) -> tuple[Any, Tensor]:
    dim = kwargs.pop("axis", dim)
    if indices is None:
        indices = input.detach().topk(k, dim, *args, **kwargs).indices
    return torch.return_types.topk((input.gather(dim, indices), indices.clone())), indices


def _sort(indices: Choice, input: Tensor, dim: int = -1, descending: bool = False, **kwargs: Any) -> tuple[Any, Tensor]:
    dim = kwargs.pop("axis", dim)
    if indices is None:
        indices = input.detach().sort(dim=dim, descending=descending, **kwargs).indices
    return torch.return_types.sort((input.gather(dim, indices), indices.clone())), indices


def _indices_of(function: Callable[..., Tensor], indices: Choice, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
    indices = function(*args, **kwargs) if indices is None else indices
    return indices.clone(), indices


def _all_gates() -> dict[Callable[..., Any], Gate]:
    """Return the held form of each function, under every name that torch has for it."""
    elementwise: dict[str, Gate] = {
        "relu": _relu,
        "leaky_relu": _with_inplace(_leaky_relu),
        "threshold": _with_inplace(_threshold),
        "hardtanh": _with_inplace(_hardtanh),
        "relu6": _with_inplace(_relu6),
        "hardsigmoid": _with_inplace(_hardsigmoid),
        "hardswish": _with_inplace(_hardswish),
        **dict.fromkeys(("clamp", "clip", "clamp_min"), _with_inplace(_clamp)),
        "clamp_max": _with_inplace(_clamp_max),
    }
    by_name = elementwise | {f"{name}_": partial(gate, inplace=True) for name, gate in elementwise.items()}
    by_name |= {"prelu": _prelu, "topk": _topk, "sort": _sort}
    for name, sign in (("max", 1), ("min", -1)):
        by_name[name] = partial(_max_or_min, sign)
        by_name[f"a{name}"] = partial(_over_axes, sign)
        by_name[f"{name}imum"] = partial(_of_two, sign)
    for name in ("argmax", "argmin", "argsort"):
        by_name[name] = partial(_indices_of, getattr(torch, name))
    for axes in (1, 2, 3):
        for name in (f"max_pool{axes}d", f"adaptive_max_pool{axes}d"):
            with_indices = getattr(F, f"{name}_with_indices")
            by_name[name] = _pool(with_indices, axes, returns_indices=False)
            by_name[f"{name}_with_indices"] = _pool(with_indices, axes, returns_indices=True)

    gates: dict[Callable[..., Any], Gate] = {}
    for name, gate in by_name.items():
        gates |= {getattr(home, name): gate for home in (torch, F, Tensor) if hasattr(home, name)}
    gates[torch.adaptive_max_pool1d] = by_name["adaptive_max_pool1d_with_indices"]  # this one always returns them
    return gates


GATES = _all_gates()
