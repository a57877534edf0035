"""The training batch of the first release, whose package is on this process's path. Options are config overrides."""

import torch
from pcn_dist.rules.group import Group
from pcn_dist.training.experiment import Experiment, network_for
from pcn_dist.training.reading import config_for_training
from pcn_dist.training.step import Step

from benchmarks.contenders.in_torch import fastest_device, timing
from benchmarks.contenders.serving import Run, serve
from benchmarks.workloads import CLASSES, Workload
from pcn_dist.data.description import Description
from pcn_dist.data.loader import Batch
from pcn_dist.parallel.clock import Clock
from pcn_dist.parallel.hardware import tune_process


def prepare(workload: Workload, overrides: list[str]) -> Run:
    tune_process()
    name, *own = workload.arguments()
    config, device = config_for_training(name, [*own, "train.track_energy=false", *overrides]), fastest_device()
    unused = {"mean": (), "deviation": (), "fingerprint": ""}
    description = Description(shape=workload.input_shape, sequences=False, classes=("",) * CLASSES, white=1, **unused)
    network = network_for(config, description, 1, 2**40).to(device)
    step = Step(Experiment(config, description, network, device, Group()), Clock())
    batch = Batch(0, workload.batch, *(torch.tensor(array, device=device) for array in workload.arrays()[:2]), {})
    return timing(workload, network, lambda: step(batch, workload.learning_rate))


if __name__ == "__main__":
    serve(prepare)
