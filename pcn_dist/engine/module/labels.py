"""A batch's labels, read against the model's output, and their loss."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.engine.module.network import HookedNetwork
from pcn_dist.errors import InputError
from pcn_dist.inference.error_models import ErrorModel, check_energy
from pcn_dist.inference.nodes import LABEL, Scalar
from pcn_dist.numerics.rows import by_row, row_sums

NO_LABEL = -100
NO_PROBABILITIES = (
    "y does not hold probabilities, which the label's error needs. For real values, build the network with "
    "label_error='squared', and for several labels a sample with label_error='bernoulli'."
)


@dataclass(frozen=True)
class Labels:
    """`values` are class numbers, or have the output's shape."""

    network: HookedNetwork
    values: Tensor
    weights: Tensor  # of each position: 1, or 0 where there is no label, or NaN where the label cannot be

    def losses(self, output: Tensor) -> Tensor:
        """Each sample's, summed over its positions."""
        error, axis = self.network.label_error, self.network.class_axis or -1
        if error == "softmax" and not self.values.is_floating_point():
            scores, classes = (output, self.values) if axis == 1 else (output.flatten(0, -2), self.values.flatten())
            return row_sums(F.cross_entropy(scores, classes, reduction="none").view_as(self.weights) * self.weights)
        target = self.dense(output)
        if isinstance(error, ErrorModel):
            each = check_energy(error, error.energy(output, target), len(output))
        elif error == "softmax":
            each = -target * output.log_softmax(axis)
        else:
            each = (target - output).square() / 2 if error == "squared" else -F.logsigmoid(-output) - target * output
        if self.weights.dim() == 1:
            return row_sums(each) * self.weights
        return row_sums(each * (self.weights.unsqueeze(axis) if each.dim() > self.weights.dim() else self.weights))

    def dense(self, output: Tensor) -> Tensor:
        if self.values.is_floating_point():
            return self.values
        axis = self.network.class_axis or -1
        return torch.zeros_like(output).scatter_(axis, self.values.unsqueeze(axis), 1)

    def nudged(self, output: Tensor, beta: Scalar) -> "Labels":
        """u + β (y - u), where u is what the output predicts."""
        return replace(self, values=torch.lerp(predicted(self.network, output), self.dense(output), beta))


def read_labels(network: HookedNetwork, y: Tensor, output: Tensor, counted: Tensor | None) -> Labels:
    """It reads nothing back from the device: a value that cannot be makes the loss NaN, and `check_values` says why."""
    error, shape = network.label_error, output.shape
    if _is_dense(y, shape):
        values = y.reshape(shape).to(output.dtype)
        weights = values.new_ones(len(y))
        if error == "softmax":
            weights = torch.where((values.sum(class_axis(network)) - 1).abs() <= 1e-2, 1.0, torch.nan).to(output.dtype)
        elif error == "bernoulli":
            weights = torch.where(row_sums((values < 0) | (values > 1)) == 0, weights, torch.nan)
    else:
        y = y[:, 0] if y.shape[1:] == (1,) and len(shape) == 2 else y
        classes = shape[_axis_for(network, y, shape)]
        values = y.long().clamp(0, classes - 1)
        weights = torch.where(values == y, 1.0, torch.where(y == NO_LABEL, 0.0, torch.nan)).to(output.dtype)
    return Labels(network, values, weights if counted is None else weights * by_row(counted, weights))


def check_values(network: HookedNetwork, y: Tensor) -> None:
    shape = network.shapes[LABEL]
    if (y.dim() == len(shape) + 1 and y.shape[1:] != (1,)) or 1 in (math.prod(shape), *shape[:1], *shape[-1:]):
        is_wrong = (y < 0).any() or (y > 1).any()
        if network.label_error == "softmax":
            is_wrong = is_wrong or ((y.sum(class_axis(network)) - 1).abs() > 1e-2).any()
        if is_wrong and network.label_error in ("softmax", "bernoulli"):
            raise InputError(NO_PROBABILITIES)
        return
    classes = shape[0 if network.class_axis == 1 else -1] if network.class_axis else max(shape)
    wrong = y[(y != y.long().clamp(0, classes - 1)) & (y != NO_LABEL)]
    if len(wrong):
        raise InputError(
            f"y holds class numbers from 0 to {classes - 1}, or {NO_LABEL} for no label, but it has {wrong[:1].tolist()}."
        )


def as_scores(network: HookedNetwork, output: Tensor) -> Tensor:
    """A model that ends in the error's own function has applied it already."""
    last, tiny = network.survey.last_operation, torch.finfo(output.dtype).tiny
    if (last, network.label_error) == ("Softmax", "softmax"):
        return output.clamp_min(tiny).log()
    if (last, network.label_error) == ("Sigmoid", "bernoulli"):
        return output.clamp_min(tiny).log() - (1 - output).clamp_min(tiny).log()
    return output


def predicted(network: HookedNetwork, output: Tensor) -> Tensor:
    """Probabilities under a softmax or Bernoulli error."""
    if isinstance(error := network.label_error, ErrorModel):
        return error.output(output)
    return (
        output.softmax(class_axis(network))
        if error == "softmax"
        else output
        if error == "squared"
        else output.sigmoid()
    )


def class_axis(network: HookedNetwork) -> int:
    """Until class numbers or the user have told it, the model's last layer does."""
    if network.class_axis is not None:
        return network.class_axis
    axis = {"Convolution": 1, "Addmm": -1, "Mm": -1}.get(network.survey.last_operation)
    if axis is None:
        axis = 1 if len(network.shapes[LABEL]) > 2 else -1
        warnings.warn(
            f"The classes are taken to lie along axis {axis}. from_module's class_axis settles that.", stacklevel=2
        )
    network.class_axis = axis
    return axis


def _is_dense(y: Tensor, shape: torch.Size) -> bool:
    """Axes of one value, as that of a single output, make no difference."""
    return len(y) == shape[0] and [side for side in y.shape[1:] if side != 1] == [
        side for side in shape[1:] if side != 1
    ]


def _axis_for(network: HookedNetwork, y: Tensor, shape: torch.Size) -> int:
    less = {-1: shape[:-1], 1: shape[:1] + shape[2:]}
    fitting = [axis for axis in less if y.shape == less[axis] and network.class_axis in (axis, None)]
    wanted = " or ".join(dict.fromkeys(str(list(less[axis])) for axis in less if network.class_axis in (axis, None)))
    if not fitting:
        raise InputError(
            f"y has the shape {list(y.shape)}, and the model's output has {list(shape)}. Give class numbers of shape "
            f"{wanted}, or values of the output's shape."
        )
    if len(fitting) > 1:
        raise InputError(
            f"Which axis of the output, of shape {list(shape)}, holds the classes? y fits both. Give from_module "
            "class_axis=-1 for the last, as with tokens, or class_axis=1 for the second, as with class maps."
        )
    network.class_axis = fitting[0]
    return fitting[0]
