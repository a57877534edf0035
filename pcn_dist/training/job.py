"""One job: join the ranks, check everything, pick up the run where it stands, and train."""

import logging
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pcn_dist.config.settings import refuse
from pcn_dist.data.cache import prepare
from pcn_dist.data.dataset import Dataset, open_dataset
from pcn_dist.experiment.config import Config
from pcn_dist.experiment.experiment import Experiment, network_for
from pcn_dist.model.network import Network
from pcn_dist.model.paper import assign_weights
from pcn_dist.parallel import hardware
from pcn_dist.parallel.ranks import Ranks
from pcn_dist.rules.sharded import why_not_sharded
from pcn_dist.runs.checkpoints import Checkpoint, Position, restore_moments
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import TraceLayout
from pcn_dist.runs.weights import read_weights
from pcn_dist.training.loop import Loop
from pcn_dist.training.recorder import Recorder
from pcn_dist.training.resuming import check_resumable
from pcn_dist.training.step import Step
from pcn_dist.training.stopping import Stopper, clear_stop_files

# From this many learning steps, two gathers beat an all-reduce at each by a wide margin.
_STEPS_FOR_SHARDING = 10

log = logging.getLogger(__name__)


def train(config: Config, stopper: Stopper) -> None:
    assert config.run.dir is not None
    ranks, folder = Ranks(config.run.timeout), RunFolder(config.run.dir)
    hardware.share_cores(config.train.threads, ranks.on_node)
    dataset = open_dataset(ranks.from_node_main(lambda: prepare(config.data)), config.data)
    network = _network(config, dataset, ranks)
    per_epoch = -(-len(dataset.train) // config.train.batch_size)
    last_batch = config.train.epochs * per_epoch
    if config.train.max_batches is not None:
        last_batch = min(last_batch, config.train.max_batches)
    try:
        start = ranks.from_main(lambda: _starting_point(folder, config, dataset, network, ranks, last_batch))
        if start is not None:
            config = config.with_values("train", precision=start.config["train"]["precision"])
            network.load_state_dict(start.weights)
            experiment = Experiment(config, dataset.description, network.to(ranks.device), ranks.device, ranks)
            _train_from(start, experiment, dataset, ranks, folder, stopper, last_batch)
    finally:
        folder.release()
    ranks.leave()


def _network(config: Config, dataset: Dataset, ranks: Ranks) -> Network:
    frames = dataset.train.inputs.shape[1] if config.data.sequences else 1
    samples = frames * -(-min(config.train.batch_size, len(dataset.train)) // ranks.size)
    return network_for(config, dataset.description, samples, hardware.memory_of_rank(ranks.device, ranks.on_node))


def _starting_point(
    folder: RunFolder, config: Config, dataset: Dataset, network: Network, ranks: Ranks, last_batch: int
) -> Checkpoint | None:
    """Claims the folder. Returns the checkpoint to go on from, a fresh one, or None if the run is over."""
    if config.model.weights and not any(folder.checkpoints.folder.glob("*.safetensors")):
        assign_weights(network, read_weights(Path(config.model.weights)), config.model.weights)
    folder.claim()
    checkpoint = folder.checkpoints.newest()
    config = config.with_values("train", precision=_precision(config, network, ranks, checkpoint))
    clear_stop_files(folder.path)
    if checkpoint is None:
        refuse(folder.model.exists(), f"{folder.path} has a trained model but no checkpoint. Choose another run.dir.")
        return Checkpoint(Position(), config.as_dict(), dataset.description, network.state_dict(), {})
    check_resumable(checkpoint, config, dataset.description)
    summary, done = folder.read_summary(), checkpoint.position.batches
    if summary.get("status") == "finished" and summary["batches"] >= last_batch:
        log.info(
            f"The run in {folder.path} has already finished, after {summary['batches']} batches. "
            "Raise train.epochs or train.max_batches to go on, or choose another run.dir."
        )
        return None
    refuse(
        done > last_batch,
        f"The run in {folder.path} has done {done} batches, but train.epochs and train.max_batches allow {last_batch}.",
    )
    log.info(f"Resuming from batch {done}.")
    return checkpoint


def _precision(config: Config, network: Network, ranks: Ranks, checkpoint: Checkpoint | None) -> str:
    if config.train.precision != "auto":
        return config.train.precision
    if ranks.launcher_precision in ("bf16", "fp16"):
        return ranks.launcher_precision
    if checkpoint is not None:  # a requeued job may land on other hardware
        return checkpoint.config["train"]["precision"]
    return hardware.fast_precision(ranks.device, sum(p.multiply_adds() for p in network.predictions.values()))


def _train_from(
    start: Checkpoint,
    experiment: Experiment,
    dataset: Dataset,
    ranks: Ranks,
    folder: RunFolder,
    stopper: Stopper,
    last_batch: int,
) -> None:
    step = Step(experiment, ranks.clock)
    restore_moments(step.learner.optimizers, start.moments)
    _announce(experiment, dataset, ranks)
    loop = Loop(
        experiment=experiment,
        dataset=dataset,
        ranks=ranks,
        step=step,
        position=start.position,
        last_batch=last_batch,
        stopper=stopper,
        recorder=None,
    )
    with stopper.writing:
        if ranks.is_main:
            layout = _trace_layout(experiment, loop.per_epoch)
            job = _describe_job(experiment, ranks)
            loop.recorder = Recorder(
                folder, experiment, step.learner.optimizers, start.position, layout, last_batch=last_batch, job=job
            )
        ranks.from_main(lambda: None)  # W&B may be slow to start, which must not count against run.timeout
        stopper.guard(folder.path, lambda: loop.end("stopped"))
    loop.run()


def _trace_layout(experiment: Experiment, per_epoch: int) -> TraceLayout:
    inference, learning = experiment.config.inference, experiment.config.learning
    return TraceLayout(
        list(experiment.network.predictions),
        inference_rows=1 if learning.rule == "backprop" else inference.steps + 1,
        learning_rows=learning.steps if learning.steps > 1 else 0,
        batches_per_epoch=per_epoch,
    )


def _announce(experiment: Experiment, dataset: Dataset, ranks: Ranks) -> None:
    config, network = experiment.config, experiment.network
    log.info(
        f"Training a {config.model.kind} network of {sum(w.numel() for w in network.parameters()):,} weights on "
        f"{len(dataset.train):,} samples, on {ranks.size} rank{'s' * (ranks.size > 1)} "
        f"({hardware.device_name(ranks.device)}, {experiment.precision}), in {config.run.dir}."
    )
    if ranks.device.type == "cpu" and os.environ.get("SLURM_GPUS_ON_NODE"):
        log.warning("The job was given GPUs, but torch can use none. Training on the CPU.")
    if ranks.device.type == "cpu" and experiment.precision == "bf16" and not hardware.cpu_has_bf16():
        log.warning("This CPU lacks AVX-512's bf16 instructions, so bf16 may be many times slower than fp32.")
    obstacle = why_not_sharded(network, config.learning)
    if config.learning.sync == "sharded":
        if obstacle:
            log.warning(f"learning.sync sharded does not apply: {obstacle}. Using allreduce.")
    elif ranks.size > 1 and config.learning.steps >= _STEPS_FOR_SHARDING and not obstacle:
        log.info(
            f"learning.sync=sharded gives the same result much faster: 2 gathers a batch, "
            f"in place of {config.learning.steps} all-reduces."
        )


def _describe_job(experiment: Experiment, ranks: Ranks) -> dict[str, Any]:
    slurm = {
        "slurm_job_id": "SLURM_JOB_ID",
        "slurm_nodes": "SLURM_JOB_NODELIST",
        "slurm_restarts": "SLURM_RESTART_COUNT",
    }
    return (
        {
            "world_size": ranks.size,
            "nodes": int(os.environ.get("GROUP_WORLD_SIZE") or max(ranks.size // ranks.on_node, 1)),
            "device": hardware.device_name(ranks.device),
            "precision": experiment.precision,
            "version/python": platform.python_version(),
        }
        | {f"version/{package}": version(package) for package in ("pcn-dist", "torch", "accelerate")}
        | {key: os.environ[name] for key, name in slurm.items() if name in os.environ}
    )
