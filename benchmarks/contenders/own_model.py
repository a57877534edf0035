"""A recipe's model as a user trains it from Python, with torch's fused AdamW.

The option `backprop` is plain PyTorch, and `loss` is `PredictiveCodingLoss`. With neither it is `Trainer`, which takes
inversion under the option `inversion`, and else its own defaults. `two` takes two steps, and `held` holds the gates.
"""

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
    optimizer = torch.optim.AdamW(model.parameters(), workload.learning_rate, fused=True)
    settings = {"steps": 2 if "two" in options else 3, "hold_gates": "held" in options}

    def closure() -> torch.Tensor:
        return F.cross_entropy(model(x).flatten(0, -2), y.flatten())

    if "backprop" in options or "loss" in options:
        criterion = pcn_dist.PredictiveCodingLoss(model, **settings)

        def step() -> None:
            optimizer.zero_grad()
            loss = criterion(closure) if "loss" in options else closure()
            loss.backward()
            optimizer.step()
    else:
        inference = {"method": "inversion", **settings} if "inversion" in options else None
        net = pcn_dist.from_module(model, x)
        trainer = pcn_dist.Trainer(net, optimizer, inference, compile="train.compile=true" in options)

        def step() -> None:
            trainer.step(x, y)

    for _ in range(2):  # the first call checks the closure, and blocks are compiled as they are met
        step()
    return lambda batches: (timed(batches, step, wait_for_device), [])


if __name__ == "__main__":
    serve(prepare)
