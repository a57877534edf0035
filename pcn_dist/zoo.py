"""The models that the recipes train: a small GPT and a small ResNet.

They are plain PyTorch, and know nothing of predictive coding. Stored runs name these classes and their parameters.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_INITIAL_STD = 0.02  # of the GPT's weights
_MLP_EXPANSION = 4
_LOGIT_DIVISOR = 4  # the ResNet's features are maxima, which are large enough to saturate its softmax at the start


class Embedding(nn.Module):
    """The sum of a learned vector for each token and one for its position."""

    def __init__(self, tokens: int, context: int, width: int) -> None:
        super().__init__()
        self.of_token = nn.Embedding(tokens, width)
        self.of_position = nn.Embedding(context, width)

    def forward(self, tokens: Tensor) -> Tensor:
        positions = torch.arange(tokens.shape[1], device=tokens.device)
        return self.of_token(tokens) + self.of_position(positions)


class Block(nn.Module):
    """A transformer block: causal self-attention and then an MLP, each a residual branch that begins with a norm."""

    def __init__(self, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.drop = nn.Dropout(dropout)
        self.before_attention = nn.LayerNorm(width)
        self.before_mlp = nn.LayerNorm(width)
        self.project = nn.Linear(width, 3 * width)  # to queries, keys and values
        self.mix = nn.Linear(width, width)  # the heads' outputs
        self.widen = nn.Linear(width, _MLP_EXPANSION * width)
        self.narrow = nn.Linear(_MLP_EXPANSION * width, width)

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.drop(self._attention(self.before_attention(x)))
        return x + self.drop(self._mlp(self.before_mlp(x)))

    def _attention(self, x: Tensor) -> Tensor:
        projections = self.project(x).chunk(3, dim=-1)
        # Each becomes [samples, heads, tokens, width / heads].
        queries, keys, values = (part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in projections)
        attended = F.scaled_dot_product_attention(queries, keys, values, is_causal=True)
        return self.mix(attended.transpose(1, 2).reshape(x.shape))

    def _mlp(self, x: Tensor) -> Tensor:
        return self.narrow(F.gelu(self.widen(x)))


class GPT(nn.Module):
    """A decoder-only transformer. It maps [samples, tokens] to the next tokens' logits, [samples, tokens, classes].

    Args:
        classes: The size of the vocabulary.
        context: The most tokens that a sample may have.
        blocks: The number of transformer blocks.
        width: The number of features of each token.
        heads: The number of attention heads. It must divide `width`.
        dropout: The probability of dropout at the end of each residual branch.
    """

    def __init__(
        self, classes: int, context: int = 64, blocks: int = 4, width: int = 128, heads: int = 4, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.embedding = Embedding(classes, context, width)
        self.blocks = nn.Sequential(*(Block(width, heads, dropout) for _ in range(blocks)))
        self.norm = nn.LayerNorm(width)
        self.head = nn.Linear(width, classes)
        self._initialise()

    def forward(self, tokens: Tensor) -> Tensor:
        features = self.blocks(self.embedding(tokens))
        return self.head(self.norm(features))

    def _initialise(self) -> None:
        """Draw small normal weights, and zero the biases."""
        residual_branches = 2 * len(self.blocks)
        for name, layer in self.named_modules():
            if isinstance(layer, nn.Linear | nn.Embedding):
                std = _INITIAL_STD
                if name.endswith(("mix", "narrow")):  # these end the branches, whose sum must not grow with the depth
                    std /= residual_branches**0.5
                nn.init.normal_(layer.weight, std=std)
            if isinstance(layer, nn.Linear):
                nn.init.zeros_(layer.bias)


class Stage(nn.Module):
    """A stage of the ResNet. It halves the image's sides, and then adds a residual branch."""

    def __init__(self, inputs: int, outputs: int, *, average_pool: bool = False, gelu: bool = False) -> None:
        super().__init__()
        self.down = nn.Sequential(
            _conv3x3(inputs, outputs),
            nn.AvgPool2d(2) if average_pool else nn.MaxPool2d(2),
            nn.BatchNorm2d(outputs),
            nn.GELU() if gelu else nn.ReLU(inplace=True),
        )
        self.branch = nn.Sequential(
            _conv3x3(outputs, outputs),
            nn.BatchNorm2d(outputs),
            nn.GELU() if gelu else nn.ReLU(inplace=True),
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.down(x)
        return x + self.branch(x)


class ResNet(nn.Module):
    """A residual network that maps images, [samples, channels, height, width], to logits, [samples, classes].

    Args:
        widths: The number of channels of each stage.
        channels: The number of channels of the images.
        classes: The number of classes.
        average_pool: Whether the stages and the head pool by the mean, and not the maximum. A maximum jumps from
            place to place as the latents move, which keeps inference from settling.
        gelu: Whether the activation is GELU. ReLU's kink, too, puts a floor under what inference leaves.
    """

    def __init__(
        self,
        widths: Sequence[int] = (32, 64, 128),
        channels: int = 3,
        classes: int = 10,
        average_pool: bool = False,
        gelu: bool = False,
    ) -> None:
        super().__init__()
        self.average_pool = average_pool
        self.stages = nn.Sequential(
            *(
                Stage(inputs, outputs, average_pool=average_pool, gelu=gelu)
                for inputs, outputs in pairwise([channels, *widths])
            )
        )
        self.head = nn.Linear(widths[-1], classes)

    def forward(self, x: Tensor) -> Tensor:
        maps = self.stages(x.contiguous(memory_format=torch.channels_last))
        if self.average_pool:
            return self.head(maps.mean((2, 3)))
        return self.head(maps.amax((2, 3))) / _LOGIT_DIVISOR


def _conv3x3(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel_size=3, padding=1, bias=False)
