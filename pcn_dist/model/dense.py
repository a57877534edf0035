"""The fully connected prediction: A = X W^T + b."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.model.prediction import Prediction, Shape
from pcn_dist.model.workspace import Workspace


class Dense(Prediction):
    """Sources of any shape are flattened and laid side by side. Weights start Xavier-uniform, times `gain`."""

    def __init__(
        self, sources: Sequence[str], target: str, *, bias: bool = False, gain: float = 1.0, **options: Any
    ) -> None:
        super().__init__(sources, target, **options)
        self.has_bias = bias
        self.gain = gain

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        self.widths = [math.prod(shape) for shape in source_shapes]
        self.target_shape = target_shape
        rows = math.prod(target_shape)
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(rows, sum(self.widths)), self.gain))
        self.bias = nn.Parameter(torch.zeros(rows)) if self.has_bias else None

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.weights = [work.operand(f"weight {i}", part) for i, part in enumerate(self._by_source(self.weight))]
        if "start" not in work.saved:
            work.saved["start"] = self.weight.new_empty(len(sources[0]), len(self.weight))
        return self._drive(work, sources, add=self.bias, out=work.saved["start"])

    def follow(self, work: Workspace, starts: Sequence[Tensor], shifts: Sequence[Tensor | None]) -> Tensor:
        start = work.saved["start"]
        return self._drive(work, shifts, add=start, out=work.scratch("drive", start))

    def feed_back(self, work: Workspace, signal: Tensor, into: Sequence[Tensor | None], scale: float) -> None:
        h = work.operand("signal", signal.flatten(1))
        for weight, total in zip(work.weights, into, strict=True):
            if total is None:
                continue
            flat = total.flatten(1)
            work.matmul(h, weight, add=flat, out=flat, scale=scale)
            if not total.is_contiguous():  # channels last, so `flat` was a copy
                total.copy_(flat.view(total.shape))

    def hebbian(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, into: Sequence[Tensor], scale: float
    ) -> None:
        signal = signal.flatten(1)
        h = work.operand("signal", signal)
        for i, (source, total) in enumerate(zip(sources, self._by_source(into[0]), strict=True)):
            work.matmul(h.T, work.operand(f"source {i}", source.flatten(1)), add=total, out=total, scale=scale)
        if self.has_bias:
            into[1].add_(signal.sum(0), alpha=scale)

    def learned_parameters(self) -> list[nn.Parameter]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def _drive(self, work: Workspace, sources: Sequence[Tensor | None], add: Tensor | None, out: Tensor) -> Tensor:
        for i, (source, weight) in enumerate(zip(sources, work.weights, strict=True)):
            if source is not None:
                add = work.matmul(work.operand(f"source {i}", source.flatten(1)), weight.T, add=add, out=out)
        return out if len(self.target_shape) == 1 else out.unflatten(1, self.target_shape)

    def _by_source(self, weight: Tensor) -> Sequence[Tensor]:
        return [weight] if len(self.widths) == 1 else weight.split(self.widths, dim=1)
