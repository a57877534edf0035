"""Everything that a job leaves behind. Only rank 0 records, since every rank holds the same weights."""

import copy
import json
import logging
import math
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
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.health import is_healthy
from pcn_dist.training.progress import Progress
from pcn_dist.training.stopping import clear_stop_files
from pcn_dist.training.tracking.wandb_tracker import Tracker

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
        start: Checkpoint,
        layout: TraceLayout,
        *,
        last_batch: int,
        job: dict[str, Any],
    ) -> None:
        self.folder, self.experiment, self.job = folder, experiment, job
        self.position, self.config = start.position, experiment.config
        self._plain_config, position = self.config.as_dict(), start.position
        self._template = replace(start, config=self._plain_config)
        with writing(folder.path):
            for outdated in (folder.summary, folder.exhibits, folder.report):
                outdated.unlink(missing_ok=True)
        folder.checkpoints.rewind(position.batches)
        write_text(folder.config, yaml.safe_dump(self._plain_config, sort_keys=False, allow_unicode=True))
        self.metrics = AppendLog(folder.metrics, position.log_sizes.get(folder.metrics.name, 0))
        self.traces, self.layout = open_traces(folder.traces, position.log_sizes, layout, position.batches)
        self.logs = [self.metrics, self.traces]
        self._saved_batches, self._saved_at = position.batches or None, time.monotonic()
        self._unsaved_healthy: Checkpoint | None = None
        self._take_snapshot(start.moments)
        if position.changes and position.changes[-1]["batch"] == position.batches:
            self._saved_batches = None  # the checkpoint must agree with config.yaml, should the job be killed
            self.save_snapshot()
        self.tracker = Tracker(self.config.wandb, folder, self._plain_config | {"job": job}, last_batch)
        self.progress = Progress(position.batches, last_batch)

    def wants_snapshot(self) -> bool:
        return time.monotonic() >= self._next_snapshot or self._is_overdue()

    def record(self, row: dict[str, Any], figures: StepMetrics, moments: Mapping[str, Tensor] | None) -> None:
        """Log a batch. With `moments`, the weights are this batch's too, and are saved if that is due."""
        self.metrics.append(json.dumps(row).encode() + b"\n")
        self.traces.append(self.layout.entry(figures.inference, figures.learning))
        if not is_healthy(self.position.health, row["batch"]):
            self.save_healthy()
        if moments is not None:
            is_best = self.position.best.get("batch") == row["batch"]
            self._take_snapshot(moments)
            if is_best or self._is_overdue() or row["batch"] % (self.config.checkpoint.every or math.inf) == 0:
                self.save_snapshot()
        self.tracker.log(row)
        self.progress.show(row)

    def save_snapshot(self) -> None:
        if self.snapshot.position.batches != self._saved_batches:
            self._save(self.snapshot)
            self._saved_batches, self._saved_at = self.snapshot.position.batches, time.monotonic()

    def save_healthy(self) -> None:
        """Trouble has begun, so the way back must be on disk."""
        if self._unsaved_healthy is not None:
            self._save(self._unsaved_healthy)

    def conclude(self, status: str, results: dict[str, Any], exhibits: dict[str, Tensor]) -> None:
        """The summary is written last, so a run that has one has all of its files."""
        self.progress.close()
        position = self.position if status == "diverged" else self.snapshot.position
        summary = _summary(status, position, self.layout) | self.job | results
        if status != "diverged":
            for entries in self.logs:
                entries.cut(position.log_sizes[entries.path.name])
            self.folder.write_model(self.snapshot)
        figures: Mapping[str, bytes] = {}
        if status != "stopped":  # a stop has no time to spare
            from pcn_dist.runs.report.page import write_report

            data = self.snapshot.description
            write_tensors(self.folder.exhibits, exhibits, {"classes": data.classes, "is_pixels": bool(data.white)})
            figures = write_report(self.folder, summary)
        self.folder.write_summary(summary)
        if status != "diverged":
            advice = f" The same command resumes it, as does `pcn-dist resume {shlex.quote(str(self.folder.path))}`."
            ended = f"The run in {self.folder.path} {status} after {position.batches} batches."
            log.info(ended + advice * (status == "stopped"))
        self.close(summary, figures)

    def close(self, summary: dict[str, Any], figures: Mapping[str, bytes] | None = None) -> None:
        self.progress.close()
        for entries in self.logs:
            entries.close()
        clear_stop_files(self.folder.path)
        patience = _WANDB_PATIENCE.get(summary.get("status", ""), _WANDB_PATIENCE["stopped"])
        self.tracker.finish(summary, figures or {}, patience)
        self.folder.release()

    def _is_overdue(self) -> bool:
        return time.monotonic() - self._saved_at >= (self.config.checkpoint.seconds or math.inf)

    def _take_snapshot(self, moments: Mapping[str, Tensor]) -> None:
        started, position = time.monotonic(), self.position
        position.log_sizes = position.log_sizes | {log.path.name: log.size for log in self.logs}
        if is_well := is_healthy(position.health, position.batches):
            position.healthy_batch = position.batches
        weights = _copy_to_host(self.experiment.network.state_dict())
        self.snapshot = replace(
            self._template, position=copy.deepcopy(position), weights=weights, moments=_copy_to_host(moments)
        )
        self._template = self.snapshot
        if is_well:
            self._unsaved_healthy = self.snapshot
        self._next_snapshot = started + max(_SNAPSHOT_SECONDS, (time.monotonic() - started) / _SNAPSHOT_SHARE)

    def _save(self, checkpoint: Checkpoint) -> None:
        self.folder.check_claim()
        for entries in self.logs:
            entries.sync()
        self.folder.checkpoints.save(checkpoint, self.config.checkpoint.keep)
        if checkpoint is self._unsaved_healthy:
            self._unsaved_healthy = None


def _copy_to_host(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}


def _summary(status: str, position: Position, layout: TraceLayout) -> dict[str, Any]:
    training = sum(seconds for phase, seconds in position.seconds.items() if phase != "evaluation")
    summary = {
        "status": status,
        "batches": position.batches,
        "epochs": position.batches / layout.batches_per_epoch,
        "train_seconds": training,
        "samples_per_second": position.samples / training if training else 0.0,
        "energy_raised_batches": position.health.raised,
        "healthy_batch": position.healthy_batch,
    }
    summary |= {f"best/{key}": value for key, value in position.best.items()}
    summary |= {"changes": position.changes} if position.changes else {}
    return summary | {f"seconds/{phase}": seconds for phase, seconds in position.seconds.items()}
