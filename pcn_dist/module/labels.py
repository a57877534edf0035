"""A batch's labels, read against the model's output, and their loss.

A *position* is a place that has one label: a sample, a token or a pixel. Its loss is summed over the classes or
channels, and the weights' gradient is the mean over the positions.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.error_models import ErrorModel, check_energy
from pcn_dist.inference.nodes import LABEL, Scalar
from pcn_dist.module.network import HookedNetwork
from pcn_dist.numerics.rows import by_row, row_sums

NO_LABEL = -100
NO_PROBABILITIES = (
    "y does not hold probabilities, which the label's error needs. For real values, build the network with "
    "label_error='squared', and for several labels a sample with label_error='bernoulli'."
)
_SUM_TOLERANCE = 1e-2  # of a row of probabilities


@dataclass(frozen=True)
class Labels:
    """The labels of one micro-batch."""

    network: HookedNetwork
    values: Tensor  # class numbers, or real values of the output's shape
    # Of each position, or of each sample: 1, or 0 where there is no label, or NaN where the label cannot be.
    weights: Tensor
    positions_per_weight: int = 1
    smoothing: float = 0.0  # the share of each label that is spread evenly over the classes

    @property
    def positions(self) -> Tensor:
        """How many have a label."""
        return self.weights.sum() * self.positions_per_weight

    def losses(self, output: Tensor) -> Tensor:
        """Return each sample's loss, summed over its positions."""
        axis = self.network.class_axis or -1
        if self.network.label_error == "softmax" and not self.values.is_floating_point():
            cross_entropy = partial(F.cross_entropy, reduction="none", label_smoothing=self.smoothing)
            if axis == 1:
                by_position = cross_entropy(output, self.values)
            else:
                by_position = cross_entropy(output.flatten(0, -2), self.values.flatten())
            return row_sums(by_position.view_as(self.weights) * self.weights)
        by_unit = self._unit_losses(output, axis)
        if self.weights.dim() == 1:
            return row_sums(by_unit) * self.weights
        weights = self.weights.unsqueeze(axis) if by_unit.dim() > self.weights.dim() else self.weights
        return row_sums(by_unit * weights)

    def dense(self, output: Tensor) -> Tensor:
        """Return the labels in the output's shape, with class numbers as one-hot values, and smoothed."""
        axis = self.network.class_axis or -1
        values = self.values
        if not values.is_floating_point():
            values = torch.zeros_like(output).scatter_(axis, values.unsqueeze(axis), 1)
        if self.smoothing:
            values = values * (1 - self.smoothing) + self.smoothing / output.shape[axis]
        return values

    def nudged(self, output: Tensor, beta: Scalar) -> "Labels":
        """Return the labels u + β (y - u), where u is what the output predicts."""
        values = torch.lerp(predicted(self.network, output), self.dense(output), beta)
        return replace(self, values=values, smoothing=0.0)

    def _unit_losses(self, output: Tensor, axis: int) -> Tensor:
        error = self.network.label_error
        target = self.dense(output)
        if isinstance(error, ErrorModel):
            return check_energy(error, error.energy(output, target), len(output))
        if error == "softmax":
            return -target * output.log_softmax(axis)
        if error == "squared":
            return (target - output).square() / 2
        return -F.logsigmoid(-output) - target * output


def read_labels(network: HookedNetwork, y: Tensor, output: Tensor, counted: Tensor | None) -> Labels:
    """Read `y` as class numbers or as real values, whichever fits the output's shape.

    It reads nothing back from the device: a value that cannot be makes the loss NaN, and `check_values` says why.

    Args:
        network: What gave the output.
        y: As the user gave it.
        output: The model's scores.
        counted: Zero for each sample that only pads the batch.
    """
    if _is_dense(y, output.shape):
        labels = _read_real_values(network, y, output)
    else:
        labels = _read_class_numbers(network, y, output)
    if counted is None:
        return labels
    return replace(labels, weights=labels.weights * by_row(counted, labels.weights))


def check_values(network: HookedNetwork, y: Tensor) -> None:
    """Refuse labels that cannot be. This waits for the device."""
    shape = network.shapes[LABEL]
    has_class_axis = y.dim() == len(shape) + 1 and y.shape[1:] != (1,)
    has_one_output = 1 in (math.prod(shape), *shape[:1], *shape[-1:])
    if has_class_axis or has_one_output:
        _check_probabilities(network, y)
        return
    classes = max(shape)
    if network.class_axis is not None:
        classes = shape[0] if network.class_axis == 1 else shape[-1]
    wrong = y[(y != y.long().clamp(0, classes - 1)) & (y != NO_LABEL)]
    if len(wrong):
        raise InputError(
            f"y holds class numbers from 0 to {classes - 1}, or {NO_LABEL} for no label, but it has "
            f"{wrong[:1].tolist()}."
        )


def returns_probabilities(network: HookedNetwork) -> bool:
    """Whether the model ends in the softmax or sigmoid that is the label error's own function."""
    return (network.info.last_operation, network.label_error) in (("Softmax", "softmax"), ("Sigmoid", "bernoulli"))


def as_scores(network: HookedNetwork, probabilities: Tensor) -> Tensor:
    """Return the scores that a softmax or sigmoid would turn into these probabilities."""
    tiny = torch.finfo(probabilities.dtype).tiny
    logarithms = probabilities.clamp_min(tiny).log()
    if network.label_error == "softmax":
        return logarithms
    return logarithms - (1 - probabilities).clamp_min(tiny).log()


def predicted(network: HookedNetwork, output: Tensor) -> Tensor:
    """Return what scores predict of the label: probabilities under a softmax or Bernoulli error."""
    error = network.label_error
    if isinstance(error, ErrorModel):
        return error.output(output)
    if error == "softmax":
        return output.softmax(class_axis(network))
    return output.sigmoid() if error == "bernoulli" else output


def class_axis(network: HookedNetwork) -> int:
    """Return the output's axis of classes or channels, and remember it.

    If neither the user nor class numbers have told it, it is guessed from the model's last layer.
    """
    if network.class_axis is not None:
        return network.class_axis
    shape = network.shapes[LABEL]
    axis = {"Convolution": 1, "Addmm": -1, "Mm": -1}.get(network.info.last_operation)
    if axis is None and shape[0] != shape[-1]:
        axis = {shape[0]: 1, shape[-1]: -1}.get(network.info.last_features or 0)
    if axis is None:
        axis = 1 if len(shape) > 2 else -1
        warn_caller(f"The classes are taken to lie along axis {axis}. from_module's class_axis settles that.")
    network.class_axis = axis
    return axis


def _read_real_values(network: HookedNetwork, y: Tensor, output: Tensor) -> Labels:
    values = y.reshape(output.shape).to(output.dtype)
    if network.label_error == "softmax":
        sums_to_one = (values.sum(class_axis(network)) - 1).abs() <= _SUM_TOLERANCE
        return Labels(network, values, torch.where(sums_to_one, 1.0, torch.nan).to(output.dtype))
    weights = values.new_ones(len(y))
    if network.label_error == "bernoulli":
        weights = torch.where(row_sums((values < 0) | (values > 1)) == 0, weights, torch.nan)
    return Labels(network, values, weights, _positions_per_sample(network, values, output))


def _positions_per_sample(network: HookedNetwork, values: Tensor, output: Tensor) -> int:
    """Count a sample's pixels or time steps, under a label of real values."""
    units = output.shape[1:].numel()
    if output.dim() <= 2:
        return 1
    error = network.label_error
    if isinstance(error, ErrorModel) and check_energy(error, error.energy(output, values), len(output)).dim() == 1:
        return 1  # it has reduced each sample in its own way
    if network.class_axis is None and network.info.last_features == 1:
        return units  # its one channel may have been squeezed away
    return units // output.shape[class_axis(network)]


def _read_class_numbers(network: HookedNetwork, y: Tensor, output: Tensor) -> Labels:
    if y.shape[1:] == (1,) and output.dim() == 2:
        y = y[:, 0]
    classes = output.shape[_axis_that_fits(network, y, output.shape)]
    numbers = y.long().clamp(0, classes - 1)
    weights_if_out_of_range = torch.where(y == NO_LABEL, 0.0, torch.nan)
    return Labels(network, numbers, torch.where(numbers == y, 1.0, weights_if_out_of_range).to(output.dtype))


def _check_probabilities(network: HookedNetwork, y: Tensor) -> None:
    if network.label_error not in ("softmax", "bernoulli"):
        return
    if (y < 0).any() or (y > 1).any():
        raise InputError(NO_PROBABILITIES)
    if network.label_error == "softmax" and ((y.sum(class_axis(network)) - 1).abs() > _SUM_TOLERANCE).any():
        raise InputError(NO_PROBABILITIES)


def _is_dense(y: Tensor, shape: torch.Size) -> bool:
    """Whether `y` has the output's shape. Axes of one value, as that of a single output, make no difference."""
    sides = [side for side in y.shape[1:] if side != 1]
    return len(y) == shape[0] and sides == [side for side in shape[1:] if side != 1]


def _axis_that_fits(network: HookedNetwork, y: Tensor, shape: torch.Size) -> int:
    """Return, and remember, the output's axis that class numbers of this shape lack."""
    without_axis = {-1: shape[:-1], 1: shape[:1] + shape[2:]}
    possible = {axis: rest for axis, rest in without_axis.items() if network.class_axis in (axis, None)}
    fitting = [axis for axis, rest in possible.items() if y.shape == rest]
    if not fitting:
        wanted = " or ".join(dict.fromkeys(str(list(rest)) for rest in possible.values()))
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
