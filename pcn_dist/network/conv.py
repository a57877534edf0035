"""The convolutional prediction, in either direction."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import Shape
from pcn_dist.network.initialisation import MuScale, new_weight, times
from pcn_dist.network.prediction import BuiltInPrediction
from pcn_dist.numerics.products import Operand, operand, widen
from pcn_dist.numerics.workspace import Workspace

aten = torch.ops.aten


def pooled_size(size: Sequence[int], pool: int) -> Shape:
    """Windows may hang over the edge, so no pixel is dropped and no size reaches zero."""
    return tuple(math.ceil(side / pool) for side in size)


class Conv(BuiltInPrediction):
    """Toward a smaller target, A = maxpool(conv(X)). Toward a larger one, A = conv(X with pixels repeated).

    `pool` is the factor between the two sizes. The convolution itself keeps the size. Both nodes are
    [channels, height, width]. The other options are those of `Prediction`.

    Example:
        >>> layer = pcn_dist.Conv(["input"], "x1", kernel=3, pool=2, activation="relu")
        >>> net = pcn_dist.Network({"input": (3, 32, 32), "x1": (16, 16, 16)}, {"up0": layer})
    """

    def __init__(
        self,
        sources: Sequence[str],
        target: str,
        *,
        kernel: int = 3,
        pool: int = 1,
        bias: bool = False,
        gain: float = 1.0,
        mu_scale: MuScale | None = None,
        **options: Any,
    ) -> None:
        super().__init__(sources, target, **options)
        if kernel % 2 == 0:
            raise InputError(f"The convolution into {target} needs an odd kernel, not {kernel}.")
        self.kernel, self.pool, self.has_bias, self.gain, self.mu_scale = kernel, pool, bias, gain, mu_scale

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        if len(source_shapes) != 1 or len(source_shapes[0]) != 3 or len(target_shape) != 3:
            raise InputError(
                f"The convolution into {self.target} needs one source and a target of shape "
                f"[channels, height, width], not {list(source_shapes)} and {target_shape}."
            )
        source_size, target_size = source_shapes[0][1:], target_shape[1:]
        self.size = max(source_size, target_size)
        if pooled_size(self.size, self.pool) != min(source_size, target_size):
            raise InputError(
                f"A convolution with pool {self.pool} cannot take {self.sources[0]}, of size {source_size}, "
                f"to {self.target}, of size {target_size}."
            )
        self.shrinks, self.grows = target_size < source_size, target_size > source_size
        shape = (target_shape[0], source_shapes[0][0], self.kernel, self.kernel)
        self.weight, self.weight_factor = new_weight(shape, self.gain, self.mu_scale)
        self.bias = nn.Parameter(torch.zeros(shape[0])) if self.has_bias else None

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.weights = [operand(_channels_last(times(self.weight, self.weight_factor)), work.dtype)]
        work.saved["start"] = self._convolve(work, sources[0])
        return self._finish(work, work.saved["start"], sources[0].dtype)

    def follow(self, work: Workspace, initial: Sequence[Tensor], deltas: Sequence[Tensor | None]) -> Tensor:
        assert deltas[0] is not None
        dtype = deltas[0].dtype
        return self._finish(work, self._convolve(work, deltas[0]).to(dtype).add_(work.saved["start"]), dtype)

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        h, (weight,) = self._unpool(work, signal), work.weights
        shape_only = h.tensor.new_empty(len(signal), *self.size, weight.tensor.shape[1]).movedim(-1, 1)  # channels last
        product = widen(self._adjoint(h.tensor, shape_only, weight.tensor, wanted=0), h, weight)
        return [F.avg_pool2d(product, self.pool, ceil_mode=True, divisor_override=1) if self.grows else product]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        h, x = self._unpool(work, signal), self._input(work, sources[0])
        product = widen(self._adjoint(h.tensor, x.tensor, work.weights[0].tensor, wanted=1), h, x)
        return [times(product, self.weight_factor), *([signal.sum((0, 2, 3))] if self.has_bias else [])]

    def learned_parameters(self) -> list[nn.Parameter]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def multiply_adds(self) -> int:
        return self.weight.numel() * math.prod(self.size)

    def _input(self, work: Workspace, source: Tensor) -> Operand:
        if self.grows:
            height, width = self.size
            source = F.interpolate(source, scale_factor=self.pool)[:, :, :height, :width]
        return operand(_channels_last(source), work.dtype)

    def _convolve(self, work: Workspace, source: Tensor) -> Tensor:
        """A bf16 product stays so, to be widened after pooling has shrunk it."""
        x, (weight,) = self._input(work, source), work.weights
        product = F.conv2d(x.tensor, weight.tensor, padding=self.kernel // 2)
        return product if x.scale is None else widen(product, x, weight)

    def _finish(self, work: Workspace, drive: Tensor, dtype: torch.dtype) -> Tensor:
        """Pool, then add the bias: it commutes with the maximum, and is cheaper on the smaller side."""
        if self.shrinks:
            drive, work.saved["winners"] = F.max_pool2d(drive, self.pool, ceil_mode=True, return_indices=True)
        return drive.to(dtype) if self.bias is None else drive + self.bias[:, None, None]

    def _unpool(self, work: Workspace, signal: Tensor) -> Operand:
        """Route each signal to the position that won its pooling window."""
        h = operand(_channels_last(signal), work.dtype)
        if not self.shrinks:
            return h
        window, shape_only = [self.pool] * 2, work.saved["start"].to(h.tensor.dtype)
        routed = aten.max_pool2d_with_indices_backward(
            h.tensor, shape_only, window, window, [0, 0], [1, 1], True, work.saved["winners"]
        )
        return h._replace(tensor=routed)

    def _adjoint(self, signal: Tensor, source: Tensor, weight: Tensor, wanted: int) -> Tensor:
        """The transposed convolution (`wanted` 0), or the correlation of signal and source (1)."""
        padding, mask = [self.kernel // 2] * 2, [wanted == 0, wanted == 1, False]
        ones = [1, 1]  # stride and dilation
        products = aten.convolution_backward(signal, source, weight, None, ones, padding, ones, False, [0, 0], 1, mask)
        return products[wanted]


def _channels_last(images: Tensor) -> Tensor:
    return images.contiguous(memory_format=torch.channels_last)
