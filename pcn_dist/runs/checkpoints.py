"""A run's checkpoints: what one holds, and which are kept."""

import logging
import re
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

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
    keep: int = setting(
        2, "How many of the newest to keep. The last healthy one is kept too.", at_least=1, may_change=True
    )
    best: str | None = setting(
        None, "A score, such as `validation/top1`. The checkpoint where it was best is never pruned.", may_change=True
    )


@dataclass
class Health:
    """What the energy has done so far. It is that of each batch before inference or, under nudging, its loss."""

    first_energy: float | None = None
    mean_energy: float | None = None  # of the last ten batches or so
    lowest_energy: float | None = None  # of those means
    raised: int = 0  # batches in which inference clearly raised it
    last_raised: int | None = None
    streak: int = 0  # batches in a row, up to now, in which it exploded
    relapsed: int = 0  # batches in a row, up to now, with its mean far above the lowest
    mean_losses: list[float] | None = None  # feed-forward and settled, of recent batches whose inference lowers it
    first_loss: float | None = None
    collapsed: int = 0  # batches in a row, up to now, in which inference absorbed a loss that stays high


@dataclass
class Position:
    """How far a run has come. Order, augmentation, noise and the schedule all follow from `batches`."""

    batches: int = 0
    samples: int = 0
    seconds: dict[str, float] = field(default_factory=dict)  # by phase
    log_sizes: dict[str, int] = field(default_factory=dict)  # in bytes, by file name
    health: Health = field(default_factory=Health)
    healthy_batch: int | None = None
    best: dict[str, Any] = field(default_factory=dict)  # its score, value and batch
    stalled: int = 0  # evaluations since the best
    changes: list[dict[str, Any]] = field(default_factory=list)  # made by `pcn-dist resume`

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Position":
        return replace(cls(**record), health=Health(**record.get("health", {})))


@dataclass(frozen=True)
class Checkpoint:
    position: Position
    config: dict[str, Any]
    description: Description
    weights: dict[str, Tensor]
    moments: dict[str, Tensor]
    layout: str | None = None  # of a network that was the caller's own, and so is not in the config


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def numbers(self) -> dict[int, Path]:
        """By batch, oldest first."""
        matches = ((re.fullmatch(r"batch-(\d+)", path.stem), path) for path in self.folder.glob("*.safetensors"))
        return dict(sorted((int(match[1]), path) for match, path in matches if match))

    def newest(self, warn: bool = True) -> Checkpoint | None:
        """The newest that is whole, or None if there are none at all."""
        paths = self.numbers()
        for path in reversed(paths.values()):
            try:
                return _read(path)
            except Damaged as damage:
                if path == paths[min(paths)]:
                    raise InputError(f"{damage} No checkpoint of this run is whole, so it cannot go on.") from damage
                if warn:
                    log.warning(f"{damage} Falling back to the checkpoint before it.")
        return None

    def named(self, name: str) -> Checkpoint:
        """`newest`, `healthy`, `best`, a batch's number, or the name of a file."""
        paths, newest = self.numbers(), self.newest(warn=False)
        known: dict[str, int | None] = {}
        if newest is not None:
            position = newest.position
            # A run from a release that did not track its health offers its oldest checkpoint.
            healthy = min(paths) if position.healthy_batch is None else position.healthy_batch
            known = {"newest": position.batches, "healthy": healthy, "best": position.best.get("batch")}
        digits = re.fullmatch(r"(?:batch-)?(\d+)(?:\.safetensors)?", Path(name).name)
        number = int(digits[1]) if digits else known.get(name.lower())
        if number not in paths:
            kept = [*map(str, paths), *(f"{word} ({batch})" for word, batch in known.items() if batch in paths)]
            hint = " Only a run with checkpoint.best has a best one." if name == "best" else ""
            raise InputError(
                f"{self.folder.parent} has no checkpoint {name}. It has: {', '.join(kept) or 'none'}.{hint}"
            )
        return _read(paths[number])

    def save(self, checkpoint: Checkpoint, keep: int) -> None:
        """The last healthy one and the best are kept besides the newest `keep`."""
        position = checkpoint.position
        record: dict[str, Any] = {
            "position": asdict(position),
            "config": checkpoint.config,
            "data": asdict(checkpoint.description),
        }
        record |= {"network": checkpoint.layout} if checkpoint.layout else {}
        path = self.folder / f"batch-{position.batches:09d}.safetensors"
        write_tensors(path, checkpoint.weights | checkpoint.moments, record)
        with writing(self.folder):
            for number, old in list(self.numbers().items())[:-keep]:
                if number not in (position.batches, position.healthy_batch, position.best.get("batch")):
                    old.unlink()

    def rewind(self, batches: int) -> None:
        """Go on from `batches`. Later checkpoints are damaged ones, which must not count among those kept."""
        with writing(self.folder):
            for number, path in self.numbers().items():
                if number > batches:
                    path.replace(path.with_suffix(".damaged"))
            for path in self.folder.glob(f".*{PARTIAL}"):
                path.unlink()


def _read(path: Path) -> Checkpoint:
    tensors, record = read_tensors(path)
    moments = {name: tensors.pop(name) for name in list(tensors) if name.startswith(_OPTIMIZER)}
    position, description = Position.from_json(record["position"]), Description.from_json(record["data"])
    return Checkpoint(position, record["config"], description, tensors, moments, record.get("network"))
