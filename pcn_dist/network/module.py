"""Any `nn.Module` as a prediction, with rules from a vector-Jacobian product confined to it."""

import math
import random
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.model_state import preserve_rng_and_buffers
from pcn_dist.inference.nodes import Shape
from pcn_dist.network.prediction import BuiltInPrediction
from pcn_dist.numerics.workspace import Workspace


class ModulePrediction(BuiltInPrediction):
    """A = module(*sources). The module must be a fixed function of each sample by itself.

    It takes [samples, *shape] for each source, and returns as many values a sample as the target has. The other
    options are those of `Prediction`.

    Example:
        >>> head = torch.nn.Sequential(torch.nn.LayerNorm(8), torch.nn.Linear(8, 3))
        >>> out = pcn_dist.ModulePrediction(["input"], "label", module=head, activation="softmax")
        >>> net = pcn_dist.Network({"input": 8, "label": 3}, {"out": out})
    """

    def __init__(self, sources: Sequence[str], target: str, *, module: nn.Module, **options: Any) -> None:
        super().__init__(sources, target, **options)
        self.module = module

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        self.source_shapes, self.target_shape = list(source_shapes), target_shape
        self._checked_modes: list[bool] = []
        self.check_mode()

    def check_mode(self) -> None:
        """Refuse a module that does not fit, or that in its present mode is no function of each sample alone."""
        modes = [part.training for part in self.module.modules()]
        if modes == self._checked_modes:
            return
        subject = f"The module that predicts {self.target} ({type(self.module).__name__})"
        shape = output_shape(self.module, self.source_shapes, subject)
        if math.prod(shape) != math.prod(self.target_shape):
            raise InputError(f"{subject} gives the shape {shape}, but the node has {self.target_shape}.")
        self._checked_modes = modes

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.saved, work.graph = dict(zip(self.sources, sources, strict=True)), None
        return self._graph(work)[1].detach()

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        sources, drive = self._graph(work)
        gradients = iter(
            _pull_back(drive, signal, [x for x, is_wanted in zip(sources, wanted, strict=True) if is_wanted])
        )
        return [next(gradients) if is_wanted else None for is_wanted in wanted]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        return _pull_back(self._graph(work)[1], signal, self.learned_parameters())

    def _graph(self, work: Workspace) -> tuple[list[Tensor], Tensor]:
        """The sources and the drive of the last forward pass, which runs again only if its graph was lost."""
        if work.graph is not None:
            return work.graph
        sources = [work.saved[name].detach().requires_grad_() for name in self.sources]
        with torch.enable_grad():
            work.graph = sources, self._call(work, sources)
        return work.graph

    def _call(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        first = sources[0]
        if len(first) == 0:  # many modules cannot take an empty shard
            return first.new_zeros(0, *self.target_shape)
        # Inside a module there is no place to rescale for fp16, so only bf16 lowers its precision.
        with torch.autocast(first.device.type, torch.bfloat16, work.dtype == torch.bfloat16, cache_enabled=False):
            drive = _on_copies(self.module, sources)
        return drive.to(first.dtype).reshape(len(first), *self.target_shape)


def _pull_back(drive: Tensor, signal: Tensor, leaves: Sequence[Tensor]) -> Sequence[Tensor]:
    if not leaves or not drive.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(drive, leaves, signal, retain_graph=True, materialize_grads=True)


def _on_copies(module: nn.Module, sources: Sequence[Tensor]) -> Tensor:
    """A module may write to its arguments, as `ReLU(inplace=True)` does."""
    output = module(*(source.clone(memory_format=torch.contiguous_format) for source in sources))
    if not isinstance(output, Tensor):
        raise InputError(
            f"The module returns a {type(output).__name__}, and not one tensor. Wrap it in a module that picks one "
            "out, or use pcn_dist.from_module."
        )
    return output


def output_shape(module: nn.Module, source_shapes: Sequence[Shape], subject: str) -> Shape:
    """The shape of one sample's output. Refuses one whose samples are not independent."""
    try:
        shape, flaw = _probe(module, source_shapes)
    except InputError as error:
        raise InputError(subject + str(error).removeprefix("The module")) from error
    except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{subject} cannot take sources of shape {list(source_shapes)}: {error}") from error
    if flaw:
        raise InputError(
            f"{subject} {flaw}, so the result would depend on the number of ranks. "
            "Call .eval() on it first: that turns dropout off, and fixes batch norm's statistics. "
            "Or use pcn_dist.from_module, which trains with both."
        )
    return shape


@torch.no_grad()
def _probe(module: nn.Module, source_shapes: Sequence[Shape]) -> tuple[Shape, str | None]:
    """Returns one sample's output shape, and what is wrong, if anything."""
    tensors = chain(module.parameters(), module.buffers(), [torch.empty(0)])
    like = next(tensor for tensor in tensors if tensor.is_floating_point())
    with torch.device("cpu"):
        generator = torch.Generator().manual_seed(0)
        sources = [torch.randn(6, *shape, generator=generator).to(like) for shape in source_shapes]
    if like.is_meta:  # only being measured
        return tuple(_on_copies(module, sources).shape[1:]), None
    try:
        return _try_on(module, sources)
    except IndexError:  # it may look its input up in a table
        return _try_on(module, [(source > 0).to(like) for source in sources])


def _try_on(module: nn.Module, sources: Sequence[Tensor]) -> tuple[Shape, str | None]:
    """A module that is only rarely random still draws its numbers every time."""
    with preserve_rng_and_buffers(module, sources[0].device) as randomness:
        states, others, buffers = randomness.save(), _other_generators(), [b.clone() for b in module.buffers()]
        parts = ([0, 1, 2, 3], [0, 1, 2, 3], [0, 1, 4, 5], [0, 1])
        whole, again, mixed, half = (_on_copies(module, [source[rows] for source in sources]) for rows in parts)
        has_drawn = others != _other_generators() or not all(map(torch.equal, states, randomness.save()))
        has_moved = not all(map(torch.equal, buffers, module.buffers()))
    rounding = torch.finfo(whole.dtype).eps ** 0.5 * float(whole.nan_to_num(0, 0, 0).abs().max())
    is_same = [torch.allclose(whole[:2], other[:2], 0, rounding, True) for other in (again, mixed, half)]
    flaw = None
    if has_drawn or not (is_same[0] or has_moved):
        flaw = "is random, as dropout is"
    elif has_moved or not all(is_same):
        flaw = "keeps statistics across the batch, as batch norm does (LayerNorm and GroupNorm do not)"
    return tuple(whole.shape[1:]), flaw


def _other_generators() -> tuple[Any, ...]:
    of_numpy: Any = np.random.get_state()
    return random.getstate(), of_numpy[1].tobytes(), of_numpy[2]
