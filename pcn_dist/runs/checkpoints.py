"""A run's checkpoints: what one holds, and which are kept."""

import logging
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from pcn_dist.config.settings import Settings, setting
from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.files import PARTIAL, writing
from pcn_dist.runs.tensor_file import Damaged, read_tensors, write_tensors

_OPTIMIZER = "optimizer/"

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class CheckpointConfig(Settings):
    section = "checkpoint"

    every: int = setting(0, "Batches between checkpoints. 0 is off.", at_least=0, may_change=True)
    seconds: float = setting(300.0, "Longest time between checkpoints. 0 is off.", at_least=0, may_change=True)
    keep: int = setting(2, "How many of the newest to keep.", at_least=1, may_change=True)


@dataclass
class Position:
    """How far a run has come. Order, augmentation, noise and the schedule all follow from `batches`."""

    batches: int = 0
    samples: int = 0
    seconds: dict[str, float] = field(default_factory=dict)  # by phase
    log_sizes: dict[str, int] = field(default_factory=dict)  # in bytes, by file name


@dataclass(frozen=True)
class Checkpoint:
    position: Position
    config: dict[str, Any]
    description: Description
    weights: dict[str, Tensor]
    moments: dict[str, Tensor]


def moments_of(optimizers: Sequence[Optimizer]) -> dict[str, Tensor]:
    return {
        f"{_OPTIMIZER}{number}/{parameter}/{name}": value
        for number, optimizer in enumerate(optimizers)
        for parameter, state in optimizer.state_dict()["state"].items()
        for name, value in state.items()
    }


def restore_moments(optimizers: Sequence[Optimizer], moments: dict[str, Tensor]) -> None:
    states: list[dict[int, dict[str, Tensor]]] = [{} for _ in optimizers]
    for key, value in moments.items():
        _, number, parameter, name = key.split("/")
        states[int(number)].setdefault(int(parameter), {})[name] = value.clone()
    for optimizer, state in zip(optimizers, states, strict=True):
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def newest(self) -> Checkpoint | None:
        """The newest that is whole, or None if there are none at all."""
        paths = self._paths()
        for path in reversed(paths.values()):
            try:
                tensors, record = read_tensors(path)
            except Damaged as damage:
                if path == paths[min(paths)]:
                    raise InputError(f"{damage} No checkpoint of this run is whole, so it cannot go on.") from damage
                log.warning(f"{damage} Falling back to the checkpoint before it.")
                continue
            moments = {name: tensors.pop(name) for name in list(tensors) if name.startswith(_OPTIMIZER)}
            description = Description.from_json(record["data"])
            return Checkpoint(Position(**record["position"]), record["config"], description, tensors, moments)
        return None

    def save(self, checkpoint: Checkpoint, keep: int) -> None:
        record = {
            "position": asdict(checkpoint.position),
            "config": checkpoint.config,
            "data": asdict(checkpoint.description),
        }
        path = self.folder / f"batch-{checkpoint.position.batches:09d}.safetensors"
        write_tensors(path, checkpoint.weights | checkpoint.moments, record)
        with writing(self.folder):
            for old in list(self._paths().values())[:-keep]:
                old.unlink()

    def rewind(self, batches: int) -> None:
        """Go on from `batches`. Later checkpoints are damaged ones, which must not count among those kept."""
        with writing(self.folder):
            for number, path in self._paths().items():
                if number > batches:
                    path.replace(path.with_suffix(".damaged"))
            for path in self.folder.glob(f".*{PARTIAL}"):
                path.unlink()

    def _paths(self) -> dict[int, Path]:
        """By batch, oldest first."""
        matches = ((re.fullmatch(r"batch-(\d+)", path.stem), path) for path in self.folder.glob("*.safetensors"))
        return dict(sorted((int(match[1]), path) for match, path in matches if match))
