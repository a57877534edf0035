"""The folder that a run lives in."""

import json
import os
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError, RunError
from pcn_dist.files import write_text, writing
from pcn_dist.locks import Busy, Lock
from pcn_dist.runs.checkpoints import Checkpoint, Checkpoints, Position
from pcn_dist.runs.tensor_file import read_record, read_tensors, write_tensors

# The ranks of a job that was just killed take a moment to go.
_LOCK_WAIT_SECONDS = 5


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.metrics = self.path / "metrics.jsonl"
        self.traces = self.path / "energies.bin"
        self.model = self.path / "model.safetensors"
        self.exhibits = self.path / "exhibits.safetensors"
        self.report = self.path / "report.html"
        self.summary = self.path / "summary.json"
        self.wandb_id = self.path / "wandb-id"
        self.checkpoints = Checkpoints(self.path / "checkpoints")
        self._lock = Lock(self.path / ".holder")

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunFolder":
        folder = cls(path)
        if not folder.config.is_file():
            problem = "has no config.yaml" if folder.path.is_dir() else "is not a folder"
            raise InputError(f"{path} {problem}. Give the run.dir of a training run.")
        return folder

    def is_run(self) -> bool:
        return self.config.is_file() and (
            self.checkpoints.folder.is_dir() or self.model.is_file() or self.metrics.is_file()
        )

    def owns(self, path: Path) -> bool:
        own = [value.resolve() for value in vars(self).values() if isinstance(value, Path)]
        return path.resolve() in own or path.resolve().parent == self.checkpoints.folder.resolve()

    def claim(self) -> None:
        """Create the folder, or take over the one that an earlier job left."""
        try:
            if not self.checkpoints.folder.is_dir():
                for path in (self.config, self.metrics, self.model, self.report, self.summary):
                    if path.exists():
                        raise InputError(f"{path} exists and would be overwritten. Choose another run.dir.")
            self.checkpoints.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(_LOCK_WAIT_SECONDS)
        except Busy as error:
            raise InputError(
                f"Another job is training in {self.path}: {error}. Choose another run.dir. "
                "To train one model in several processes, start them with `accelerate launch`."
            ) from error
        except OSError as error:
            raise InputError(f"Cannot use {self.path} as run.dir: {error.strerror}.") from error

    def release(self) -> None:
        self._lock.release()

    def check_claim(self) -> None:
        if not self._lock.is_held:
            raise RunError(f"Another job has taken over {self.path}, since this one seemed dead. This one gives way.")

    def description_so_far(self) -> Description | None:
        """How the run has read its data, if it has begun."""
        for path in reversed(self.checkpoints.numbers().values()):
            if (record := read_record(path)) is not None:
                return Description.from_json(record["data"])
        return None

    def branch_off(self, position: Position) -> Path | None:
        """Set aside what came after `position`, since the run now takes another course. Returns where."""
        later = [path for number, path in self.checkpoints.numbers().items() if number > position.batches]
        if not later and (
            not self.metrics.exists() or self.metrics.stat().st_size <= position.log_sizes.get(self.metrics.name, 0)
        ):
            return None
        with writing(self.path):
            aside = self.path / "abandoned" / str(len(list(self.path.glob("abandoned/*"))) + 1)
            (aside / "checkpoints").mkdir(parents=True)
            for path in (self.config, self.metrics, *self.path.glob("energies*.bin")):
                if path.exists():
                    shutil.copy(path, aside)
            # W&B cannot take rows back, so the new course gets a new W&B run, with the history up to here.
            for path in (self.summary, self.report, self.model, self.exhibits, self.wandb_id, *reversed(later)):
                if path.exists():
                    path.rename(aside / path.relative_to(self.path))
        return aside

    def read_summary(self) -> dict[str, Any]:
        """Empty while a job is training, and after one was killed."""
        try:
            return json.loads(self.summary.read_text())
        except (OSError, ValueError):
            return {}

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")

    def write_model(self, checkpoint: Checkpoint) -> None:
        record = {"data": asdict(checkpoint.description), "config": checkpoint.config}
        write_tensors(
            self.model, checkpoint.weights, record | ({"network": checkpoint.layout} if checkpoint.layout else {})
        )

    def read_model(self, name: str | None = None) -> Checkpoint:
        """The named checkpoint, or the latest weights: the model's once a job has ended well, else the newest."""
        if name is not None:
            return self.checkpoints.named(name)
        if not (self.model.exists() and self.read_summary().get("status") in ("finished", "stopped")):
            if checkpoint := self.checkpoints.newest():
                return checkpoint
            if not self.model.exists():
                raise InputError(f"{self.path} has no model.safetensors and no checkpoint.")
        weights, record = read_tensors(self.model)
        description = Description.from_json(record["data"])
        return Checkpoint(Position(), record.get("config", {}), description, weights, {}, record.get("network"))
