"""Small models with the habits that make sharding hard."""

from pathlib import Path

import torch
from torch import nn
from torch.distributed.fsdp import FSDPModule
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from pcn_dist.zoo import GPT


class TiedGPT(GPT):
    """Dropout, a head that is tied to the embedding, and a random constant that no checkpoint holds."""

    def __init__(self, classes, context):
        super().__init__(classes, context, blocks=2, width=10, heads=2, dropout=0.1)
        self.head.weight = self.embedding.of_token.weight
        self.register_buffer("offset", torch.randn(10) / 10, persistent=False)

    def forward(self, tokens):
        return self.head(self.norm(self.blocks(self.embedding(tokens) + self.offset)))


class Experts(nn.Module):
    """A micro-batch goes through one of two experts. The third is never chosen, and the gain is frozen."""

    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(5, 5) for _ in range(3))
        self.gain = nn.Parameter(torch.full((1,), 0.5), requires_grad=False)

    def forward(self, x):
        return x + self.gain * self.experts[int(torch.randint(2, ()))](x).tanh()


class Mixture(nn.Module):
    """Blocks of experts, of which it may skip some at random."""

    def __init__(self, classes, skips=False):
        super().__init__()
        self.stem = nn.Linear(64, 5)
        self.blocks = nn.ModuleList(Experts() for _ in range(3))
        self.head = nn.Linear(5, classes)
        self.skips = skips

    def forward(self, images):
        x = self.blocks[0](self.stem(images.flatten(1)))
        for block in self.blocks[1:]:
            if not (self.skips and self.training and torch.rand(()) < 0.4):
                x = block(x)
        return self.head(x)


class Swapped(Mixture):
    """Its ranks call the blocks in different orders."""

    def forward(self, images):
        x = self.stem(images.flatten(1))
        for index in (0, 1, 2) if torch.distributed.get_rank() == 0 else (1, 0, 2):
            x = self.blocks[index](x)
        return self.head(x)


class _Narrowed(TorchDispatchMode):
    """Notes the storage of each 16-bit copy that has the size of a `TwoProducts`' matrix."""

    def __init__(self):
        super().__init__()
        self.storages = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if operator is torch.ops.aten._to_copy.default and result.dtype == torch.bfloat16 and result.shape == (13, 13):
            self.storages.append(StorageWeakRef(result.untyped_storage()))
        return result


class TwoProducts(nn.Module):
    """One is by a whole weight, and the other by a transposed slice of one."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(13, 13)
        self.stack = nn.Parameter(torch.randn(2, 13, 13) / 4)

    def forward(self, x):
        return x + self.linear(x).tanh() @ self.stack[1].T


class CountsCopies(nn.Module):
    """Each pass logs how many 16-bit copies of its three blocks' matrices are alive after the last block."""

    def __init__(self, classes, blocks_are, log):
        super().__init__()
        self.stem = nn.Linear(64, 13)
        self.blocks = nn.ModuleList(TwoProducts() for _ in range(3))
        self.head = nn.Linear(13, classes)
        for block in self.blocks:
            block.stack.requires_grad = block.linear.weight.requires_grad = blocks_are != "frozen"
        self.is_checkpointed = blocks_are == "checkpointed"
        self.log = log

    def forward(self, images):
        x = self.stem(images.flatten(1)).float()
        with _Narrowed() as narrowed:
            for block in self.blocks:
                x = checkpoint(block, x, use_reentrant=False) if self.is_checkpointed else block(x)
        alive = sum(not storage.expired() for storage in narrowed.storages)
        with Path(self.log).open("a") as file:
            print("sharded" if isinstance(self, FSDPModule) else "whole", alive, file=file)
        return self.head(x)


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(8, 8, batch_first=True)

    def forward(self, x):
        self.lstm.flatten_parameters()  # as many models do
        return x + self.lstm(x)[0]


class Recurrent(nn.Module):
    """Reads an image's rows, with recurrent layers in its blocks and outside them."""

    def __init__(self, classes):
        super().__init__()
        self.blocks = nn.Sequential(Reader(), Reader())
        self.last = nn.GRU(8, 8, batch_first=True)
        self.head = nn.Linear(8, classes)

    def forward(self, images):
        return self.head(self.last(self.blocks(images.reshape(-1, 8, 8)))[0][:, -1])


def with_a_scalar(classes):
    model = Mixture(classes)
    model.temperature = nn.Parameter(torch.tensor(1.0))
    return model


class Plain(nn.Module):
    def __init__(self, classes):
        super().__init__()
        self.stem = nn.Linear(64, 5)
        self.blocks = nn.Sequential(*(nn.Sequential(nn.Linear(5, 5), nn.Tanh()) for _ in range(2)))
        self.head = nn.Linear(5, classes)

    def forward(self, images):
        return self.head(self.blocks(self.stem(images.flatten(1))))


class Anchored(Plain):
    """It has a buffer that is computed from a weight, and a weight with fewer rows than there are ranks."""

    def __init__(self, classes):
        super().__init__(classes)
        self.register_buffer("first_bias", self.head.bias.detach().clone())
        self.gain = nn.Parameter(torch.ones(1))

    def forward(self, images):
        return self.gain * super().forward(images) - self.first_bias


class Shuffled(Plain):
    """It draws constants as it is built, and keeps them in plain containers and numbers."""

    def __init__(self, classes):
        super().__init__(classes)
        self.orders = [torch.randperm(8), torch.randperm(8).tolist()]
        self.noise = {"pixels": torch.randn(8).numpy()}
        self.contrast = 1 + torch.rand(()).item()

    def forward(self, images):
        rows, columns = self.orders
        shuffled = images.view(-1, 8, 8)[:, rows][:, :, columns]
        return super().forward(self.contrast * shuffled + torch.from_numpy(self.noise["pixels"]))


class Borrowing(Plain):
    """It uses a weight of its first block before that block runs."""

    def forward(self, images):
        return self.head(self.blocks(self.stem(images.flatten(1)) + self.blocks[0][0].bias))


class Hoarding(Plain):
    """It computes with a frozen parameter that it has put in a plain list."""

    def __init__(self, classes):
        super().__init__(classes)
        self.kept = [self.stem.weight.requires_grad_(False)]

    def forward(self, images):
        return self.head(self.blocks(images.flatten(1) @ self.kept[0].T + self.stem.bias))
