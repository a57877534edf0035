"""Writes all that a job leaves in the run's folder: logs, checkpoints, the model, the report and the summary.

Only rank 0 records. It also decides when to take a *snapshot*, which is a checkpoint that is held in the host's memory.
Snapshots are taken far more often than checkpoints are written, so that a sudden stop has a recent state to save
without waiting for the batch in hand.
"""

import copy
import json
import logging
import shlex
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import yaml
from torch import Tensor

from pcn_dist.files import write_text, writing
from pcn_dist.inference.stats import StepMetrics
from pcn_dist.runs.checkpoints import Checkpoint, Position
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import AppendLog, TraceLayout, open_traces
from pcn_dist.runs.tensor_file import write_tensors
from pcn_dist.runs.unfinished_measures import UnfinishedMeasures
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.health import is_healthy
from pcn_dist.training.progress import Progress
from pcn_dist.training.snapshots import Snapshots
from pcn_dist.training.stopping import clear_stop_files
from pcn_dist.training.tracking.wandb_tracker import Tracker

# Snapshots are at least so far apart, and taking them may use so large a share of the time.
_SNAPSHOT_SECONDS = 0.5
_SNAPSHOT_SHARE = 0.01
# How long to wait for W&B to close, after a run that finished and after any other end.
_WANDB_SECONDS_IF_FINISHED = 90.0
_WANDB_SECONDS_OTHERWISE = 10.0

log = logging.getLogger(__name__)


class Recorder:
    """Records one job. Creating it takes the folder's logs and checkpoints back to where the job starts.

    Call `begin` and then `start_tracking` before all else. The methods that take or save a snapshot, and `write_model`,
    must be called within a `Snapshots.session`.

    Args:
        folder: The run's folder, which this job has claimed.
        experiment: What is being trained.
        start: The checkpoint that the job starts from. The loop keeps its `position` up to date.
        layout: The layout of the trace file, which holds each batch's energies step by step.
        snapshots: Holds the snapshot's tensors, and writes them.
        job: Facts about the job, for the summary and for W&B.
    """

    def __init__(
        self,
        folder: RunFolder,
        experiment: Experiment,
        start: Checkpoint,
        layout: TraceLayout,
        *,
        snapshots: Snapshots,
        job: dict[str, Any],
    ) -> None:
        position = start.position
        plain_config = experiment.config.as_dict()
        self._folder = folder
        self._snapshots = snapshots
        self._wandb_config = experiment.config.wandb
        self._checkpoint_config = experiment.config.checkpoint
        self._position = position
        self._job = job
        self.unfinished_measures = UnfinishedMeasures(folder.unfinished_measures)

        with writing(folder.path):
            for outdated in (folder.summary, folder.exhibits, folder.report):
                outdated.unlink(missing_ok=True)
        folder.checkpoints.rewind(position.batches)
        write_text(folder.config, yaml.safe_dump(plain_config, sort_keys=False, allow_unicode=True))
        self._metrics_log = AppendLog(folder.metrics, position.log_sizes.get(folder.metrics.name, 0))
        self._trace_log, self._layout = open_traces(folder.traces, position.log_sizes, layout, position.batches)
        self._logs = [self._metrics_log, self._trace_log]

        self._saved_batch = position.batches or None  # that of the last snapshot on disk; a new run has none
        self._saved_at = time.monotonic()
        self._unsaved_healthy: Checkpoint | None = None  # the last healthy snapshot, until it is on disk
        self._next_snapshot_at = 0.0
        self._is_snapshot_whole = False
        # Its tensors are those of `snapshots`.
        self.snapshot = replace(start, config=plain_config, weights={}, moments={}, shards=None)

    def begin(self, optimizer_state: Mapping[str, Tensor]) -> None:
        """Take the first snapshot."""
        position = self._position
        self._take_snapshot(optimizer_state)
        if position.changes and position.changes[-1]["batch"] == position.batches:
            # The job has changed a setting. The checkpoint must agree with config.yaml, should the job be killed.
            self._saved_batch = None
            self.save_snapshot()

    def start_tracking(self, last_batch: int) -> None:
        """Start W&B, which may be slow, and the progress bar, for a job that trains up to `last_batch`."""
        self._tracker = Tracker(self._wandb_config, self._folder, self.snapshot.config | {"job": self._job}, last_batch)
        self._progress = Progress(self._position.batches, last_batch)

    def wants_snapshot(self) -> bool:
        """Whether it is time for the loop to pass the optimizer's state to `record`."""
        return time.monotonic() >= self._next_snapshot_at or self._is_checkpoint_overdue()

    def record(self, row: dict[str, Any], metrics: StepMetrics, optimizer_state: Mapping[str, Tensor] | None) -> None:
        """Log a batch, and save a checkpoint if one is due.

        Args:
            row: The batch's row for `metrics.jsonl`.
            metrics: Its energies, for the trace file.
            optimizer_state: Given only while the weights are those that this batch left. A snapshot is then taken.
        """
        self._metrics_log.append(json.dumps(row).encode() + b"\n")
        self._trace_log.append(self._layout.entry(metrics.inference, metrics.learning))
        if not is_healthy(self._position.health, row["batch"]):
            self.save_healthy()
        if optimizer_state is not None:
            self._take_snapshot(optimizer_state)
            if self._is_checkpoint_due(row["batch"]):
                self.save_snapshot()
        self._tracker.log(row)
        self._progress.show(row)

    def save_snapshot(self) -> None:
        """Write the latest snapshot as a checkpoint, unless it is on disk already."""
        if self._is_snapshot_whole and self.snapshot.position.batches != self._saved_batch:
            self._save(self.snapshot)
            self._saved_batch = self.snapshot.position.batches
            self._saved_at = time.monotonic()
            with writing(self._folder.early_model_mark):
                self._folder.early_model_mark.unlink(missing_ok=True)

    def save_healthy(self) -> None:
        """Write the last healthy snapshot, unless it is on disk already. Once trouble begins, it is the way back."""
        if self._unsaved_healthy is not None:
            self._save(self._unsaved_healthy)

    def write_model(self, batch: int) -> None:
        """Write the network's weights, which must be the final ones and those after `batch`, as the run's model."""
        self._folder.check_claim()
        if self._saved_batch is None:  # a job that is killed now must be allowed to start again
            with writing(self._folder.early_model_mark):
                self._folder.early_model_mark.touch()
        self._snapshots.write_model(replace(self.snapshot, position=Position(batch)))

    def conclude(self, status: str, results: dict[str, Any], exhibits: dict[str, Tensor]) -> None:
        """Write the report, the summary and a stopped run's model, and close.

        The arguments are those of `Loop.end`. The summary is written last, so a run that has one has all of its files.
        """
        self._progress.close()
        if status == "diverged":
            position = self._position  # the logs keep the batches that went wrong, and no model is written
        else:
            position = self.snapshot.position
            for log_file in self._logs:
                log_file.cut(position.log_sizes[log_file.path.name])
            if status == "stopped":
                self._snapshots.write_model_on_stop(self.snapshot)

        summary = _summarise(status, position, self._layout.batches_per_epoch) | self._job | results
        plots: Mapping[str, bytes] = {}
        if status != "stopped":  # a stop has no time to spare
            try:
                plots = self._write_report(summary, exhibits)
            except Exception as error:
                log.warning(
                    f"The run has no report, since writing it failed: {error!r}. `pcn-dist report` tries again."
                )
        self.unfinished_measures.close(is_run_finished=status == "finished")
        self._folder.write_summary(summary)

        if status != "diverged":
            path = self._folder.path
            message = f"The run in {path} {status} after {position.batches} batches."
            if status == "stopped":
                message += f" The same command resumes it, as does `pcn-dist resume {shlex.quote(str(path))}`."
            log.info(message)
        self.close(summary, plots)

    def close(self, summary: dict[str, Any], plots: Mapping[str, bytes] | None = None) -> None:
        """Close the logs, send W&B the summary and the plots, and give up the folder. A failed job has no summary."""
        self._progress.close()
        for log_file in self._logs:
            log_file.close()
        clear_stop_files(self._folder.path)
        patience = _WANDB_SECONDS_IF_FINISHED if summary.get("status") == "finished" else _WANDB_SECONDS_OTHERWISE
        self._tracker.finish(summary, plots or {}, patience)
        self._folder.release()

    def _is_checkpoint_due(self, batch: int) -> bool:
        is_best = self._position.best.get("batch") == batch
        every = self._checkpoint_config.every
        return is_best or self._is_checkpoint_overdue() or (every > 0 and batch % every == 0)

    def _is_checkpoint_overdue(self) -> bool:
        longest_gap = self._checkpoint_config.seconds
        return longest_gap > 0 and time.monotonic() - self._saved_at >= longest_gap

    def _take_snapshot(self, optimizer_state: Mapping[str, Tensor]) -> None:
        started_at = time.monotonic()
        position = self._position
        position.log_sizes = position.log_sizes | {log_file.path.name: log_file.size for log_file in self._logs}
        healthy = is_healthy(position.health, position.batches)
        if healthy:
            position.healthy_batch = position.batches
        # This writes over the last snapshot, so a failure halfway leaves none.
        self._is_snapshot_whole = False
        self._unsaved_healthy = None
        self._snapshots.take(optimizer_state)
        self.snapshot = replace(self.snapshot, position=copy.deepcopy(position))
        self._is_snapshot_whole = True
        if healthy:
            self._unsaved_healthy = self.snapshot
        seconds_taken = time.monotonic() - started_at
        self._next_snapshot_at = started_at + max(_SNAPSHOT_SECONDS, seconds_taken / _SNAPSHOT_SHARE)

    def _save(self, checkpoint: Checkpoint) -> None:
        self._folder.check_claim()
        for log_file in self._logs:  # the checkpoint counts on the logs being as long as it says
            log_file.sync()
        self._snapshots.save(checkpoint, self._checkpoint_config.keep)
        if checkpoint is self._unsaved_healthy:
            self._unsaved_healthy = None

    def _write_report(self, summary: dict[str, Any], exhibits: dict[str, Tensor]) -> Mapping[str, bytes]:
        """Write the report and the tensors that it draws, and return its plots as PNG files, by name."""
        from pcn_dist.runs.report.page import write_report  # slow to import

        data = self.snapshot.description
        classes = () if data.targets == "tokens" else data.classes
        write_tensors(self._folder.exhibits, exhibits, {"classes": classes, "is_pixels": bool(data.white)})
        return write_report(self._folder, summary)


def _summarise(status: str, position: Position, batches_per_epoch: int) -> dict[str, Any]:
    """Return the part of the summary that says how far the run came, and how fast."""
    train_seconds = sum(seconds for phase, seconds in position.seconds.items() if phase != "evaluation")
    summary = {
        "status": status,
        "batches": position.batches,
        "epochs": position.batches / batches_per_epoch,
        "train_seconds": train_seconds,
        "samples_per_second": position.samples / train_seconds if train_seconds else 0.0,
        "energy_raised_batches": position.health.raised,
        "healthy_batch": position.healthy_batch,
    }
    summary |= {f"best/{key}": value for key, value in position.best.items()}
    if position.changes:
        summary["changes"] = position.changes
    summary |= {f"seconds/{phase}": seconds for phase, seconds in position.seconds.items()}
    return summary
