"""Cached data, opened for training."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data import inputs, text
from pcn_dist.data.cache import read_index
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.data.formats.python_objects import Items, splits_of
from pcn_dist.data.randomness import Purpose, generator, shuffled
from pcn_dist.data.source_data import some_of
from pcn_dist.data.sources import find_source
from pcn_dist.data.streaming import Stream
from pcn_dist.data.targets import UNLABELLED
from pcn_dist.errors import InputError


@dataclass(frozen=True)
class Split:
    """Memory-mapped arrays. A carved split is the stretch `part` of one fixed shuffle of their rows."""

    inputs: np.ndarray | Stream
    labels: np.ndarray
    part: range | None = None

    def __len__(self) -> int:
        return len(self.labels if self.part is None else self.part)

    def rows(self, positions: np.ndarray) -> np.ndarray:
        if self.part is None:
            return positions
        # Not the run's seed, so that runs with different seeds validate on the same samples.
        return shuffled(positions + self.part.start, len(self.labels), generator(0, Purpose.VALIDATION))

    def sample(self, count: int) -> "Split":
        """Up to `count` of the samples, drawn at random."""
        return replace(self, part=(self.part or range(len(self)))[:count])


@dataclass(frozen=True)
class Dataset:
    description: Description
    train: Split
    test: Split
    validation: Split | None


def open_dataset(folder: Path, config: DataConfig, run: Description | None = None) -> Dataset:
    description = Description.from_json(read_index(folder)["description"])
    if run is not None and run.fingerprint == description.fingerprint:
        description = run  # the statistics of a stream need not come out the same twice
    if config.stream and not description.is_streamed:
        raise InputError("data.stream needs a torch data set, from a module:function or from Python.")
    if (config.flip or config.shift) and not description.is_image:
        raise InputError(f"data.flip and data.shift need images, but {config.source} holds plain vectors.")
    if config.shift >= min(description.shape[-2:]) and config.shift:
        raise InputError(
            f"data.shift {config.shift} would move images of shape {list(description.shape)} out of sight."
        )
    if description.targets == "tokens" and config.normalize:
        raise InputError("data.normalize makes no sense for text.")
    train, test = (
        (Split(*windows) for windows in text.windows(folder, description.shape[0]))
        if description.targets == "tokens"
        else (_open_split(folder, name) for name in ("train", "test"))
    )
    validation = _open_split(folder, "validation") if (folder / "validation-inputs.npy").exists() else None
    if config.validation:
        held = max(round(config.validation * (len(train) if config.validation < 1 else 1)), 1)
        if held >= len(train):
            raise InputError(f"data.validation holds out {held} of only {len(train)} training samples.")
        train, validation = replace(train, part=range(held, len(train))), replace(train, part=range(held))
    return Dataset(description, train, test, validation)


def with_stream(dataset: Dataset, folder: Path, config: DataConfig, given: Any, workers: int) -> Dataset:
    """Every rank needs the data set itself."""
    objects, description = find_source(config, given).objects, dataset.description
    assert objects is not None
    items = Items(splits_of(objects(), config.source)[0]["train"], config.source, config.target_column)
    own_shape = items.shape[1 + config.sequences :]
    layout = config.layout if config.layout and len(own_shape) == 3 else inputs.guess_layout(own_shape, config.source)
    form = np.empty((0, *items.shape[1:]), items.dtype)
    reader = inputs.Inputs(form, config.sequences, layout, description.shape, description.white, as_bytes=False)
    stream = Stream(items, np.load(folder / "train-rows.npy", mmap_mode="r"), reader, workers)
    is_carved = dataset.validation is not None and dataset.validation.part is not None
    validation = replace(dataset.validation, inputs=stream) if dataset.validation and is_carved else dataset.validation
    return replace(dataset, train=replace(dataset.train, inputs=stream), validation=validation)


def summary_of(dataset: Dataset) -> str:
    """What was read, and how."""
    data, (low, high) = dataset.description, dataset.description.usual_range
    counts = {"training": dataset.train, "validation": dataset.validation, "test": dataset.test}
    listed = ", ".join(f"{len(split):,} {name}" for name, split in counts.items() if split is not None)
    if data.targets == "tokens":
        return f"Read {listed} windows of {data.shape[0]:,} tokens, of {len(data.classes):,} kinds."
    kinds = {"classes": "classes", "values": "real-valued", "multi_label": "labels, any number a sample"}
    targets = f"{len(data.classes):,} {kinds[data.targets]} ({some_of(data.classes, 5)})"
    scale = f"{data.white:g}" if data.white else "none"
    return (
        f"Read {listed} samples of shape {list(data.shape)}, with the range {low:.4g} to {high:.4g} and the scale "
        f"{scale}. Targets: {'none' if data.classes == (UNLABELLED,) else targets}."
    )


def _open_split(folder: Path, name: str) -> Split:
    values, labels = (np.load(folder / f"{name}-{role}.npy", mmap_mode="r") for role in ("inputs", "labels"))
    return Split(np.asarray(values), np.asarray(labels))  # plain views index faster than np.memmap
