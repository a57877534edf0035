"""A run's checkpoints: what one holds, how it is found, and which are kept.

The fields of `Position` and `Health` are stored in checkpoints under their own names. They cannot be renamed, and a new
one needs a default.
"""

import logging
import re
import secrets
import shutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from pcn_dist.config.settings import Settings, setting
from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.files import PARTIAL, writing
from pcn_dist.runs.tensor_file import Damaged, open_tensors, write_index, write_tensors

_OPTIMIZER_PREFIX = "optimizer/"  # of the names of the optimizer's tensors
_SHARDS_SUFFIX = ".shards"
_DAMAGED_SUFFIX = ".damaged"

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class CheckpointConfig(Settings):
    """The config's `checkpoint` section: when checkpoints are written, and how many are kept."""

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
    """What the energy has done so far, from which `training.health` tells that a run is going wrong.

    The energy measures a network's prediction errors, and inference lowers it by adjusting the hidden activities. The
    one followed here is each batch's before inference or, under `learning.nudged: loss`, the batch's loss.

    Attributes:
        first_energy: That of the first batch.
        mean_energy: Its running mean over the last ten batches or so.
        lowest_energy: The lowest of those means.
        raised: The number of batches in which inference clearly raised the energy.
        last_raised: The latest such batch.
        streak: Batches in a row, up to now, in which the energy exploded.
        relapsed: Batches in a row, up to now, in which the mean was far above the lowest.
        mean_losses: Running means of the loss before and after inference, over the batches whose inference lowers it.
        first_loss: The first loss before inference to enter those means.
        collapsed: Batches in a row, up to now, in which the loss was high before inference, and inference alone removed
            most of it.
    """

    first_energy: float | None = None
    mean_energy: float | None = None
    lowest_energy: float | None = None
    raised: int = 0
    last_raised: int | None = None
    streak: int = 0
    relapsed: int = 0
    mean_losses: list[float] | None = None
    first_loss: float | None = None
    collapsed: int = 0


@dataclass
class Position:
    """How far a run has come, and the counters that it needs to go on from there.

    Attributes:
        batches: The batches trained on. The data's order, augmentation, noise and the schedule all follow from it.
        samples: The samples in those batches.
        seconds: The time spent in each phase.
        log_sizes: The size in bytes of each log, by file name. A resume cuts the logs back to these.
        health: What the energy has done so far.
        healthy_batch: The batch of the last checkpoint at which the run was healthy.
        best: The `score` that `checkpoint.best` names, its best `value`, and the `batch` of that value. Under
            `train.evaluate_samples`, also how many `samples` it was measured on.
        stalled: Evaluations since the best.
        changes: The settings that `pcn-dist resume` has changed along the way.
    """

    batches: int = 0
    samples: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    log_sizes: dict[str, int] = field(default_factory=dict)
    health: Health = field(default_factory=Health)
    healthy_batch: int | None = None
    best: dict[str, Any] = field(default_factory=dict)
    stalled: int = 0
    changes: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Position":
        """Rebuild a position from what `dataclasses.asdict` made of one."""
        health = Health(**record.get("health", {}))
        return replace(cls(**record), health=health)


@dataclass(frozen=True)
class Checkpoint:
    """All that a run needs to go on from one batch.

    Attributes:
        position: How far the run had come.
        config: The run's config, as nested dicts.
        description: The shape, classes and scaling of the run's data.
        weights: The network's state dict. A stored checkpoint reads each tensor when it is asked for.
        moments: The optimizer's state, under names that begin with `optimizer/`. They are read likewise.
        layout: A text that describes the network, if the caller built it in Python and the config therefore cannot.
        shards: The folder that a stored checkpoint's tensors lie in, if it has format version 2.
    """

    position: Position
    config: dict[str, Any]
    description: Description
    weights: Mapping[str, Tensor]
    moments: Mapping[str, Tensor]
    layout: str | None = None
    shards: Path | None = None


class Checkpoints:
    """A run's folder of checkpoints, each in a file `batch-N.safetensors`.

    One of format version 2 also has a folder `batch-N.TOKEN.shards`. Its file is written last and deleted first, so a
    checkpoint is there wholly or not at all.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def numbers(self) -> dict[int, Path]:
        """Return each checkpoint's file by the number of its batch, oldest first."""
        numbered_paths = []
        for path in self.folder.glob("*.safetensors"):
            match = re.fullmatch(r"batch-(\d+)", path.stem)
            if match:
                numbered_paths.append((int(match[1]), path))
        return dict(sorted(numbered_paths))

    def newest(self, warn: bool = True) -> Checkpoint | None:
        """Return the newest checkpoint that is whole, or None if there are none at all.

        Args:
            warn: Whether to log each damaged checkpoint that is passed over.

        Raises:
            InputError: If there are checkpoints, and all are damaged.
        """
        paths = list(self.numbers().values())
        for path in reversed(paths):
            try:
                return read_checkpoint(path)
            except Damaged as damage:
                if path == paths[0]:
                    raise InputError(f"{damage} No checkpoint of this run is whole, so it cannot go on.") from damage
                if warn:
                    log.warning(f"{damage} Falling back to the checkpoint before it.")
        return None

    def named(self, name: str) -> Checkpoint:
        """Return the checkpoint that `name` means: `newest`, `healthy`, `best`, a batch's number, or a file's name."""
        paths = self.numbers()
        match = re.fullmatch(r"(?:batch-)?(\d+)(?:\.safetensors)?", Path(name).name)
        if match and int(match[1]) in paths:
            return read_checkpoint(paths[int(match[1])])
        aliases = self._aliases(paths)
        number = aliases.get(name.lower())
        if number in paths:
            return read_checkpoint(paths[number])

        choices = [str(batch) for batch in paths]
        choices += [f"{alias} ({batch})" for alias, batch in aliases.items() if batch in paths]
        message = f"{self.folder.parent} has no checkpoint {name}. It has: {', '.join(choices) or 'none'}."
        if name.lower() == "best":
            message += " Only a run with checkpoint.best has a best one."
        raise InputError(message)

    def save(self, checkpoint: Checkpoint, keep: int) -> None:
        """Write a checkpoint. Then delete all but the newest `keep`, the last healthy one and the best."""
        path = self._path_of(checkpoint.position.batches)
        write_tensors(path, {**checkpoint.weights, **checkpoint.moments}, _record_of(checkpoint))
        self._prune(checkpoint.position, keep)

    def new_shards_folder(self, batch: int) -> Path:
        """Return a path for a checkpoint's shards. It is new, since that batch may have a checkpoint already."""
        return self._path_of(batch).with_suffix(f".{secrets.token_hex(4)}{_SHARDS_SUFFIX}")

    def save_sharded(self, checkpoint: Checkpoint, shards: Path, checksums: Mapping[str, str], keep: int) -> None:
        """Make a checkpoint of the shards that all ranks have written, and then delete old ones as `save` does."""
        write_index(self._path_of(checkpoint.position.batches), shards, checksums, _record_of(checkpoint))
        self._prune(checkpoint.position, keep, shards)

    def shards_of(self, path: Path) -> list[Path]:
        """Return the folders of shards that belong to the batch of a checkpoint's file."""
        return list(self.folder.glob(f"{path.stem}.*{_SHARDS_SUFFIX}"))

    def rewind(self, batches: int) -> None:
        """Remove half-written files and set later checkpoints aside, for a run that goes on from batch `batches`.

        Any later checkpoint is a damaged one. It is renamed, so that it does not count among those kept.
        """
        with writing(self.folder):
            for number, path in self.numbers().items():
                if number > batches:
                    path.replace(path.with_suffix(_DAMAGED_SUFFIX))
            for path in self.folder.glob(f".*{PARTIAL}"):
                path.unlink()
            self._remove_unused_shards(batches)

    def _path_of(self, batch: int) -> Path:
        return self.folder / f"batch-{batch:09d}.safetensors"

    def _prune(self, position: Position, keep: int, new_shards: Path | None = None) -> None:
        """Delete what the checkpoint at `position`, which has just been written, makes needless."""
        protected = (position.batches, position.healthy_batch, position.best.get("batch"))
        with writing(self.folder):
            older = list(self.numbers().items())[:-keep]
            for number, old_path in older:
                if number not in protected:
                    old_path.unlink()
            for shards in self.shards_of(self._path_of(position.batches)):
                if shards != new_shards:
                    shutil.rmtree(shards, ignore_errors=True)
            self._remove_unused_shards(position.batches)

    def _remove_unused_shards(self, batches: int) -> None:
        """Remove the shards of no checkpoint. A damaged one keeps its own until the run has made up for it."""
        for shards in self.folder.glob(f"batch-*{_SHARDS_SUFFIX}"):
            stem = self.folder / shards.name.partition(".")[0]
            is_ahead = stem.name > self._path_of(batches).stem
            suffixes = (".safetensors", _DAMAGED_SUFFIX) if is_ahead else (".safetensors",)
            if not any(stem.with_suffix(suffix).exists() for suffix in suffixes):
                shutil.rmtree(shards, ignore_errors=True)  # NFS keeps a folder while someone reads a file in it

    def _aliases(self, paths: dict[int, Path]) -> dict[str, int | None]:
        """Return the batches that `newest`, `healthy` and `best` stand for."""
        newest = self.newest(warn=False)
        if newest is None:
            return {}
        position = newest.position
        healthy = position.healthy_batch
        if healthy is None:  # a run from a release that did not track its health offers its oldest checkpoint
            healthy = min(paths)
        return {"newest": position.batches, "healthy": healthy, "best": position.best.get("batch")}


def _record_of(checkpoint: Checkpoint) -> dict[str, Any]:
    """Return all of a checkpoint but its tensors, as JSON can hold it."""
    record: dict[str, Any] = {
        "position": asdict(checkpoint.position),
        "config": checkpoint.config,
        "data": asdict(checkpoint.description),
    }
    if checkpoint.layout:
        record["network"] = checkpoint.layout
    return record


def read_checkpoint(path: Path) -> Checkpoint:
    """Open a checkpoint's file, or raise `Damaged` if it is not as it was written."""
    tensors, record, shards = open_tensors(path)
    return Checkpoint(
        position=Position.from_json(record["position"]),
        config=record["config"],
        description=Description.from_json(record["data"]),
        weights=tensors.only(lambda name: not name.startswith(_OPTIMIZER_PREFIX)),
        moments=tensors.only(lambda name: name.startswith(_OPTIMIZER_PREFIX)),
        layout=record.get("network"),
        shards=shards,
    )
