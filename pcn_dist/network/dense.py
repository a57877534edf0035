"""The fully connected prediction: A = X W^T + b."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.inference.nodes import Shape
from pcn_dist.network.initialisation import MuScale, new_weight, times
from pcn_dist.network.prediction import BuiltInPrediction
from pcn_dist.numerics.products import Operand, matmul, operand
from pcn_dist.numerics.workspace import Workspace


class Dense(BuiltInPrediction):
    """Sources of any shape are flattened and laid side by side. Weights start Xavier-uniform, times `gain`.

    `weight` is [values of the target, values of all sources]. The other options are those of `Prediction`.

    Example:
        >>> layer = pcn_dist.Dense(["input"], "label", activation="softmax", bias=True)
        >>> net = pcn_dist.Network({"input": (1, 8, 8), "label": 10}, {"out": layer})
        >>> layer.weight.shape
        torch.Size([10, 64])
    """

    def __init__(
        self,
        sources: Sequence[str],
        target: str,
        *,
        bias: bool = False,
        gain: float = 1.0,
        mu_scale: MuScale | None = None,
        **options: Any,
    ) -> None:
        super().__init__(sources, target, **options)
        self.has_bias, self.gain, self.mu_scale = bias, gain, mu_scale

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        self.source_shapes, self.target_shape = list(source_shapes), target_shape
        self.widths = [math.prod(shape) for shape in source_shapes]
        rows = math.prod(target_shape)
        self.weight, self.weight_factor = new_weight((rows, sum(self.widths)), self.gain, self.mu_scale)
        self.bias = nn.Parameter(torch.zeros(rows)) if self.has_bias else None

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.weights = [operand(times(self.weight, self.weight_factor), work.dtype)]
        work.saved["start"] = self.product(work, sources, self.bias)
        return work.saved["start"]

    def follow(self, work: Workspace, initial: Sequence[Tensor], deltas: Sequence[Tensor | None]) -> Tensor:
        return self.product(work, deltas, work.saved["start"])

    def product(self, work: Workspace, sources: Sequence[Tensor | None], add: Tensor | None, sign: int = 1) -> Tensor:
        """add + sign * X W^T, of the sources that are given."""
        is_flat = len(self.target_shape) == 1
        if add is not None and not is_flat and add.dim() > 1:
            add = add.flatten(1)
        for source, shape, weight in zip(sources, self.source_shapes, self._by_source(work), strict=True):
            if source is not None:
                add = matmul(operand(_flat(source, shape), work.dtype), weight.T, add, sign)
        assert add is not None
        return add if is_flat else add.unflatten(1, self.target_shape)

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        h = operand(_flat(signal, self.target_shape), work.dtype)
        return [
            _shaped(matmul(h, weight), shape) if is_wanted else None
            for weight, shape, is_wanted in zip(self._by_source(work), self.source_shapes, wanted, strict=True)
        ]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        signal = _flat(signal, self.target_shape)
        h = operand(times(signal, self.weight_factor), work.dtype).T
        parts = [matmul(h, operand(_flat(x, s), work.dtype)) for x, s in zip(sources, self.source_shapes, strict=True)]
        weight = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return [weight, signal.sum(-2)] if self.has_bias else [weight]

    def learned_parameters(self) -> list[nn.Parameter]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def _by_source(self, work: Workspace) -> Sequence[Operand]:
        if len(self.widths) == 1:
            return work.weights
        (whole,) = work.weights
        return [whole._replace(tensor=part) for part in whole.tensor.split(self.widths, dim=1)]


def _flat(values: Tensor, shape: Shape) -> Tensor:
    return values if len(shape) == 1 else values.flatten(1)


def _shaped(flat: Tensor, shape: Shape) -> Tensor:
    return flat if len(shape) == 1 else flat.unflatten(1, shape)
