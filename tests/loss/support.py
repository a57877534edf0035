"""What the tests of the loss share."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

METHODS = ["inversion", "error", "state"]


class Block(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.inner, self.drop, self.outer = nn.Linear(6, 8), nn.Dropout(dropout), nn.Linear(8, 6)

    def forward(self, x):
        return x + self.outer(self.drop(self.inner(x).tanh()))


class Net(nn.Module):
    """`checkpoints` is None, or `use_reentrant` and how many blocks each checkpoint spans."""

    def __init__(self, dropout=0.0, checkpoints=None, blocks=4):
        super().__init__()
        self.stem, self.head = nn.Linear(4, 6), nn.Linear(6, 3)
        self.blocks, self.checkpoints = nn.Sequential(*(Block(dropout) for _ in range(blocks))), checkpoints

    def forward(self, x):
        x = self.stem(x)
        if self.checkpoints is None:
            return self.head(self.blocks(x))
        reentrant, span = self.checkpoints
        for first in range(0, len(self.blocks), span):
            x = checkpoint(self.blocks[first : first + span], x, use_reentrant=reentrant)
        return self.head(x)


def batch(seed=0, samples=5, dtype=torch.float64):
    random = torch.Generator().manual_seed(seed)
    return torch.randn(samples, 4, generator=random, dtype=dtype), torch.randint(3, (samples,), generator=random)


def closure_of(model, x, y):
    return lambda: F.cross_entropy(model(x), y)


def take_gradients(model):
    """Each weight's `.grad`, or None, by name. They are then cleared."""
    gradients = {name: weight.grad for name, weight in model.named_parameters()}
    model.zero_grad()
    return gradients


def distance(found, expected):
    """Relative, between two results of `take_gradients`, which must leave the same weights with none."""
    assert [name for name in found if found[name] is None] == [name for name in expected if expected[name] is None]
    a, b = (torch.cat([g.flatten().double() for g in each.values() if g is not None]) for each in (found, expected))
    return float((a - b).norm() / b.norm())


def hooks_on(model):
    return [name for name, module in model.named_modules() if module._forward_hooks or "forward" in vars(module)]
