"""One job: join the ranks, check everything, pick up the run where it stands, and train."""

import logging
from dataclasses import dataclass
from typing import Any

from pcn_dist.data.dataset import Dataset
from pcn_dist.distributed import hardware
from pcn_dist.distributed.devices import without_tf32
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.errors import InputError
from pcn_dist.network.network import Network
from pcn_dist.network.paper import assign_weights
from pcn_dist.runs.checkpoints import Checkpoint, Position
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import TraceLayout
from pcn_dist.training.evaluation.scores import resolve_best
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.experiment import Experiment, dataset_for, layout_of, network_for
from pcn_dist.training.loop import Loop
from pcn_dist.training.recorder import Recorder
from pcn_dist.training.resuming import Resume, changed_settings, check_same_inputs, choose_checkpoint, note_changes
from pcn_dist.training.start_up import announce, describe_job
from pcn_dist.training.starting_weights import load_starting_weights
from pcn_dist.training.stopping import Stopper, clear_stop_files

log = logging.getLogger(__name__)


@dataclass
class Job:
    """`data` and `network` are a Python caller's own, in place of the config's."""

    config: Config
    ranks: Ranks
    stopper: Stopper
    resume: Resume | None = None
    data: Any = None
    network: Network | None = None

    def run(self) -> None:
        config, ranks = self.config, self.ranks
        assert config.run.dir is not None
        if len(set(ranks.from_all((config.run.seed, repr(config.inference), repr(config.learning))))) > 1:
            raise InputError(
                "The ranks of this job were given different settings. For tasks that each train a run of their own, "
                "set WORLD_SIZE=1."
            )
        folder = RunFolder(config.run.dir)
        trained_on = ranks.from_main(folder.description_so_far)
        dataset = dataset_for(config, self.data, trained_on, self.network, ranks.from_node_main, ranks.on_node)
        network = self._network(dataset)
        self.config = config.with_values("checkpoint", best=resolve_best(config, network, dataset))
        per_epoch = -(-len(dataset.train) // config.train.batch_size)
        last_batch = config.train.epochs * per_epoch
        if config.train.max_batches is not None:
            last_batch = min(last_batch, config.train.max_batches)
        try:
            start = ranks.from_main(lambda: self._starting_point(folder, dataset, network, last_batch))
            if start is not None:
                last_batch = self._end(start, last_batch)
                config = self.config.with_values("train", precision=start.config["train"]["precision"])
                assign_weights(network, start.weights, str(folder.path))
                experiment = Experiment(config, dataset.description, network.to(ranks.device), ranks.device, ranks)
                with without_tf32():
                    self._train_from(start, experiment, dataset, folder, last_batch)
            elif self.network is not None:
                assign_weights(network, ranks.from_main(folder.read_model).weights, str(folder.path))
        finally:
            folder.release()

    def _network(self, dataset: Dataset) -> Network:
        config, ranks = self.config, self.ranks
        frames = dataset.train.inputs.shape[1] if config.data.sequences else 1
        shard = -(-min(config.train.batch_size, len(dataset.train)) // ranks.size)
        samples = frames * min(shard, config.train.micro_batch or shard)
        memory = hardware.memory_of_rank(ranks.device, ranks.on_node)
        return network_for(config, dataset.description, samples, memory, self.network)

    def _starting_point(
        self, folder: RunFolder, dataset: Dataset, network: Network, last_batch: int
    ) -> Checkpoint | None:
        """Claims the folder. Returns the checkpoint to go on from, a fresh one, or None if the run is over."""
        if self.config.model.weights and not folder.checkpoints.numbers():
            load_starting_weights(network, self.config, dataset.description)
        folder.claim()
        checkpoint, goes_back = choose_checkpoint(folder, self.resume)
        config = self.config.with_values("train", precision=self._precision(network, checkpoint))
        layout = layout_of(config, network)
        clear_stop_files(folder.path)
        if checkpoint is None:
            if folder.model.exists():
                raise InputError(f"{folder.path} has a trained model but no checkpoint. Choose another run.dir.")
            return Checkpoint(Position(), config.as_dict(), dataset.description, network.state_dict(), {}, layout)
        changes = changed_settings(checkpoint, config, self.resume)
        check_same_inputs(checkpoint, config, dataset.description, layout)
        summary, done = folder.read_summary(), checkpoint.position.batches
        if (
            summary.get("status") == "finished"
            and summary["batches"] >= self._end(checkpoint, last_batch)
            and not goes_back
        ):
            log.info(
                f"The run in {folder.path} has already finished, after {summary['batches']} batches. "
                f"Raise {'train.early_stopping' if done < last_batch else 'train.epochs or train.max_batches'} to go "
                "on, or choose another run.dir."
            )
            return None
        if done > last_batch:
            raise InputError(
                f"The run in {folder.path} has done {done} batches, but train.epochs and train.max_batches "
                f"allow {last_batch}."
            )
        log.info(f"Resuming from batch {done}.")
        note_changes(checkpoint, changes, goes_back)
        if (changes or goes_back) and (abandoned := folder.branch_off(checkpoint.position)):
            log.info(f"What the run did after batch {done} is kept in {abandoned}.")
        return checkpoint

    def _end(self, start: Checkpoint, last_batch: int) -> int:
        patience = self.config.train.early_stopping
        return start.position.batches if patience and start.position.stalled >= patience else last_batch

    def _precision(self, network: Network, checkpoint: Checkpoint | None) -> str:
        if self.config.train.precision != "auto":
            return self.config.train.precision
        if self.ranks.launcher_precision in ("bf16", "fp16"):
            return self.ranks.launcher_precision
        if checkpoint is not None:  # a requeued job may land on other hardware
            return checkpoint.config["train"]["precision"]
        return hardware.fast_precision(self.ranks.device, network.multiply_adds())

    def _train_from(
        self, start: Checkpoint, experiment: Experiment, dataset: Dataset, folder: RunFolder, last_batch: int
    ) -> None:
        ranks, stopper, engine = self.ranks, self.stopper, experiment.new_engine(self.ranks.clock)
        engine.optimizer.load(start.moments)
        announce(experiment, dataset, ranks)
        loop = Loop(
            experiment=experiment,
            dataset=dataset,
            ranks=ranks,
            engine=engine,
            position=start.position,
            last_batch=last_batch,
            stopper=stopper,
            recorder=None,
        )
        with stopper.writing:
            if ranks.is_main:
                layout, job = _trace_layout(experiment, loop.per_epoch), describe_job(experiment, ranks)
                loop.recorder = Recorder(folder, experiment, start, layout, last_batch=last_batch, job=job)
            ranks.from_main(lambda: None)  # W&B may be slow to start, which must not count against run.timeout
            stopper.guard(folder.path, lambda: loop.end("stopped"))
        loop.run()


def _trace_layout(experiment: Experiment, per_epoch: int) -> TraceLayout:
    inference, learning = experiment.config.inference, experiment.config.learning
    return TraceLayout(
        experiment.network.energy_names,
        inference_rows=1 if learning.rule == "backprop" else inference.steps + 1,
        learning_rows=learning.steps if learning.steps > 1 else 0,
        batches_per_epoch=per_epoch,
    )
