"""Any `nn.Module` as a prediction, with rules from a vector-Jacobian product confined to it."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.model.prediction import BuiltInPrediction, Shape
from pcn_dist.model.workspace import Workspace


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
        work.saved = dict(zip(self.sources, sources, strict=True))
        return self._call(work, sources)

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        sources = [work.saved[name].detach().requires_grad_(w) for name, w in zip(self.sources, wanted, strict=True)]
        gradients = iter(self._pull_back(work, sources, signal, [x for x in sources if x.requires_grad]))
        return [next(gradients) if is_wanted else None for is_wanted in wanted]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        return self._pull_back(work, sources, signal, self.learned_parameters())

    def _call(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        first = sources[0]
        if len(first) == 0:  # many modules cannot take an empty shard
            return first.new_zeros(0, *self.target_shape)
        # Inside a module there is no place to rescale for fp16, so only bf16 lowers its precision.
        with torch.autocast(first.device.type, torch.bfloat16, enabled=work.dtype == torch.bfloat16):
            drive = _on_copies(self.module, sources)
        return drive.to(first.dtype).reshape(len(first), *self.target_shape)

    def _pull_back(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, leaves: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        with torch.enable_grad():
            drive = self._call(work, sources)
            if not leaves or not drive.requires_grad:
                return [torch.zeros_like(leaf) for leaf in leaves]
            return torch.autograd.grad(drive, leaves, signal, materialize_grads=True)


def _on_copies(module: nn.Module, sources: Sequence[Tensor]) -> Tensor:
    """A module may write to its arguments, as `ReLU(inplace=True)` does."""
    return module(*(source.clone(memory_format=torch.contiguous_format) for source in sources))


def output_shape(module: nn.Module, source_shapes: Sequence[Shape], subject: str) -> Shape:
    """The shape of one sample's output, from a copy of the module. Refuses one whose samples are not independent."""
    try:
        shape, flaw = _probe(module, source_shapes)
    except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{subject} cannot take sources of shape {list(source_shapes)}: {error}") from error
    if flaw:
        raise InputError(
            f"{subject} {flaw}, so the result would depend on the number of ranks. "
            "Call .eval() on it first: that turns dropout off, and fixes batch norm's statistics."
        )
    return shape


@torch.no_grad()
def _probe(module: nn.Module, source_shapes: Sequence[Shape]) -> tuple[Shape, str | None]:
    """Run a copy on a few samples. Returns one sample's output shape, and what is wrong, if anything."""
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        generator = torch.Generator().manual_seed(0)
        sources = [torch.randn(4, *shape, generator=generator, dtype=torch.float64) for shape in source_shapes]
        module = copy.deepcopy(module)
        if any(tensor.is_meta for tensor in (*module.parameters(), *module.buffers())):  # only being measured
            return tuple(module.double()(*(source.to("meta") for source in sources)).shape[1:]), None
        module.to("cpu", torch.float64)
        buffers = [buffer.clone() for buffer in module.buffers()]
        whole, again, half = (_on_copies(module, [source[:rows] for source in sources]) for rows in (4, 4, 2))
    flaw = None
    if not torch.allclose(whole, again, rtol=0, atol=0, equal_nan=True):
        flaw = "is random, as dropout is"
    elif not torch.allclose(whole[:2], half, equal_nan=True) or not all(map(torch.equal, buffers, module.buffers())):
        flaw = "keeps statistics across the batch, as batch norm does (LayerNorm and GroupNorm do not)"
    return tuple(whole.shape[1:]), flaw
