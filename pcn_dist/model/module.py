"""Any `nn.Module` as a prediction, with rules from a vector-Jacobian product confined to it."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.model.prediction import Prediction, Shape
from pcn_dist.model.workspace import Workspace


class ModulePrediction(Prediction):
    """A = module(*sources). The module must be a fixed function of each sample by itself."""

    def __init__(self, sources: Sequence[str], target: str, *, module: nn.Module, **options: Any) -> None:
        super().__init__(sources, target, **options)
        self.module = module

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        self.target_shape = target_shape
        subject = f"The module that predicts {self.target} ({type(self.module).__name__})"
        try:
            shape, flaw = _probe(self.module, source_shapes)
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{subject} cannot take sources of shape {list(source_shapes)}: {error}") from error
        if flaw:
            raise InputError(f"{subject} {flaw}, so the result would depend on the number of ranks.")
        if math.prod(shape) != math.prod(target_shape):
            raise InputError(f"{subject} gives the shape {shape}, but the node has {target_shape}.")

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.saved = dict(zip(self.sources, sources, strict=True))
        return self._call(work, sources)

    def feed_back(self, work: Workspace, signal: Tensor, into: Sequence[Tensor | None], scale: float) -> None:
        sources = [work.saved[name].detach().requires_grad_() for name in self.sources]
        wanted = [(source, total) for source, total in zip(sources, into, strict=True) if total is not None]
        self._pull_back(work, sources, signal, wanted, scale)

    def hebbian(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, into: Sequence[Tensor], scale: float
    ) -> None:
        self._pull_back(work, sources, signal, list(zip(self.learned_parameters(), into, strict=True)), scale)

    def _call(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        first = sources[0]
        if len(first) == 0:  # many modules cannot take an empty shard
            return first.new_zeros(0, *self.target_shape)
        # Inside a module there is no place to rescale for fp16, so only bf16 lowers its precision.
        with torch.autocast(first.device.type, torch.bfloat16, enabled=work.dtype == torch.bfloat16):
            drive = self.module(*(source.contiguous() for source in sources))
        return drive.to(first.dtype).reshape(len(first), *self.target_shape)

    def _pull_back(
        self,
        work: Workspace,
        sources: Sequence[Tensor],
        signal: Tensor,
        wanted: Sequence[tuple[Tensor, Tensor]],
        scale: float,
    ) -> None:
        if not wanted or len(signal) == 0:
            return
        with torch.enable_grad():
            drive = self._call(work, sources)
            gradients = torch.autograd.grad(drive, [leaf for leaf, _ in wanted], signal, materialize_grads=True)
        for (_, total), gradient in zip(wanted, gradients, strict=True):
            total.add_(gradient, alpha=scale)


@torch.no_grad()
def _probe(module: nn.Module, source_shapes: Sequence[Shape]) -> tuple[Shape, str | None]:
    """Run a copy on a few samples. Returns one sample's output shape, and what is wrong, if anything."""
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        module = copy.deepcopy(module).double()
        generator = torch.Generator().manual_seed(0)
        sources = [torch.randn(4, *shape, generator=generator, dtype=torch.float64) for shape in source_shapes]
        if any(parameter.is_meta for parameter in module.parameters()):  # only being measured
            return tuple(module(*(source.to("meta") for source in sources)).shape[1:]), None
        buffers = [buffer.clone() for buffer in module.buffers()]
        whole, again, half = module(*sources), module(*sources), module(*(source[:2] for source in sources))
    flaw = None
    if not torch.equal(whole, again):
        flaw = "is random, as dropout is"
    elif not torch.allclose(whole[:2], half) or not all(map(torch.equal, buffers, module.buffers())):
        flaw = "keeps statistics across the batch, as batch norm does (LayerNorm and GroupNorm do not)"
    return tuple(whole.shape[1:]), flaw
