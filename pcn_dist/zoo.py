"""The plain PyTorch models of the recipes. They know nothing of predictive coding."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Embedding(nn.Module):
    def __init__(self, tokens: int, context: int, width: int) -> None:
        super().__init__()
        self.of_token, self.of_position = nn.Embedding(tokens, width), nn.Embedding(context, width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.of_token(tokens) + self.of_position(torch.arange(tokens.shape[1], device=tokens.device))


class Block(nn.Module):
    def __init__(self, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.heads, self.drop = heads, nn.Dropout(dropout)
        self.before_attention, self.before_mlp = nn.LayerNorm(width), nn.LayerNorm(width)
        self.project, self.mix = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.widen, self.narrow = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        parts = self.project(self.before_attention(x)).chunk(3, dim=-1)
        queries, keys, values = (part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in parts)
        attended = F.scaled_dot_product_attention(queries, keys, values, is_causal=True)
        x = x + self.drop(self.mix(attended.transpose(1, 2).reshape(x.shape)))
        return x + self.drop(self.narrow(F.gelu(self.widen(self.before_mlp(x)))))


class GPT(nn.Module):
    def __init__(
        self, classes: int, context: int = 64, blocks: int = 4, width: int = 128, heads: int = 4, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.embedding = Embedding(classes, context, width)
        self.blocks = nn.Sequential(*(Block(width, heads, dropout) for _ in range(blocks)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, classes)
        for name, layer in self.named_modules():
            if isinstance(layer, nn.Linear | nn.Embedding):  # what is added to the stream shrinks with the depth
                nn.init.normal_(layer.weight, std=0.02 / (2 * blocks if name.endswith(("mix", "narrow")) else 1) ** 0.5)
            if isinstance(layer, nn.Linear):
                nn.init.zeros_(layer.bias)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.norm(self.blocks(self.embedding(tokens))))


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
