"""Small plain models, each with one of the traps of real ones, and a batch for each."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(4, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4)

    def forward(self, x):
        out = self.norm(self.conv(x))
        out += x
        return out.relu_()


class ResNet(nn.Module):
    def __init__(self, classes=3, dropout=0.0, reentrant=None):
        super().__init__()
        self.stem, self.norm, self.relu = nn.Conv2d(1, 4, 3, bias=False), nn.BatchNorm2d(4), nn.ReLU(inplace=True)
        self.blocks, self.drop = nn.ModuleList(Residual() for _ in range(3)), nn.Dropout(dropout)
        self.head, self.reentrant = nn.Linear(4, classes), reentrant

    def forward(self, x):
        x = self.drop(self.relu(self.norm(self.stem(x))))
        for block in self.blocks:
            x = block(x) if self.reentrant is None else checkpoint(block, x, use_reentrant=self.reentrant)
            x = self.drop(x * 0.9)
        return self.head(x.mean((2, 3)))


class Transformer(nn.Module):
    """Tied weights, a padding mask, keywords, time first, and a parameter outside every module."""

    def __init__(self):
        super().__init__()
        self.table, self.positions = nn.Embedding(7, 8), nn.Parameter(torch.randn(9, 1, 8))
        layer = nn.TransformerEncoderLayer(8, 2, 12, dropout=0.0)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)

    def forward(self, tokens, padding):
        x = self.table(tokens.T) + self.positions[: tokens.shape[1]]
        return F.linear(self.encoder(x, src_key_padding_mask=padding), self.table.weight).transpose(0, 1) / 3


class Recurrent(nn.Module):
    """A tuple of outputs, of which one is unused and one has its samples second."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.LSTM(2, 5, batch_first=True), nn.LSTM(5, 4, 2, batch_first=True)
        self.head = nn.Linear(9, 3)

    def forward(self, x):
        outputs, (last, _) = self.first(x)
        return self.head(torch.cat([last[-1], self.second(outputs)[1][0][-1]], dim=1))


class Unrolled(nn.Module):
    """One module, called at every time."""

    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.GRUCell(2, 5), nn.Linear(5, 3)

    def forward(self, x):
        hidden = None
        for frame in x.unbind(1):
            hidden = self.cell(frame, hidden)
        return self.head(hidden)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.middle = nn.Conv2d(1, 3, 3, padding=1), nn.Conv2d(3, 4, 3, padding=1)
        self.up, self.out = nn.Conv2d(7, 4, 3, padding=1), nn.Conv2d(4, 3, 1)

    def forward(self, x):
        skip = self.down(x).tanh_()  # in place, on a latent
        deep = F.interpolate(self.middle(F.avg_pool2d(skip, 2)).tanh(), scale_factor=2)
        return self.out(self.up(torch.cat([skip, deep], dim=1)).tanh())


class Case(NamedTuple):
    model: nn.Module
    x: object
    y: torch.Tensor
    latents: dict  # for each module, where the latents are in its output, and their samples' axis


def case(name, samples=5):
    plain = [((), 0)]
    if name == "resnet":
        return Case(
            ResNet().double(), _real(samples, 1, 6, 6), _classes(3, samples), {f"blocks.{i}": plain for i in range(3)}
        )
    if name == "transformer":
        padding = torch.arange(6) >= 6 - torch.arange(samples)[:, None] % 4
        x, y = (
            {"tokens": _classes(7, samples, 6), "padding": padding},
            _classes(7, samples, 6).masked_fill(padding, -100),
        )
        return Case(Transformer().double(), x, y, {f"encoder.layers.{i}": [((), 1)] for i in range(2)})
    if name == "lstm":
        latents = {"first": [((0,), 0), ((1, 0), 1)], "second": [((1, 0), 1)]}
        return Case(Recurrent().double(), _real(samples, 4, 2), _classes(3, samples), latents)
    if name == "unrolled":
        return Case(Unrolled().double(), _real(samples, 3, 2), _classes(3, samples), {"cell": plain})
    y = _classes(3, samples, 4, 6).index_fill(2, torch.tensor(1), -100)
    return Case(UNet().double(), _real(samples, 1, 4, 6), y, dict.fromkeys(["down", "middle", "up"], plain))


def _real(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def _classes(count, *shape):
    return torch.randint(count, shape)
