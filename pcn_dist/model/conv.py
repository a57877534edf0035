"""The convolutional prediction, in either direction."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.model.prediction import Prediction, Shape
from pcn_dist.model.workspace import Operand, Workspace, accumulate

aten = torch.ops.aten


def pooled_size(size: Sequence[int], pool: int) -> Shape:
    """Windows may hang over the edge, so no pixel is dropped and no size reaches zero."""
    return tuple(math.ceil(side / pool) for side in size)


class Conv(Prediction):
    """Toward a smaller target, A = maxpool(conv(X)). Toward a larger one, A = conv(X with pixels repeated).

    `pool` is the factor between the two sizes. The convolution itself keeps the size.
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
        **options: Any,
    ) -> None:
        super().__init__(sources, target, **options)
        if kernel % 2 == 0:
            raise InputError(f"The convolution into {target} needs an odd kernel, not {kernel}.")
        self.kernel, self.pool, self.has_bias, self.gain = kernel, pool, bias, gain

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
        weight = torch.empty(target_shape[0], source_shapes[0][0], self.kernel, self.kernel)
        self.weight = nn.Parameter(nn.init.xavier_uniform_(weight, self.gain))
        self.bias = nn.Parameter(torch.zeros(len(weight))) if self.has_bias else None

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.weights = [work.operand("weight", _channels_last(self.weight))]
        work.saved["start"] = self._convolve(work, sources[0])
        return self._finish(work, work.saved["start"], sources[0].dtype)

    def follow(self, work: Workspace, starts: Sequence[Tensor], shifts: Sequence[Tensor | None]) -> Tensor:
        assert shifts[0] is not None
        dtype = shifts[0].dtype
        return self._finish(work, self._convolve(work, shifts[0]).to(dtype).add_(work.saved["start"]), dtype)

    def feed_back(self, work: Workspace, signal: Tensor, into: Sequence[Tensor | None], scale: float) -> None:
        (total,), (weight,) = into, work.weights
        assert total is not None
        h = self._unpool(work, signal)
        shape_only = h.tensor.new_empty(len(total), *self.size, total.shape[1]).movedim(-1, 1)  # channels last
        product = self._adjoint(h.tensor, shape_only, weight.tensor, wanted=0).to(total.dtype)
        if self.grows:
            product = F.avg_pool2d(product, self.pool, ceil_mode=True, divisor_override=1)
        accumulate(product, h, weight, add=total, out=total, scale=scale)

    def hebbian(
        self, work: Workspace, sources: Sequence[Tensor], signal: Tensor, into: Sequence[Tensor], scale: float
    ) -> None:
        h, x = self._unpool(work, signal), self._input(work, sources[0])
        product = self._adjoint(h.tensor, x.tensor, work.weights[0].tensor, wanted=1)
        accumulate(product, h, x, add=into[0], out=into[0], scale=scale)
        if self.has_bias:
            into[1].add_(signal.sum((0, 2, 3)), alpha=scale)

    def learned_parameters(self) -> list[nn.Parameter]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def multiply_adds(self) -> int:
        return self.weight.numel() * math.prod(self.size)

    def _input(self, work: Workspace, source: Tensor) -> Operand:
        if self.grows:
            height, width = self.size
            source = F.interpolate(source, scale_factor=self.pool)[:, :, :height, :width]
        return work.operand("source", _channels_last(source))

    def _convolve(self, work: Workspace, source: Tensor) -> Tensor:
        """A bf16 product stays so, to be widened after pooling has shrunk it."""
        x, (weight,) = self._input(work, source), work.weights
        product = F.conv2d(x.tensor, weight.tensor, padding=self.kernel // 2)
        if x.scale is None:
            return product
        return accumulate(product, x, weight, add=None, out=torch.empty_like(product, dtype=source.dtype))

    def _finish(self, work: Workspace, drive: Tensor, dtype: torch.dtype) -> Tensor:
        """Pool, then add the bias: it commutes with the maximum, and is cheaper on the smaller side."""
        if self.shrinks:
            drive, work.saved["winners"] = F.max_pool2d(drive, self.pool, ceil_mode=True, return_indices=True)
        return drive.to(dtype) if self.bias is None else drive + self.bias[:, None, None]

    def _unpool(self, work: Workspace, signal: Tensor) -> Operand:
        """Route each signal to the position that won its pooling window."""
        h = work.operand("signal", _channels_last(signal))
        if not self.shrinks:
            return h
        window, shape_only = [self.pool] * 2, work.saved["start"].to(h.tensor.dtype)
        routed = aten.max_pool2d_with_indices_backward(
            h.tensor, shape_only, window, window, [0, 0], [1, 1], True, work.saved["winners"]
        )
        return Operand(routed, h.scale)

    def _adjoint(self, signal: Tensor, source: Tensor, weight: Tensor, wanted: int) -> Tensor:
        """The transposed convolution (`wanted` 0), or the correlation of signal and source (1)."""
        padding, mask = [self.kernel // 2] * 2, [wanted == 0, wanted == 1, False]
        ones = [1, 1]  # stride and dilation
        products = aten.convolution_backward(signal, source, weight, None, ones, padding, ones, False, [0, 0], 1, mask)
        return products[wanted]


def _channels_last(images: Tensor) -> Tensor:
    return images.contiguous(memory_format=torch.channels_last)
