"""What a job reports as it starts: a line on what it trains, warnings about the setup, and facts for the summary."""

import logging
import os
import platform
from importlib.metadata import version
from typing import Any

from pcn_dist.data.dataset import Dataset
from pcn_dist.distributed import devices, hardware, launchers
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.options import idle_options, rank_dependence, runaway_learning
from pcn_dist.engine.precision import precision_remarks
from pcn_dist.network.fast_paths.rows import can_learn_by_rows
from pcn_dist.training.experiment.config import TrainConfig
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.pretrained.mismatches import warn_of_mismatches

# From this many learning steps in a batch, two gathers beat an all-reduce at each step by a wide margin.
_STEPS_FOR_SHARDING = 10
_RECORDED_PACKAGES = ("pcn-dist", "torch", "accelerate")
_SLURM_VARIABLES = {
    "slurm_job_id": "SLURM_JOB_ID",
    "slurm_nodes": "SLURM_JOB_NODELIST",
    "slurm_restarts": "SLURM_RESTART_COUNT",
}

log = logging.getLogger(__name__)


def announce(experiment: Experiment, dataset: Dataset, ranks: Ranks) -> None:
    """Log what is about to be trained, and warn of anything that makes it slow or surprising."""
    config = experiment.config
    network = experiment.network
    weight_count = sum(weight.numel() for weight in network.parameters())
    rank_count = "1 rank" if ranks.size == 1 else f"{ranks.size} ranks"
    log.info(
        f"Training a {config.model.kind} network of {weight_count:,} weights on {len(dataset.train):,} samples, "
        f"on {rank_count} ({hardware.device_name(ranks.device)}, {experiment.precision}), in {config.run.dir}."
    )
    if ranks.misses_a_gpu():
        log.warning(f"This machine has a GPU that torch cannot use. {devices.torch_advice()}")
    if adapter_for(network).wraps_model:
        log.info(repr(network))
    if config.model.kind == "module" and ranks.is_main:
        warn_of_mismatches(network, config, dataset.description)
    _warn_of_problems(experiment, dataset, ranks)
    _suggest_sharding(experiment, ranks)


def describe_job(experiment: Experiment, ranks: Ranks) -> dict[str, Any]:
    """Return the job's hardware, versions and Slurm ids, for the run's summary and for W&B."""
    facts = {
        "world_size": ranks.size,
        "nodes": int(os.environ.get("GROUP_WORLD_SIZE") or len(set(ranks.hosts))),
        "device": hardware.device_name(ranks.device),
        "precision": experiment.precision,
        "version/python": platform.python_version(),
    }
    for package in _RECORDED_PACKAGES:
        facts[f"version/{package}"] = version(package)
    for key, variable in _SLURM_VARIABLES.items():
        if variable in os.environ:
            facts[key] = os.environ[variable]
    return facts


def _warn_of_problems(experiment: Experiment, dataset: Dataset, ranks: Ranks) -> None:
    config = experiment.config
    problems = [
        launchers.lost_ranks(),
        hardware.cpu_shortage(ranks.on_node),
        *idle_options(experiment.network, config.inference, config.learning),
        *runaway_learning(experiment.network, config.learning),
        *rank_dependence(experiment.network, ranks.shards, config.train.micro_batch),
        *precision_remarks(experiment.precision, experiment.network, config.inference, config.learning),
        _idle_ranks(config.train, len(dataset.train), ranks),
    ]
    for problem in problems:
        if problem:
            log.warning(problem)
    if ranks.device.type == "cpu" and experiment.precision == "bf16" and not hardware.cpu_has_bf16():
        log.warning("This CPU lacks AVX-512's bf16 instructions, so bf16 may be many times slower than fp32.")


def _idle_ranks(train: TrainConfig, samples: int, ranks: Ranks) -> str | None:
    """Return a warning if some ranks get no sample of any batch. `samples` are those of the training split."""
    batch_size = min(train.batch_size, samples)
    idle = ranks.sizes(batch_size, train.micro_batch).count(0) * ranks.ranks_per_shard
    if not idle:
        return None
    problem = f"{idle} of the {ranks.size} ranks will get no samples"
    if batch_size < ranks.shards:
        return f"{problem}, since a batch has only {batch_size}. Raise train.batch_size, or start fewer ranks."
    return (
        f"{problem}, since a micro-batch stays on one rank, and a batch of {batch_size} makes only "
        f"{(ranks.size - idle) // ranks.ranks_per_shard} of {train.micro_batch}. Lower train.micro_batch to "
        f"{batch_size // ranks.shards}, raise train.batch_size, or start fewer ranks."
    )


def _suggest_sharding(experiment: Experiment, ranks: Ranks) -> None:
    """Point to `learning.sync=sharded`, under which each rank updates some rows of each weight, where it would pay."""
    learning = experiment.config.learning
    would_gain = ranks.size > 1 and learning.sync != "sharded" and learning.steps >= _STEPS_FOR_SHARDING
    if would_gain and can_learn_by_rows(experiment.network, experiment.config.inference, learning):
        log.info(
            "learning.sync=sharded gives the same result much faster: 2 gathers a batch, "
            f"in place of {learning.steps} all-reduces."
        )
