"""pcn_dist's training step, on one rank or several. Options are config overrides."""

import atexit
from functools import cache

import torch

from benchmarks.contenders.in_torch import to_arrays, wait_for_device
from benchmarks.contenders.serving import Run, serve, timed
from benchmarks.workloads import CLASSES, Workload
from pcn_dist.data.description import Description
from pcn_dist.data.loader import Batch
from pcn_dist.experiment.config_files import config_for_training
from pcn_dist.experiment.experiment import Experiment, network_for
from pcn_dist.parallel import hardware
from pcn_dist.parallel.ranks import Ranks
from pcn_dist.training.step import Step


@cache
def joined_ranks() -> Ranks:
    hardware.tune_process()
    ranks = Ranks(timeout=3600)
    atexit.register(ranks.leave)  # gloo aborts a process that ends while still in its group
    return ranks


def prepare(workload: Workload, overrides: list[str]) -> Run:
    config = config_for_training("cifar10-paper", [*workload.overrides(), "train.track_energy=false", *overrides])
    ranks, classes = joined_ranks(), tuple(map(str, range(CLASSES)))
    hardware.share_cores(config.train.threads, ranks.on_node)
    description = Description(
        shape=workload.widths[:1], sequences=False, classes=classes, white=1, mean=(), deviation=(), fingerprint=""
    )
    network = network_for(config, description, 1, 2**40).to(ranks.device)
    step = Step(Experiment(config, description, network, ranks.device, ranks), ranks.clock)
    inputs, labels, starts, weights = workload.arrays()
    x, y, *noise = (
        torch.tensor(a[ranks.share(workload.batch)], device=ranks.device) for a in (inputs, labels, *starts)
    )
    batch = Batch(0, workload.batch, x, y, {})
    if network.starts_from_noise:
        batch.starts.update(zip(network.latents, noise, strict=True))
    matrices = [weight for weight in network.parameters() if weight.dim() == 2]

    def run(batches: int) -> tuple[float, list]:
        for matrix, weight in zip(matrices, weights, strict=True):
            matrix.data.copy_(torch.from_numpy(weight))
        seconds = timed(batches, lambda: step(batch, workload.learning_rate), wait_for_device)
        ranks.clock.read()
        return seconds, to_arrays(matrices)

    return run


if __name__ == "__main__":
    serve(prepare)
