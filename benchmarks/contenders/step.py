"""pcn_dist's training batch, on one rank or several. Options are config overrides.

With the option `each`, every rank takes a whole batch of the workload's size.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch

from benchmarks.contenders.in_torch import timing
from benchmarks.contenders.serving import Run, serve
from benchmarks.workloads import CLASSES, Workload
from pcn_dist.data.description import Description
from pcn_dist.data.loader import Batch
from pcn_dist.distributed import hardware
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.network.network import Network
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.experiment.experiment import Experiment, network_for


@cache
def joined_ranks() -> Ranks:
    hardware.tune_process()
    return Ranks(timeout=3600)


def experiment_of(workload: Workload, overrides: list[str], group: Communicator, device: torch.device) -> Experiment:
    name, *own = workload.arguments()
    config = config_for_training(name, [*own, "train.track_energy=false", "train.compile=false", *overrides])
    classes, targets = tuple(map(str, range(workload.tokens or CLASSES))), "tokens" if workload.tokens else "classes"
    description = Description(shape=workload.input_shape, sequences=False, classes=classes, white=1, targets=targets)
    return Experiment(config, description, network_for(config, description, 1, 2**40).to(device), device, group)


def one_batch(workload: Workload, overrides: list[str]) -> tuple[Network, Callable[[], object]]:
    ranks = joined_ranks()
    if "each" in overrides:
        workload = replace(workload, batch=workload.batch * ranks.size)
        overrides = [override for override in overrides if override != "each"]
    experiment = experiment_of(workload, overrides, ranks, ranks.device)
    network = experiment.network
    ranks.share_cores(experiment.config.train.threads)
    inputs, labels, initial, _ = workload.arrays()
    x, y, *noise = (
        torch.tensor(a[ranks.share(workload.batch)], device=ranks.device) for a in (inputs, labels, *initial)
    )
    batch = Batch(
        0, workload.batch, x, y, dict(zip(network.latents, noise, strict=True)) if network.starts_from_noise else {}
    )
    engine = experiment.new_engine()

    def step() -> None:
        experiment.train_on(engine, batch, workload.learning_rate)
        if engine.compiler and engine.compiler.failure:
            raise SystemExit("A compiled contender must not fall back to eager.")

    return network, step


def prepare(workload: Workload, overrides: list[str]) -> Run:
    return timing(workload, *one_batch(workload, overrides))


if __name__ == "__main__":
    serve(prepare)
