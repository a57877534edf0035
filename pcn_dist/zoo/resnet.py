"""A residual network with batch norm, small enough to train on CPUs."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class Stage(nn.Module):
    """Halves the image's sides, and then adds a residual branch."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.down = nn.Sequential(_conv(inputs, outputs), nn.MaxPool2d(2), nn.BatchNorm2d(outputs), nn.ReLU(True))
        self.branch = nn.Sequential(_conv(outputs, outputs), nn.BatchNorm2d(outputs), nn.ReLU(True))

    def forward(self, x: Tensor) -> Tensor:
        x = self.down(x)
        return x + self.branch(x)


class ResNet(nn.Module):
    def __init__(self, widths: Sequence[int] = (32, 64, 128), channels: int = 3, classes: int = 10) -> None:
        super().__init__()
        self.stages = nn.Sequential(*(Stage(*pair) for pair in pairwise([channels, *widths])))
        self.head = nn.Linear(widths[-1], classes)

    def forward(self, x: Tensor) -> Tensor:
        features = self.stages(x.contiguous(memory_format=torch.channels_last)).amax((2, 3))
        return self.head(features) / 4  # maxima are large, and would start the softmax saturated


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
