"""Everything that a job leaves behind. Only rank 0 records, since every rank holds the same weights."""

import copy
import json
import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml
from torch import Tensor
from torch.optim import Optimizer

from pcn_dist.experiment.experiment import Experiment
from pcn_dist.files import write_text, writing
from pcn_dist.runs.checkpoints import Checkpoint, Position, moments_of
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import AppendLog, TraceLayout
from pcn_dist.runs.tensor_file import write_tensors
from pcn_dist.training.progress import Progress
from pcn_dist.training.stopping import clear_stop_files
from pcn_dist.training.wandb_tracker import Tracker

# A snapshot in memory is what a sudden stop saves. Taking them may use this share of the time.
_SNAPSHOT_SECONDS = 0.5
_SNAPSHOT_SHARE = 0.01
_WANDB_PATIENCE = {"finished": 90.0, "stopped": 10.0}

log = logging.getLogger(__name__)


class Recorder:
    def __init__(
        self,
        folder: RunFolder,
        experiment: Experiment,
        optimizers: Sequence[Optimizer],
        position: Position,
        layout: TraceLayout,
        *,
        last_batch: int,
        job: dict[str, Any],
    ) -> None:
        self.folder, self.experiment, self.optimizers = folder, experiment, optimizers
        self.position, self.layout, self.job = position, layout, job
        self.config, self._plain_config = experiment.config, experiment.config.as_dict()
        with writing(folder.path):
            for outdated in (folder.summary, folder.exhibits, folder.report):
                outdated.unlink(missing_ok=True)
        folder.checkpoints.rewind(position.batches)
        write_text(folder.config, yaml.safe_dump(self._plain_config, sort_keys=False, allow_unicode=True))
        self.logs = [AppendLog(path, position.log_sizes.get(path.name, 0)) for path in (folder.metrics, folder.traces)]
        self.metrics, self.traces = self.logs
        if self.traces.size == 0:
            self.traces.append(layout.header())
        self._saved_batches, self._saved_at = position.batches or None, time.monotonic()
        self.take_snapshot()
        self.tracker = Tracker(self.config.wandb, folder, self._plain_config | {"job": job})
        self.progress = Progress(position.batches, last_batch)

    def record(self, row: dict[str, Any], inference: np.ndarray, learning: np.ndarray) -> None:
        """Log the batch that has just ended, and save a checkpoint if one is due."""
        self.metrics.append(json.dumps(row).encode() + b"\n")
        self.traces.append(self.layout.entry(inference, learning))
        now, every, seconds = time.monotonic(), self.config.checkpoint.every, self.config.checkpoint.seconds
        is_due = (every and row["batch"] % every == 0) or now - self._saved_at >= (seconds or math.inf)
        if is_due or now >= self._next_snapshot:
            self.take_snapshot()
        if is_due:
            self.save_snapshot()
        if row["batch"] % self.config.wandb.every == 0 or "test/count" in row or "validation/count" in row:
            self.tracker.log(row)
        self.progress.show(row)

    def take_snapshot(self) -> None:
        started = time.monotonic()
        self.position.log_sizes = {log.path.name: log.size for log in self.logs}
        self.snapshot = Checkpoint(
            copy.deepcopy(self.position),
            self._plain_config,
            self.experiment.description,
            _copy_to_host(self.experiment.network.state_dict()),
            _copy_to_host(moments_of(self.optimizers)),
        )
        self._next_snapshot = started + max(_SNAPSHOT_SECONDS, (time.monotonic() - started) / _SNAPSHOT_SHARE)

    def save_snapshot(self) -> None:
        if self.snapshot.position.batches == self._saved_batches:
            return
        for entries in self.logs:
            entries.sync()
        self.folder.checkpoints.save(self.snapshot, self.config.checkpoint.keep)
        self._saved_batches, self._saved_at = self.snapshot.position.batches, time.monotonic()

    def conclude(self, status: str, results: dict[str, Any], exhibits: dict[str, Tensor]) -> None:
        """The summary is written last, so a run that has one has all of its files."""
        self.progress.close()
        position = self.position if status == "diverged" else self.snapshot.position
        summary = _summary(status, position, self.layout) | self.job | results
        if status != "diverged":
            for entries in self.logs:
                entries.cut(position.log_sizes[entries.path.name])
            self.folder.write_model(self.snapshot.weights, self.snapshot.description)
        if status != "stopped":  # a stop has no time to spare
            from pcn_dist.report.page import write_report

            data = self.snapshot.description
            write_tensors(self.folder.exhibits, exhibits, {"classes": data.classes, "is_pixels": bool(data.white)})
            self.tracker.log_figures(write_report(self.folder, summary), position.batches)
        self.folder.write_summary(summary)
        if status != "diverged":
            advice = " The same command resumes it." if status == "stopped" else ""
            log.info(f"The run in {self.folder.path} {status} after {position.batches} batches.{advice}")
        self.close(summary)

    def close(self, summary: dict[str, Any]) -> None:
        self.progress.close()
        for entries in self.logs:
            entries.close()
        clear_stop_files(self.folder.path)
        self.folder.release()
        self.tracker.finish(summary, _WANDB_PATIENCE.get(summary.get("status", ""), _WANDB_PATIENCE["stopped"]))


def _copy_to_host(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}


def _summary(status: str, position: Position, layout: TraceLayout) -> dict[str, Any]:
    training = sum(seconds for phase, seconds in position.seconds.items() if phase != "evaluation")
    return {
        "status": status,
        "batches": position.batches,
        "epochs": position.batches / layout.batches_per_epoch,
        "train_seconds": training,
        "samples_per_second": position.samples / training if training else 0.0,
    } | {f"seconds/{phase}": seconds for phase, seconds in position.seconds.items()}
