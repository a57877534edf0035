"""The folder that a run lives in."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from torch import Tensor

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.files import write_text
from pcn_dist.runs.checkpoints import Checkpoints
from pcn_dist.runs.tensor_file import read_tensors, write_tensors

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
        # The system releases this lock when its holder dies, however that happens.
        self._lock = FileLock(self.path / ".lock", thread_local=False)

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunFolder":
        folder = cls(path)
        if not folder.config.is_file():
            problem = "has no config.yaml" if folder.path.is_dir() else "is not a folder"
            raise InputError(f"{path} {problem}. Give the run.dir of a training run.")
        return folder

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
        except Timeout as error:
            raise InputError(
                f"Another job is training in {self.path}. Choose another run.dir. "
                "To train one model in several processes, start them with `accelerate launch`."
            ) from error
        except OSError as error:
            raise InputError(f"Cannot use {self.path} as run.dir: {error.strerror}.") from error

    def release(self) -> None:
        self._lock.release(force=True)

    def read_summary(self) -> dict[str, Any]:
        """Empty while a job is training, and after one was killed."""
        try:
            return json.loads(self.summary.read_text())
        except (OSError, ValueError):
            return {}

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.summary, json.dumps(summary, indent=2, allow_nan=False) + "\n")

    def write_model(self, weights: dict[str, Tensor], description: Description) -> None:
        write_tensors(self.model, weights, {"data": asdict(description)})

    def read_model(self) -> tuple[dict[str, Tensor], Description]:
        """The latest weights: the model's once a job has ended well, else the newest checkpoint's."""
        if not (self.model.exists() and self.read_summary().get("status") in ("finished", "stopped")):
            if checkpoint := self.checkpoints.newest():
                return checkpoint.weights, checkpoint.description
            if not self.model.exists():
                raise InputError(f"{self.path} has no model.safetensors and no checkpoint.")
        weights, record = read_tensors(self.model)
        return weights, Description.from_json(record["data"])
