"""What a job says of itself as it starts."""

import logging
import os
import platform
from importlib.metadata import version
from typing import Any

from pcn_dist.data.dataset import Dataset
from pcn_dist.distributed import devices, hardware, launchers
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.options import idle_options, rank_dependence
from pcn_dist.network.fast_paths.rows import can_learn_by_rows
from pcn_dist.training.experiment.experiment import Experiment

# From this many learning steps, two gathers beat an all-reduce at each by a wide margin.
_STEPS_FOR_SHARDING = 10
_SLURM = {"slurm_job_id": "SLURM_JOB_ID", "slurm_nodes": "SLURM_JOB_NODELIST", "slurm_restarts": "SLURM_RESTART_COUNT"}

log = logging.getLogger(__name__)


def announce(experiment: Experiment, dataset: Dataset, ranks: Ranks) -> None:
    config, network = experiment.config, experiment.network
    log.info(
        f"Training a {config.model.kind} network of {sum(w.numel() for w in network.parameters()):,} weights on "
        f"{len(dataset.train):,} samples, on {ranks.size} rank{'s' * (ranks.size > 1)} "
        f"({hardware.device_name(ranks.device)}, {experiment.precision}), in {config.run.dir}."
    )
    if ranks.misses_a_gpu():
        log.warning(f"This machine has a GPU that torch cannot use. {devices.torch_advice()}")
    if isinstance(network, HookedNetwork):
        log.info(repr(network))
    problems = [launchers.lost_ranks(), hardware.cpu_shortage(ranks.on_node)]
    problems += idle_options(network, config.inference, config.learning)
    for problem in filter(None, [*problems, *rank_dependence(network, ranks.size, config.train.micro_batch)]):
        log.warning(problem)
    if ranks.device.type == "cpu" and experiment.precision == "bf16" and not hardware.cpu_has_bf16():
        log.warning("This CPU lacks AVX-512's bf16 instructions, so bf16 may be many times slower than fp32.")
    would_gain = ranks.size > 1 and config.learning.sync != "sharded" and config.learning.steps >= _STEPS_FOR_SHARDING
    if would_gain and can_learn_by_rows(network, config.inference, config.learning):
        log.info(
            f"learning.sync=sharded gives the same result much faster: 2 gathers a batch, "
            f"in place of {config.learning.steps} all-reduces."
        )


def describe_job(experiment: Experiment, ranks: Ranks) -> dict[str, Any]:
    return (
        {
            "world_size": ranks.size,
            "nodes": int(os.environ.get("GROUP_WORLD_SIZE") or len(set(ranks.hosts))),
            "device": hardware.device_name(ranks.device),
            "precision": experiment.precision,
            "version/python": platform.python_version(),
        }
        | {f"version/{package}": version(package) for package in ("pcn-dist", "torch", "accelerate")}
        | {key: os.environ[name] for key, name in _SLURM.items() if name in os.environ}
    )
