"""Calls a user's model on a batch, and picks out the tensor that the labels are compared with."""

import contextlib
import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT
from pcn_dist.pickling import picklable

KEYWORD = f"{INPUT}/"  # begins the name of each clamped node of a model that takes keywords
USE_THE_LOSS = "To train on a loss of your own, use pcn_dist.PredictiveCodingLoss."


@picklable
@dataclass(frozen=True)
class Example:
    """A model's inputs."""

    fixed: Mapping[str, Tensor]  # those with a row for each sample, by the name of their node
    keywords: Mapping[str, Any]  # the others, which are passed on whole

    @property
    def samples(self) -> int:
        return len(next(iter(self.fixed.values())))

    @property
    def token_length(self) -> int | None:
        """The length of the sequences, if the inputs are tokens and their masks, and nothing else."""
        tensors = list(self.fixed.values())
        are_tokens = all(tensor.dim() == 2 and not tensor.is_floating_point() for tensor in tensors)
        if not are_tokens or any(isinstance(value, Tensor) for value in self.keywords.values()):
            return None
        lengths = {tensor.shape[1] for tensor in tensors}
        return lengths.pop() if len(lengths) == 1 else None

    def rows(self, numbers: Sequence[int]) -> "Example":
        """Return these samples. The numbers wrap around."""
        chosen = [number % self.samples for number in numbers]
        return Example({name: tensor[chosen] for name, tensor in self.fixed.items()}, self.keywords)

    def cropped(self, length: int) -> "Example":
        """Return the beginning of each sequence."""
        return Example({name: tensor[:, :length].contiguous() for name, tensor in self.fixed.items()}, self.keywords)

    def to(self, device: torch.device) -> "Example":
        """Return the same inputs on a device."""
        fixed = {name: tensor.to(device) for name, tensor in self.fixed.items()}
        keywords = {
            key: value.to(device) if isinstance(value, Tensor) else value for key, value in self.keywords.items()
        }
        return Example(fixed, keywords)


def call(model: nn.Module, fixed: Mapping[str, Tensor], keywords: Mapping[str, Any]) -> Any:
    """Return what the model returns for the clamped inputs, and for its other keywords."""
    if INPUT in fixed:
        return model(_writable(fixed[INPUT]), **keywords)
    inputs = {name.removeprefix(KEYWORD): _writable(x) for name, x in fixed.items() if name.startswith(KEYWORD)}
    return model(**inputs, **keywords)


def output_of(result: Any) -> Tensor:
    """Return the tensor that a model returned: itself, its `logits`, or the only one in a dict or a tuple."""
    output = result.get("logits") if isinstance(result, Mapping) else getattr(result, "logits", result)
    if not isinstance(output, Tensor) and isinstance(result, Mapping | tuple | list):
        parts = [part for part in (result.values() if isinstance(result, Mapping) else result) if part is not None]
        output = parts[0] if len(parts) == 1 else None
    if not isinstance(output, Tensor) or not output.is_floating_point():
        raise InputError(
            f"The model returns a {type(result).__name__}, but from_module needs one tensor of real numbers, or "
            f"something with `logits`. Wrap the model in a module that picks that out. {USE_THE_LOSS}"
        )
    return output


def losses_in(result: Any) -> dict[str, Tensor]:
    """Return the losses that a model returned beside its output, such as `loss` and `aux_loss`."""
    if isinstance(result, Tensor):
        return {}
    if isinstance(result, Mapping):
        parts = dict(result)
    else:
        names = getattr(result, "_fields", None) or getattr(result, "__dict__", ())
        parts = {name: getattr(result, name) for name in names}
    return {name: part for name, part in parts.items() if "loss" in str(name) and isinstance(part, Tensor)}


def standing_keywords(model: nn.Module) -> dict[str, Any]:
    """Return the keywords that every call gets. A Hugging Face model keeps a cache unless it is told not to."""
    return {"use_cache": False} if "use_cache" in inspect.signature(model.forward).parameters else {}


@contextlib.contextmanager
def without_fused_transformer() -> Iterator[None]:
    """Turn off the fast path that torch's transformer takes in eval mode, since it skips hooks."""
    was_enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_enabled)


@contextlib.contextmanager
def in_mode(model: nn.Module, is_training: bool) -> Iterator[None]:
    """Put every module in training or eval mode, and give each its own mode back on exit."""
    modes = [(module, module.training) for module in model.modules()]
    for module, _ in modes:
        module.training = is_training
    try:
        yield
    finally:
        for module, mode in modes:
            module.training = mode


def _writable(x: Tensor) -> Tensor:
    """Return a copy of real numbers. A model may write to its input, which must serve every pass."""
    return x.clone() if x.is_floating_point() else x
