"""The convolutional prediction, with its rules in closed form.

A prediction is a layer, and its *rules* are its forward and backward passes, which `Prediction` describes.

The *signal*, called `h`, is minus the gradient of the layer's loss (its *energy*) at the preactivation. The rules carry
it back through the pooling and the convolution with the kernels that autograd would call, but record no graph.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import Shape
from pcn_dist.network import pooling
from pcn_dist.network.initialisation import MuScale, new_weight, times
from pcn_dist.network.prediction import BuiltInPrediction
from pcn_dist.numerics.products import Operand, operand, widen
from pcn_dist.numerics.workspace import Gates, Workspace
from pcn_dist.pickling import picklable

aten = torch.ops.aten

# Beyond these a smooth maximum is the hard one or the mean, and fp32's rounding soon spoils it.
_LOWEST_TEMPERATURE = 1e-6
_HIGHEST_TEMPERATURE = 100.0


@picklable
class Conv(BuiltInPrediction):
    """A convolutional prediction between two nodes of [channels, height, width], either of which may be the larger.

    The convolution itself keeps the size. Toward a smaller target, max pooling follows it. Toward a larger target,
    the source is first upsampled by repeating its pixels. The parameters are created when the prediction is put in a
    `Network`, which knows the shapes.

    Args:
        sources: A list with the name of the one node that it predicts from.
        target: The name of the node that it predicts.
        kernel: The side of the kernel. It must be odd.
        pool: The factor between the two sizes. The smaller node's sides are the larger's over `pool`, rounded up.
        pool_temperature: Above 0, the maximum is smooth: `T log mean exp(x / T)`. Inference cannot fully settle across
            the kinks of a hard one, unless `inference.hold_gates` keeps each window's winner.
        bias: Whether to learn a bias for each channel, which starts at zero.
        gain: A factor on the initial weights, which are Xavier-uniform.
        mu_scale: What `model.scaling: mupc` sets, as for `Dense`.
        **options: The keyword arguments of `Prediction`, such as `activation`.

    Attributes:
        weight: A tensor of [target's channels, source's channels, kernel, kernel].
        bias: A vector of [target's channels], or None.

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
        pool_temperature: float = 0.0,
        bias: bool = False,
        gain: float = 1.0,
        mu_scale: MuScale | None = None,
        **options: Any,
    ) -> None:
        super().__init__(sources, target, **options)
        if kernel % 2 == 0:
            raise InputError(f"The convolution into {target} needs an odd kernel, not {kernel}.")
        if pool_temperature != 0 and not _LOWEST_TEMPERATURE <= pool_temperature <= _HIGHEST_TEMPERATURE:
            raise InputError(
                f"The convolution into {target} needs a pool_temperature of 0, or from {_LOWEST_TEMPERATURE:g} to "
                f"{_HIGHEST_TEMPERATURE:g}, not {pool_temperature:g}."
            )
        self.kernel = kernel
        self.pool = pool
        self.pool_temperature = pool_temperature
        self.has_bias = bias
        self.gain = gain
        self.mu_scale = mu_scale

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        if len(source_shapes) != 1 or len(source_shapes[0]) != 3 or len(target_shape) != 3:
            raise InputError(
                f"The convolution into {self.target} needs one source and a target of shape "
                f"[channels, height, width], not {list(source_shapes)} and {target_shape}."
            )
        source_size = source_shapes[0][1:]
        target_size = target_shape[1:]
        # Tuples compare by height first. Sides that disagree on which node is larger fail the check below.
        self.size = max(source_size, target_size)  # the convolution runs at the larger size
        if pooling.pooled_size(self.size, self.pool) != min(source_size, target_size):
            raise InputError(
                f"A convolution with pool {self.pool} cannot take {self.sources[0]}, of size {source_size}, "
                f"to {self.target}, of size {target_size}."
            )
        self.shrinks = target_size < source_size
        self.grows = target_size > source_size

        in_channels = source_shapes[0][0]
        out_channels = target_shape[0]
        weight_shape = (out_channels, in_channels, self.kernel, self.kernel)
        self.weight, self.weight_factor = new_weight(weight_shape, self.gain, self.mu_scale)
        self.bias = nn.Parameter(torch.zeros(out_channels)) if self.has_bias else None

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        source = sources[0]
        weight = times(self.weight, self.weight_factor)
        work.weights = [operand(_channels_last(weight), work.dtype)]
        convolved = self._convolve(work, source)
        work.saved["start"] = convolved  # `follow` adds to it: up to here the prediction is linear
        return self._pool_and_add_bias(work, convolved, source.dtype)

    def follow(self, work: Workspace, initial: Sequence[Tensor], deltas: Sequence[Tensor | None]) -> Tensor:
        delta = deltas[0]
        assert delta is not None  # it is called only once a source has moved
        convolved = self._convolve(work, delta).to(delta.dtype)
        convolved.add_(work.saved["start"])
        return self._pool_and_add_bias(work, convolved, delta.dtype)

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        h = self._unpool(work, signal)
        (weight,) = work.weights
        # This gradient needs only the source's shape and its channels-last layout, and none of its values.
        in_channels = weight.tensor.shape[1]
        placeholder = h.tensor.new_empty(len(signal), *self.size, in_channels).movedim(-1, 1)
        gradient = self._convolution_gradient(h.tensor, placeholder, weight.tensor, of="source")
        gradient = widen(gradient, h, weight)
        if self.grows:  # each pixel gets the sum over its repeats
            gradient = pooling.window_sums(gradient, self.pool)
        return [gradient]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        h = self._unpool(work, signal)
        x = self._upsample(work, sources[0])
        (weight,) = work.weights
        weight_grad = self._convolution_gradient(h.tensor, x.tensor, weight.tensor, of="weight")
        weight_grad = times(widen(weight_grad, h, x), self.weight_factor)
        if not self.has_bias:
            return [weight_grad]
        return [weight_grad, signal.sum((0, 2, 3))]

    def learned_parameters(self) -> list[nn.Parameter]:
        if self.bias is None:
            return [self.weight]
        return [self.weight, self.bias]

    def multiply_adds(self) -> int:
        return self.weight.numel() * math.prod(self.size)

    def _upsample(self, work: Workspace, source: Tensor) -> Operand:
        """Return the source as the convolution takes it: at the larger size, and rounded to the product's dtype."""
        if self.grows:
            source = pooling.repeat_pixels(source, self.pool, self.size)
        return operand(_channels_last(source), work.dtype)

    def _convolve(self, work: Workspace, source: Tensor) -> Tensor:
        """Return the convolution of a source, with no pooling and no bias."""
        x = self._upsample(work, source)
        (weight,) = work.weights
        convolved = F.conv2d(x.tensor, weight.tensor, padding=self.kernel // 2)
        if x.scale is None:
            return convolved  # bf16 is cast back later, when pooling has left fewer values
        return widen(convolved, x, weight)

    def _pool_and_add_bias(self, work: Workspace, convolved: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the preactivation, in `dtype`.

        The bias comes last because it commutes with the pooling, and is cheaper to add to the smaller image.
        """
        if self.shrinks and self.pool_temperature == 0:
            convolved, work.saved["winners"] = self._max_pool(convolved, work.gates)
        elif self.shrinks:
            convolved, work.saved["shares"] = pooling.smooth_max_pool(
                convolved.to(dtype), self.pool, self.pool_temperature
            )
        if self.bias is None:
            return convolved.to(dtype)
        return convolved + self.bias[:, None, None]

    def _max_pool(self, convolved: Tensor, gates: Gates | None) -> tuple[Tensor, Tensor]:
        """Return the value and the index of each window's winner. If `gates` are held, the first pass chooses it."""
        if gates is not None and "winners" in gates:
            return pooling.take_winners(convolved, gates["winners"]), gates["winners"]
        pooled, winners = pooling.max_pool(convolved, self.pool)
        if gates is not None:
            gates["winners"] = winners
        return pooled, winners

    def _unpool(self, work: Workspace, signal: Tensor) -> Operand:
        """Round the signal, and carry it back through the pooling."""
        h = operand(_channels_last(signal), work.dtype)
        if not self.shrinks:
            return h
        if self.pool_temperature == 0:
            routed = pooling.max_pool_backward(h.tensor, work.saved["winners"], self.pool, like=work.saved["start"])
        else:
            routed = pooling.smooth_max_pool_backward(h.tensor, work.saved["shares"], self.pool)
        return h._replace(tensor=routed)

    def _convolution_gradient(
        self, signal: Tensor, source: Tensor, weight: Tensor, *, of: Literal["source", "weight"]
    ) -> Tensor:
        """Carry the signal back through the convolution, to either its source or its weight."""
        padding = self.kernel // 2
        source_grad, weight_grad, _ = aten.convolution_backward(
            signal,
            source,
            weight,
            bias_sizes=None,
            stride=[1, 1],
            padding=[padding, padding],
            dilation=[1, 1],
            transposed=False,
            output_padding=[0, 0],
            groups=1,
            output_mask=[of == "source", of == "weight", False],
        )
        return source_grad if of == "source" else weight_grad


def _channels_last(images: Tensor) -> Tensor:
    return images.contiguous(memory_format=torch.channels_last)
