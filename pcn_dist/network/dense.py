"""The fully connected prediction, with its rules in closed form.

A prediction is a layer, and its *rules* are its forward and backward passes, which `Prediction` describes. X is its
inputs, the *sources*. H is the *signal*: minus the gradient of the layer's loss (its *energy*) at the preactivation.

    preactivation:  A = X Wᵀ + b        to the sources:  H W        to the weights:  Hᵀ X
"""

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
from pcn_dist.pickling import picklable


@picklable
class Dense(BuiltInPrediction):
    """A fully connected prediction, like `nn.Linear`: its preactivation is `X Wᵀ + b`.

    The nodes may have any shape. The sources are flattened and concatenated to make `X`. The parameters are created
    when the prediction is put in a `Network`, which knows the shapes.

    Args:
        sources: The names of the nodes that it predicts from.
        target: The name of the node that it predicts.
        bias: Whether to learn a bias, which starts at zero.
        gain: A factor on the initial weights, which are Xavier-uniform.
        mu_scale: What `model.scaling: mupc` sets. The weights are then drawn from N(0, 1), whatever the gain, and
            are multiplied by `mu_scale.factor / fan_in ** mu_scale.power` at each use.
        **options: The keyword arguments of `Prediction`, such as `activation`.

    Attributes:
        weight: A matrix of [values of the target, values of all sources].
        bias: A vector of [values of the target], or None.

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
        self.has_bias = bias
        self.gain = gain
        self.mu_scale = mu_scale

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        self.source_shapes = list(source_shapes)
        self.target_shape = target_shape
        self.widths = [math.prod(shape) for shape in source_shapes]
        target_width = math.prod(target_shape)
        self.weight, self.weight_factor = new_weight((target_width, sum(self.widths)), self.gain, self.mu_scale)
        self.bias = nn.Parameter(torch.zeros(target_width)) if self.has_bias else None

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.weights = [operand(times(self.weight, self.weight_factor), work.dtype)]
        preactivation = self.product(work, sources, add=self.bias)
        work.saved["start"] = preactivation  # `follow` adds to it
        return preactivation

    def follow(self, work: Workspace, initial: Sequence[Tensor], deltas: Sequence[Tensor | None]) -> Tensor:
        return self.product(work, deltas, add=work.saved["start"])

    def product(self, work: Workspace, sources: Sequence[Tensor | None], add: Tensor | None, sign: int = 1) -> Tensor:
        """Multiply by the weights, and add the product to a tensor.

        Args:
            work: The scratch space that `predict` filled.
            sources: A tensor for each source. None stands for zeros.
            add: A tensor of the target's shape, the bias, or None. It is needed if all sources are None.
            sign: 1 or -1.

        Returns:
            `add + sign * X Wᵀ`, of the target's shape.
        """
        is_flat = len(self.target_shape) == 1
        total = add
        if total is not None and not is_flat and total.dim() > 1:
            total = total.flatten(1)
        for source, shape, weight in zip(sources, self.source_shapes, self._weight_by_source(work), strict=True):
            if source is not None:
                x = operand(_flatten(source, shape), work.dtype)
                total = matmul(x, weight.T, total, sign)
        assert total is not None
        if is_flat:
            return total
        return total.unflatten(1, self.target_shape)

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        h = operand(_flatten(signal, self.target_shape), work.dtype)
        gradients: list[Tensor | None] = []
        for weight, shape, is_wanted in zip(self._weight_by_source(work), self.source_shapes, wanted, strict=True):
            if is_wanted:
                gradients.append(_unflatten(matmul(h, weight), shape))
            else:
                gradients.append(None)
        return gradients

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        signal = _flatten(signal, self.target_shape)
        h_transposed = operand(times(signal, self.weight_factor), work.dtype).T
        by_source = []
        for source, shape in zip(sources, self.source_shapes, strict=True):
            x = operand(_flatten(source, shape), work.dtype)
            by_source.append(matmul(h_transposed, x))
        weight_grad = by_source[0] if len(by_source) == 1 else torch.cat(by_source, dim=1)
        if not self.has_bias:
            return [weight_grad]
        return [weight_grad, signal.sum(-2)]  # the batch axis, even where several layers are stacked in front of it

    def learned_parameters(self) -> list[nn.Parameter]:
        if self.bias is None:
            return [self.weight]
        return [self.weight, self.bias]

    def _weight_by_source(self, work: Workspace) -> Sequence[Operand]:
        """Split the rounded weight into the columns that belong to each source."""
        if len(self.widths) == 1:
            return work.weights
        (weight,) = work.weights
        return [weight._replace(tensor=columns) for columns in weight.tensor.split(self.widths, dim=1)]


def _flatten(values: Tensor, shape: Shape) -> Tensor:
    """Turn each sample, of `shape`, into a vector."""
    return values if len(shape) == 1 else values.flatten(1)


def _unflatten(vectors: Tensor, shape: Shape) -> Tensor:
    """Undo `_flatten`."""
    return vectors if len(shape) == 1 else vectors.unflatten(1, shape)
