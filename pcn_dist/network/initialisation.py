"""How weights start, and the fixed factor that μPC puts on them."""

from typing import NamedTuple

import torch
from torch import nn


class MuScale(NamedTuple):
    """Weights start from N(0, 1), and are used times `factor` / fan-in ** `power`."""

    power: float
    factor: float = 1.0


def new_weight(shape: tuple[int, ...], gain: float, scale: MuScale | None) -> tuple[nn.Parameter, float]:
    """The weight, and its multiplier."""
    weight = torch.empty(shape)
    if scale is None:
        return nn.Parameter(nn.init.xavier_uniform_(weight, gain)), 1.0
    return nn.Parameter(nn.init.normal_(weight)), scale.factor / weight[0].numel() ** scale.power


def times(tensor: torch.Tensor, multiplier: float) -> torch.Tensor:
    return tensor if multiplier == 1 else tensor * multiplier
