"""The folder that a run lives in, which the config calls `run.dir`.

A run is one training from start to end. A job is one launch of it: a run that is stopped and resumed has several.
"""

import json
import logging
import math
import os
import shutil
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError, RunError
from pcn_dist.files import look_again, write_text, writing
from pcn_dist.locks import Busy, Lock
from pcn_dist.runs.checkpoints import Checkpoint, Checkpoints, Position, read_checkpoint
from pcn_dist.runs.tensor_file import Damaged, open_tensors, read_checksums, read_record, write_tensors

# The ranks of a job that was just killed take a moment to go.
_LOCK_WAIT_SECONDS = 5

log = logging.getLogger(__name__)


class RunFolder:
    """The files of a run, and the lock that lets only one job write them. Creating this touches nothing on disk.

    Attributes:
        path: The folder itself.
        config: The run's config.
        metrics: A line of JSON for each batch.
        traces: The energy (the measure of the network's prediction errors) after each step of each batch.
        model: The weights with which a job ended.
        early_model_mark: Exists while the run has written its model, but no checkpoint yet.
        unfinished_measures: Exists while inference is measured, and after a job has died doing so.
        exhibits: The images and counts that the report shows.
        report: The page of figures.
        summary: How the last job ended, and its scores.
        wandb_id: The run's id in W&B.
        checkpoints: The folder of checkpoints.
        pretrained: The folder with all of `model.pretrained` but its weights.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.metrics = self.path / "metrics.jsonl"
        self.traces = self.path / "energies.bin"
        self.model = self.path / "model.safetensors"
        self.early_model_mark = self.path / ".early-model"
        self.unfinished_measures = self.path / ".unfinished-measures"
        self.exhibits = self.path / "exhibits.safetensors"
        self.report = self.path / "report.html"
        self.summary = self.path / "summary.json"
        self.wandb_id = self.path / "wandb-id"
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self.pretrained = self.path / "pretrained"
        self._lock = Lock(self.path / ".holder")

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """Return the folder at `path`, or raise `InputError` if it has no run's config."""
        folder = cls(path)
        folder.look_again()
        if not folder.config.is_file():
            problem = "has no config.yaml" if folder.path.is_dir() else "is not a folder"
            raise InputError(f"{path} {problem}. Give the run.dir of a training run.")
        return folder

    def look_again(self) -> None:
        """Make sure that this node sees the files which another has written since it last looked for them."""
        for folder in (self.path, self.checkpoints.folder, self.pretrained):
            look_again(folder)

    def is_run(self) -> bool:
        """Whether a run has begun here. A config.yaml alone may be any program's."""
        if not self.config.is_file():
            return False
        return self.checkpoints.folder.is_dir() or self.model.is_file() or self.metrics.is_file()

    def has_weights(self) -> bool:
        """Whether the run has stored any weights, in a checkpoint or as its model."""
        return self.model.is_file() or bool(self.checkpoints.numbers())

    def stores_apart(self, name: str, other_name: str) -> bool:
        """Whether two of the run's weights have different values, and so cannot have been tied."""
        for path in (self.model, *self.checkpoints.numbers().values()):
            checksums = read_checksums(path)
            if name in checksums and other_name in checksums:
                return checksums[name] != checksums[other_name]
        return False

    def owns(self, path: Path) -> bool:
        """Whether `path` is one of the files that the run writes."""
        run_paths = [value.resolve() for value in vars(self).values() if isinstance(value, Path)]
        path = path.resolve()
        run_folders = (self.checkpoints.folder.resolve(), self.pretrained.resolve())
        return path in run_paths or any(folder in path.parents for folder in run_folders)

    def claim(self) -> None:
        """Create the folder, or take over the one that an earlier job left, and lock it for this job."""
        try:
            if not self.checkpoints.folder.is_dir():
                self._check_nothing_is_overwritten()
            self.checkpoints.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(patience=_LOCK_WAIT_SECONDS)
        except Busy as error:
            raise InputError(
                f"Another job is training in {self.path}: {error}. Choose another run.dir. "
                "To train one model in several processes, start them with `accelerate launch`."
            ) from error
        except OSError as error:
            raise InputError(f"Cannot use {self.path} as run.dir: {error.strerror}.") from error

    def release(self) -> None:
        """Give up the lock that `claim` took."""
        self._lock.release()

    def check_claim(self) -> None:
        """Raise `RunError` if this job has lost its lock."""
        if not self._lock.is_held:
            raise RunError(f"Another job has taken over {self.path}, since this one seemed dead. This one gives way.")

    def description_so_far(self) -> Description | None:
        """Return how the run has read its data, or None if it has no checkpoint to tell."""
        for path in reversed(self.checkpoints.numbers().values()):
            record = read_record(path)
            if record is not None:
                return Description.from_json(record["data"])
        return None

    def branch_off(self, position: Position) -> Path | None:
        """Set aside all that came after `position`, for a run that takes another course from there.

        Returns:
            The new folder under `abandoned/` that holds it, or None if nothing came after.
        """
        later_checkpoints = [path for batch, path in self.checkpoints.numbers().items() if batch > position.batches]
        metrics_size_then = position.log_sizes.get(self.metrics.name, 0)
        has_later_metrics = self.metrics.exists() and self.metrics.stat().st_size > metrics_size_then
        has_later_model = (read_record(self.model) or {}).get("batch", 0) > position.batches
        if not later_checkpoints and not has_later_metrics and not has_later_model:
            return None

        with writing(self.path):
            earlier_branches = list(self.path.glob("abandoned/*"))
            branch = self.path / "abandoned" / str(len(earlier_branches) + 1)
            (branch / "checkpoints").mkdir(parents=True)
            # The run goes on in these, so they are copied.
            for path in (self.config, self.metrics, *self.path.glob("energies*.bin")):
                if path.exists():
                    shutil.copy(path, branch)
            # W&B cannot take rows back. Its id goes too, so the new course gets a new W&B run with the history so far.
            results = (self.summary, self.report, self.model, self.exhibits, self.wandb_id)
            later_shards = [shards for path in later_checkpoints for shards in self.checkpoints.shards_of(path)]
            for path in (*results, *reversed(later_checkpoints), *later_shards):
                if path.exists():
                    path.rename(branch / path.relative_to(self.path))
        return branch

    def read_summary(self) -> dict[str, Any]:
        """Return the summary of the last job. It is empty while a job is training, and after one was killed."""
        try:
            return json.loads(self.summary.read_text())
        except (OSError, ValueError):
            return {}

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace the summary, which must hold no NaN or infinity, since JSON has neither."""
        write_text(self.summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")

    def write_model(self, checkpoint: Checkpoint) -> None:
        """Write the checkpoint's weights as the run's model, without the optimizer's state."""
        record: dict[str, Any] = {"data": asdict(checkpoint.description), "config": checkpoint.config}
        record["batch"] = checkpoint.position.batches
        if checkpoint.layout:
            record["network"] = checkpoint.layout
        write_tensors(self.model, checkpoint.weights, record)

    def read_model(self, name: str | None = None) -> Checkpoint:
        """Return the checkpoint called `name`, such as `best` or a batch's number, or else the newest whole weights.

        It warns if the run did not finish. The weights are read at once, since a job that is still training may delete
        their files, and the moments are left out.
        """
        checkpoint = self._open_newest() if name is None else self.checkpoints.named(name)
        status = self.read_summary().get("status")
        if status != "finished":
            state = status or "is still training, or its job was killed"
            log.warning(
                f"The run in {self.path} did not finish: it {state}. "
                f"These are its weights after batch {checkpoint.position.batches}."
            )
        return replace(checkpoint, weights=dict(checkpoint.weights), moments={})

    def _open_newest(self) -> Checkpoint:
        """Return the model or a checkpoint, whichever is the latest that is whole."""
        paths = self.checkpoints.numbers()
        newest_first = [partial(read_checkpoint, path) for path in reversed(paths.values())]
        if self.model.exists():
            record = read_record(self.model)
            # A model whose record is damaged comes first, to be reported.
            model_batch = math.inf if record is None else self._batch_of_model(record)
            later_checkpoints = sum(batch > model_batch for batch in paths)
            newest_first.insert(later_checkpoints, partial(self._open_model_file))
        if not newest_first:
            raise InputError(f"{self.path} has no model.safetensors and no checkpoint.")

        for open_weights in newest_first[:-1]:
            try:
                return open_weights()
            except Damaged as damage:
                log.warning(f"{damage} Falling back to the weights that were stored before it.")
        return newest_first[-1]()

    def _batch_of_model(self, record: dict[str, Any]) -> int:
        """Return the batch after which the model with this record was written, or -1 if that is not known."""
        summary = self.read_summary()
        # An earlier release did not record it, but wrote the model whenever a job ended in order.
        has_ended = summary.get("status") in ("finished", "stopped")
        return record.get("batch", summary.get("batches", -1) if has_ended else -1)

    def _open_model_file(self) -> Checkpoint:
        weights, record, _ = open_tensors(self.model)
        return Checkpoint(
            position=Position(batches=max(self._batch_of_model(record), 0)),
            config=record.get("config", {}),
            description=Description.from_json(record["data"]),
            weights=weights,
            moments={},
            layout=record.get("network"),
        )

    def _check_nothing_is_overwritten(self) -> None:
        for path in (self.config, self.metrics, self.model, self.report, self.summary, self.pretrained):
            if path.exists():
                raise InputError(f"{path} exists and would be overwritten. Choose another run.dir.")
