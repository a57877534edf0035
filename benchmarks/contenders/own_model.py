"""A recipe's model as a user trains it from Python: by `Trainer`, or with the option `backprop` by plain PyTorch."""

import torch
import torch.nn.functional as F

import pcn_dist
from benchmarks.contenders.in_torch import fastest_device, wait_for_device
from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.contenders.step import experiment_of
from benchmarks.workloads import Workload
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.distributed.hardware import tune_process


def prepare(workload: Workload, options: list[str]) -> Run:
    tune_process()
    device = fastest_device()
    model = experiment_of(workload, [], Communicator(), device).network.model
    x, y = (torch.tensor(array, device=device) for array in workload.arrays()[:2])
    optimizer = torch.optim.AdamW(model.parameters(), workload.learning_rate)

    def backprop() -> None:
        optimizer.zero_grad()
        F.cross_entropy(model(x).flatten(0, -2), y.flatten()).backward()
        optimizer.step()

    if "backprop" in options:
        return lambda batches: (timed(batches, backprop, wait_for_device), [])
    trainer = pcn_dist.Trainer(pcn_dist.from_module(model, x), optimizer, compile="train.compile=true" in options)
    for _ in range(2):  # blocks are compiled as they are met
        trainer.step(x, y)
    return lambda batches: (timed(batches, lambda: trainer.step(x, y), wait_for_device), [])


if __name__ == "__main__":
    serve(prepare)
