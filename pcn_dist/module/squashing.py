"""Finds the scores behind the probabilities that a model returns.

A sigmoid or a softmax *squashes* scores into probabilities. In bf16 a sigmoid is exactly 1 from a score of about 6, and
in fp32 from 17. Neither the score nor a gradient can be had from that 1, so a confident mistake would never be mended.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pcn_dist import torch_private


def _functions(*names: str) -> set[Callable[..., Any]]:
    """Return torch's functions and methods of these names."""
    return {getattr(owner, name) for owner in (torch, Tensor, F) for name in names if hasattr(owner, name)}


_SIGMOIDS = {*_functions("sigmoid"), torch.special.expit}
_LOG_OF_SOFTMAX: dict[Any, Callable[..., Tensor]] = {
    torch.softmax: torch.log_softmax,
    Tensor.softmax: Tensor.log_softmax,
    F.softmax: F.log_softmax,
}
_CASTS = {Tensor.float, Tensor.double, Tensor.to, Tensor.type_as}
# These pick and arrange values, and so do the same to the scores.
_ARRANGING = _functions(
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze", "expand"),
    *("permute", "transpose", "movedim", "t", "contiguous", "clone", "cat", "stack"),
    *("__getitem__", "select", "narrow", "amax"),
)
# These make new probabilities, which have no scores of their own.
_MIXING = _functions(
    *("mean", "clamp", "clip", "interpolate"),
    *(f"{kind}_pool{axes}d" for kind in ("avg", "adaptive_avg") for axes in (1, 2, 3)),
)
_SQUASHING = {*_SIGMOIDS, *_LOG_OF_SOFTMAX}
_FOLLOWED = _CASTS | _ARRANGING | _MIXING


class _Call(NamedTuple):
    """A call that squashed scores, or that went on from such a call's result."""

    function: Callable[..., Tensor]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: Tensor  # held so that no other tensor takes its id
    sources: list["_Call"]  # the calls that gave its first argument; none if it squashed
    versions: list[tuple[Tensor, int]]  # of its first argument and its result, which a write in place raises

    def history(self) -> list["_Call"]:
        """Return this call and all that it goes on from."""
        return [self, *(call for source in self.sources for call in source.history())]


class SquashingRecorder(TorchFunctionMode):
    """Notes, while a model runs inside it, how each tensor of probabilities came from its scores."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: dict[int, _Call] = {}  # by the id of the result

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not torch.compiler.is_compiling() and args and (func in _SQUASHING or func in _FOLLOWED):
            self._note(func, args, kwargs or {}, result)
        return result

    def scores_of(self, output: Tensor, dtype: torch.dtype) -> Tensor | None:
        """Return the logits of a sigmoid's output, or the logarithm of a softmax's. None if they are not known."""
        last = self._unchanged_call(output)
        if last is None or any(call.function in _MIXING for call in last.history()):
            return None
        return _repeat(last, dtype, squashes=False)

    def widened(self, output: Tensor, dtype: torch.dtype) -> Tensor | None:
        """Return the probabilities as if computed in `dtype` from the scores. None if those are not known."""
        last = self._unchanged_call(output)
        return None if last is None else _repeat(last, dtype, squashes=True)

    def _note(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        inputs = args[0] if isinstance(args[0], list | tuple) else [args[0]]
        if not isinstance(result, Tensor) or result.is_inference() or id(result) in self._calls:
            return
        sources = []
        if function not in _SQUASHING:
            if not all(id(tensor) in self._calls for tensor in inputs):
                return
            sources = [self._calls[id(tensor)] for tensor in inputs]
        versions = [(x, torch_private.version_of(x)) for x in (*inputs, result) if not x.is_inference()]
        self._calls[id(result)] = _Call(function, args, kwargs, result, sources, versions)

    def _unchanged_call(self, output: Tensor) -> _Call | None:
        """Return the call that gave `output`, unless the model has since written to a tensor on its way."""
        last = self._calls.get(id(output))
        if last is None:
            return None
        versions = [pair for call in last.history() for pair in call.versions]
        return last if all(torch_private.version_of(tensor) == version for tensor, version in versions) else None


def _repeat(call: _Call, dtype: torch.dtype, *, squashes: bool) -> Tensor:
    """Make a call and those before it again, from the scores in `dtype`."""
    first, *others = call.args
    if not call.sources:
        if not squashes and call.function in _SIGMOIDS:
            return first.to(dtype)
        function = call.function if squashes else _LOG_OF_SOFTMAX[call.function]
        return function(first.to(dtype), *others, **call.kwargs).to(dtype)
    inputs = [_repeat(source, dtype, squashes=squashes) for source in call.sources]
    if call.function in _CASTS:
        return inputs[0].to(call.result.device)
    if call.function in (Tensor.view, Tensor.view_as):  # the scores may lie in memory in another order
        return inputs[0].reshape(call.result.shape)
    return call.function(inputs[0] if isinstance(first, Tensor) else inputs, *others, **call.kwargs)
