"""Run on two ranks by test_ranks.py. Each leaves what it found in the folder that is its argument."""

import sys
import warnings
from pathlib import Path

import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import pcn_dist
from pcn_dist.engine.updates import all_reduce
from tests.support.models import ResNet

X, Y = torch.randn(11, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(1)), torch.arange(11) % 3
IMAGES = torch.randn(11, 1, 5, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(2))
CUTS = (8, 0, 11, 3)  # where each batch is parted between the ranks
CASES = {
    "adam": ({}, {"inference": {"steps": 5, "temperature": 0.1}}),
    "sharded": ({"channels": [2], "pool": [1]}, {"learning": {"optimizer": "muon", "sync": "sharded"}}),
    "rows": ({"kind": "readout"}, {"learning": {"steps": 4, "sync": "sharded"}, "inference": {"rate": "auto"}}),
}


def trainer_of(name, seed=0, wrap=lambda net: net, **options):
    net = pcn_dist.build((1, 2, 3), 3, seed, hidden=[5, 4], activation="tanh", **CASES[name][0]).double()
    optimizer = torch.optim.Adam(net.parameters(), 0.01) if name == "adam" else None
    return pcn_dist.Trainer(wrap(net), optimizer, **CASES[name][1], **options)


def hooked_trainer(seed=0, sync="allreduce", accelerator=None):
    torch.manual_seed(seed)
    net = pcn_dist.from_module(ResNet(dropout=0.2).double(), IMAGES)
    return pcn_dist.Trainer(net, learning={"sync": sync, "epsilon": 1e-6}, micro_batch=3, accelerator=accelerator)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


def loaders(size):
    draws = [*range(11), 3, 3, 7]
    return {"stream": DataLoader(Stream(), size), "sampler": DataLoader(TensorDataset(X, Y), size, sampler=draws)}


if __name__ == "__main__":
    accelerator, found = Accelerator(cpu=True), {}
    rank, all_reduce.BUCKET = accelerator.process_index, 50
    for name in CASES:
        trainer = trainer_of(
            name, rank, accelerator.prepare if name == "adam" else lambda net: net, accelerator=accelerator
        )
        for cut in CUTS:
            rows = slice(cut, None) if rank else slice(cut)
            trainer.step(X[rows], Y[rows])
        found[name] = trainer.state_dict()

    trainer = trainer_of("adam", rank, accelerator=accelerator)
    for x, y in accelerator.prepare(DataLoader(TensorDataset(X, Y), batch_size=4)):
        trainer.step(x, y)
    found["padded"] = trainer.state_dict()

    for name, loader in loaders(4).items():
        trainer = trainer_of("rows" if name == "sampler" else "adam", rank, accelerator=accelerator)
        for x, y in accelerator.prepare(loader):
            trainer.step(x, y)
        found[name] = trainer.state_dict()

    for sync in ("allreduce", "sharded"):
        trainer = hooked_trainer(rank, sync, accelerator)
        for rows in ([slice(6), slice(6, None)][rank], [slice(None), slice(0)][rank]):
            trainer.step(IMAGES[rows], Y[rows])
        found[f"hooked, {sync}"] = trainer.state_dict()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = accelerator.prepare(pcn_dist.build(6, 3))
        for _ in range(2):
            pcn_dist.learn(net, pcn_dist.infer(net, X, Y))
    found["warnings"] = [(str(warning.message), warning.filename) for warning in caught]
    torch.save(found, Path(sys.argv[1], f"{rank}.pt"))
    accelerator.end_training()
