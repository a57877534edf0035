"""Draws the initial weights of dense and convolutional predictions.

By default they are Xavier-uniform. μPC (`model.scaling: mupc`) is a parameterisation that keeps deep networks
trainable: weights are drawn from N(0, 1), and are multiplied at each use by a fixed factor for the width and depth.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pcn_dist.pickling import picklable


@picklable
class MuScale(NamedTuple):
    """μPC's fixed multiplier of a weight: `factor / fan_in ** power`."""

    power: float
    factor: float = 1.0


def new_weight(shape: tuple[int, ...], gain: float, scale: MuScale | None) -> tuple[nn.Parameter, float]:
    """Return a new weight, and the multiplier to apply whenever it is used. Under a `scale`, `gain` has no effect."""
    weight = torch.empty(shape)
    if scale is None:
        nn.init.xavier_uniform_(weight, gain)
        return nn.Parameter(weight), 1.0
    nn.init.normal_(weight)
    fan_in = weight[0].numel()
    return nn.Parameter(weight), scale.factor / fan_in**scale.power


def times(tensor: Tensor, multiplier: float) -> Tensor:
    """Return `tensor * multiplier`, with no work if the multiplier is 1."""
    return tensor if multiplier == 1 else tensor * multiplier
