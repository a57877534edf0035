"""Cached data, opened for training."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pcn_dist.config.settings import refuse
from pcn_dist.data.cache import INDEX
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.data.randomness import Purpose, generator, shuffled


@dataclass(frozen=True)
class Split:
    """Memory-mapped arrays. A carved split is the stretch `part` of one fixed shuffle of their rows."""

    inputs: np.ndarray
    labels: np.ndarray
    part: range | None = None

    def __len__(self) -> int:
        return len(self.inputs if self.part is None else self.part)

    def rows(self, positions: np.ndarray) -> np.ndarray:
        if self.part is None:
            return positions
        # Not the run's seed, so that runs with different seeds validate on the same samples.
        return shuffled(positions + self.part.start, len(self.inputs), generator(0, Purpose.VALIDATION))

    def sample(self, count: int) -> "Split":
        """Up to `count` of the samples, drawn at random."""
        return replace(self, part=(self.part or range(len(self)))[:count])


@dataclass(frozen=True)
class Dataset:
    description: Description
    train: Split
    test: Split
    validation: Split | None


def open_dataset(folder: Path, config: DataConfig) -> Dataset:
    description = Description.from_json(json.loads((folder / INDEX).read_text())["description"])
    refuse(
        (config.flip or config.shift) and not description.is_image,
        f"data.flip and data.shift need images, but {config.source} holds plain vectors.",
    )
    refuse(
        config.shift >= min(description.shape[-2:]) and config.shift,
        f"data.shift {config.shift} would move images of shape {list(description.shape)} out of sight.",
    )
    train = _open_split(folder, "train")
    validation = _open_split(folder, "validation") if (folder / "validation-inputs.npy").exists() else None
    if config.validation:
        held = max(round(config.validation * (len(train) if config.validation < 1 else 1)), 1)
        refuse(held >= len(train), f"data.validation holds out {held} of only {len(train)} training samples.")
        train, validation = replace(train, part=range(held, len(train))), replace(train, part=range(held))
    return Dataset(description, train, _open_split(folder, "test"), validation)


def _open_split(folder: Path, name: str) -> Split:
    inputs, labels = (np.load(folder / f"{name}-{role}.npy", mmap_mode="r") for role in ("inputs", "labels"))
    return Split(np.asarray(inputs), np.asarray(labels))  # plain views index faster than np.memmap
