"""Runs one job: checks the config, data and network, picks the run up where it stands, and starts the loop.

A *run* is one training from first batch to last, and lives in a folder. A *job* is one launch of the processes that
work on it, and each of those processes is a *rank*. Every rank runs this code, but only rank 0 touches the folder,
except that under `learning.sync: fsdp` or `stages` each writes its own shards of a checkpoint.
"""

import logging
import math
from dataclasses import dataclass
from typing import Any

from pcn_dist.data.dataset import Dataset
from pcn_dist.distributed import hardware
from pcn_dist.distributed.devices import without_tf32
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.engine.precision import obstacle_to, preferred_precision
from pcn_dist.errors import InputError
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.stages.chain import find_chain
from pcn_dist.network.network import Network
from pcn_dist.runs.checkpoints import Checkpoint, Position
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import TraceLayout
from pcn_dist.training.evaluation.best_score import resolve_best
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.experiment import Experiment, dataset_for, layout_of, network_for
from pcn_dist.training.loop import Loop
from pcn_dist.training.placement import Placement
from pcn_dist.training.pretrained.stored_copy import store_copy
from pcn_dist.training.recorder import Recorder
from pcn_dist.training.restoring import checkpoint_from_main, restore_weights
from pcn_dist.training.resuming import Resume, changed_settings, check_same_inputs, choose_checkpoint, note_changes
from pcn_dist.training.sharded.checks import check_sharding, count_stages
from pcn_dist.training.start_up import announce, describe_job
from pcn_dist.training.starting_weights import load_starting_weights
from pcn_dist.training.stopping import Stopper, clear_stop_files

log = logging.getLogger(__name__)


@dataclass
class Job:
    """One rank's part in a job.

    Attributes:
        config: The run's config, with `run.dir` set.
        ranks: The processes that take part.
        stopper: Tells when the job has been asked to stop.
        resume: Set under `pcn-dist resume`, which may go back to an earlier checkpoint and change rates.
        data: A Python caller's data, in place of `data.source`.
        network: A Python caller's network, in place of the one that `model` describes. It is trained in place.
    """

    config: Config
    ranks: Ranks
    stopper: Stopper
    resume: Resume | None = None
    data: Any = None
    network: Network | None = None

    def run(self) -> None:
        """Train until the run finishes or is stopped. A run that has already finished is left as it is."""
        ranks = self.ranks
        self._check_that_ranks_agree()
        check_sharding(self.config)
        assert self.config.run.dir is not None
        folder = RunFolder(self.config.run.dir)
        trained_on = ranks.from_main(folder.description_so_far)
        dataset = dataset_for(self.config, self.data, trained_on, self.network, ranks.from_node_main, ranks.on_node)
        placement = self._placement(folder)
        network = placement.network(lambda: self._checked_network(dataset), dataset.description)
        self.config = self.config.with_values("checkpoint", best=resolve_best(self.config, network, dataset))
        try:
            with without_tf32(), placement.training():
                loop = self._prepared_loop(placement, dataset, network)
                if loop is not None:
                    loop.run()
            if loop is None and self.network is not None:  # the caller still expects its network to be trained
                final_model = checkpoint_from_main(ranks, folder.read_model)
                assert final_model is not None
                restore_weights(network, final_model, str(folder.path))
        finally:
            folder.release()

    def _check_that_ranks_agree(self) -> None:
        """Refuse ranks with different settings. They are probably separate runs that a launcher has joined."""
        settings = (self.config.run.seed, repr(self.config.inference), repr(self.config.learning))
        if len(set(self.ranks.from_all(settings))) > 1:
            raise InputError(
                "The ranks of this job were given different settings. For tasks that each train a run of their own, "
                "set WORLD_SIZE=1."
            )

    def _placement(self, folder: RunFolder) -> Placement:
        sync = self.config.learning.sync
        # Both are slow to import.
        if sync == "fsdp" and self.ranks.size > 1:
            from pcn_dist.training.sharded.placement import ShardedPlacement

            return ShardedPlacement(self.config, self.ranks, folder)
        if sync == "stages" and count_stages(self.config, self.ranks.size) > 1:
            from pcn_dist.training.sharded.stages import StagedPlacement

            return StagedPlacement(self.config, self.ranks, folder)
        return Placement(self.config, self.ranks, folder)

    def _checked_network(self, dataset: Dataset) -> Network:
        """Return the network, after checking that it suits the data and that a rank has the memory to train it."""
        train = self.config.train
        batch_size = min(train.batch_size, len(dataset.train))
        samples_at_once = math.ceil(batch_size / self.ranks.size)
        if train.micro_batch:
            samples_at_once = min(samples_at_once, train.micro_batch)
        if self.config.data.sequences:
            frames = dataset.train.inputs.shape[1]
            samples_at_once *= frames
        memory = hardware.memory_of_rank(self.ranks.device, self.ranks.on_node)
        network = network_for(self.config, dataset.description, samples_at_once, memory, self.network)
        if self.config.learning.sync == "stages":
            assert isinstance(network, HookedNetwork)
            network.seeded_blocks = find_chain(network).links
        return network

    def _claim_and_find_start(self, folder: RunFolder, dataset: Dataset, network: Network) -> Checkpoint | None:
        """Claim the folder for this job, and return the checkpoint to start from. Only rank 0 calls this.

        A new run gets a checkpoint at batch 0. A run that has already finished gets None.
        """
        if self.config.model.weights and not folder.checkpoints.numbers():
            load_starting_weights(network, self.config, dataset.description)
        folder.claim()
        checkpoint, goes_back = choose_checkpoint(folder, self.resume)
        config = self.config.with_values("train", precision=self._precision(network, checkpoint))
        layout = layout_of(config, network)
        clear_stop_files(folder.path)

        if checkpoint is None:
            if folder.model.exists() and not folder.early_model_mark.exists():
                raise InputError(f"{folder.path} has a trained model but no checkpoint. Choose another run.dir.")
            return Checkpoint(Position(), config.as_dict(), dataset.description, network.state_dict(), {}, layout)

        changes = changed_settings(checkpoint, config, self.resume)
        check_same_inputs(checkpoint, config, dataset.description, layout)
        done = checkpoint.position.batches
        planned = self._planned_batches(dataset)
        summary = folder.read_summary()
        was_finished = summary.get("status") == "finished"
        if was_finished and summary["batches"] >= self._last_batch(checkpoint, dataset) and not goes_back:
            limit = "train.early_stopping" if done < planned else "train.epochs or train.max_batches"
            log.info(
                f"The run in {folder.path} has already finished, after {summary['batches']} batches. "
                f"Raise {limit} to go on, or choose another run.dir."
            )
            return None
        if done > planned:
            raise InputError(
                f"The run in {folder.path} has done {done} batches, but train.epochs and train.max_batches "
                f"allow {planned}."
            )

        log.info(f"Resuming from batch {done}.")
        note_changes(checkpoint, changes, went_back=goes_back)
        if changes or goes_back:
            abandoned = folder.branch_off(checkpoint.position)
            if abandoned:
                log.info(f"What the run did after batch {done} is kept in {abandoned}.")
        return checkpoint

    def _planned_batches(self, dataset: Dataset) -> int:
        """Return the number of batches that `train.epochs` and `train.max_batches` allow."""
        train = self.config.train
        batches = train.epochs * math.ceil(len(dataset.train) / train.batch_size)
        if train.max_batches is None:
            return batches
        return min(batches, train.max_batches)

    def _last_batch(self, start: Checkpoint, dataset: Dataset) -> int:
        """Return the batch that this job trains up to: none further, if early stopping had ended the run."""
        patience = self.config.train.early_stopping
        if patience and start.position.stalled >= patience:
            return start.position.batches
        return self._planned_batches(dataset)

    def _precision(self, network: Network, checkpoint: Checkpoint | None) -> str:
        """Return `train.precision`, with `auto` resolved."""
        if self.config.train.precision != "auto":
            return self.config.train.precision
        preferred = preferred_precision(self.ranks, network.multiply_adds())
        obstacle = obstacle_to(preferred, network, self.config.inference, self.config.learning)
        follows_launcher = preferred != "fp32" and preferred == self.ranks.launcher_precision and obstacle is None
        if checkpoint is not None and not follows_launcher:  # a requeued job may land on other hardware
            return checkpoint.config["train"]["precision"]
        if obstacle is None:
            return preferred
        log.info(f"train.precision auto takes fp32, and not {preferred}. {obstacle.reason}")
        return "fp32"

    def _prepared_loop(self, placement: Placement, dataset: Dataset, network: Network) -> Loop | None:
        """Return the loop, with the weights and the optimizer as the run left them, or None if the run has finished."""
        ranks = self.ranks
        folder = placement.folder
        start = placement.start(lambda: self._claim_and_find_start(folder, dataset, network))
        if start is None:
            return None
        config = self.config.with_values("train", precision=start.config["train"]["precision"])
        network = placement.on_device(network, start)
        experiment = Experiment(config, dataset.description, network, ranks.device, ranks)
        engine = experiment.new_engine(ranks.clock)
        placement.restore_moments(engine.updater, start)
        announce(experiment, dataset, ranks)
        ranks.from_main(lambda: store_copy(network, config))  # before the first checkpoint, which may need it
        loop = Loop(
            experiment=experiment,
            dataset=dataset,
            ranks=ranks,
            engine=engine,
            position=start.position,
            last_batch=self._last_batch(start, dataset),
            stopper=self.stopper,
            snapshots=placement.snapshots(network),
        )
        self._start_recording(loop, start, folder)
        return loop

    def _start_recording(self, loop: Loop, start: Checkpoint, folder: RunFolder) -> None:
        """Give rank 0's loop its recorder, and tell the stopper how to end the run."""
        # A run that has not yet trained has no optimizer state to store.
        optimizer_state = loop.engine.updater.state() if start.moments else {}
        with self.stopper.writing:
            with loop.snapshots.session(optimizer_state):
                if self.ranks.is_main:
                    experiment = loop.experiment
                    layout = _trace_layout(experiment.config, experiment.network, loop.batches_per_epoch)
                    job = describe_job(experiment, self.ranks)
                    loop.recorder = Recorder(folder, experiment, start, layout, snapshots=loop.snapshots, job=job)
                    loop.recorder.begin(optimizer_state)
            if loop.recorder:
                loop.recorder.start_tracking(loop.last_batch)
            # The others wait here, since W&B may be slow to start and that must not count against run.timeout.
            self.ranks.from_main(lambda: None)
            self.stopper.guard(folder.path, lambda: loop.end("stopped"))


def _trace_layout(config: Config, network: Network, batches_per_epoch: int) -> TraceLayout:
    """Return the layout of the file that holds each batch's energies, step by step."""
    return TraceLayout(
        network.energy_names,
        inference_rows=1 if config.learning.rule == "backprop" else config.inference.steps + 1,
        learning_rows=config.learning.steps if config.learning.steps > 1 else 0,
        batches_per_epoch=batches_per_epoch,
    )
