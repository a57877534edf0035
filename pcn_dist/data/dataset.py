"""Opens a cache entry as the training, validation and test splits that a run reads its batches from.

A cache entry is a folder of decoded arrays. A stream is a torch data set that takes the place of the cached training
inputs, and is read afresh in each epoch so that its random transforms work.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data import inputs, text
from pcn_dist.data.cache import read_description
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.data.formats.python_objects import Items, splits_of
from pcn_dist.data.randomness import Purpose, generator, shuffled
from pcn_dist.data.source_data import some_of
from pcn_dist.data.sources import find_source
from pcn_dist.data.streaming import Stream
from pcn_dist.data.targets import UNLABELLED
from pcn_dist.errors import InputError

_TARGET_NOUNS = {"classes": "classes", "values": "real-valued", "multi_label": "labels, any number a sample"}
_TARGETS_NAMED_IN_SUMMARY = 5


@dataclass(frozen=True)
class Split:
    """The inputs and labels of one split, as memory-mapped arrays.

    Several splits can share the same arrays, as when validation samples are carved from the training data. Each is
    then the stretch `part` of one fixed shuffle of the arrays' rows.
    """

    inputs: np.ndarray | Stream
    labels: np.ndarray
    part: range | None = None  # None: all rows, in order

    def __len__(self) -> int:
        if self.part is None:
            return len(self.labels)
        return len(self.part)

    def rows(self, positions: np.ndarray) -> np.ndarray:
        """Return the arrays' rows that hold the samples at these positions in the split."""
        if self.part is None:
            return positions
        # Not the run's seed, so that runs with different seeds validate on the same samples.
        return shuffled(positions + self.part.start, len(self.labels), generator(0, Purpose.VALIDATION))

    def sample(self, count: int) -> "Split":
        """Return a split of up to `count` of the samples, drawn at random but the same each time."""
        part = self.part or range(len(self))
        return replace(self, part=part[:count])


@dataclass(frozen=True)
class Dataset:
    """A run's data: its splits, and the record of how it was read."""

    description: Description
    train: Split
    test: Split
    validation: Split | None


def open_dataset(folder: Path, config: DataConfig, run: Description | None = None) -> Dataset:
    """Open the cache entry that `cache.prepare` returned.

    Args:
        folder: The entry.
        config: The `data` section.
        run: The description of the data that the run began with, if it has begun.
    """
    description = read_description(folder)
    if run is not None and run.fingerprint == description.fingerprint:
        # The data is the same, so keep the run's record: a stream's statistics need not come out the same twice.
        description = run
    _check_config_suits(description, config)

    if description.targets == "tokens":
        train_windows, test_windows = text.windows(folder, context=description.shape[0])
        train = Split(train_windows.inputs, train_windows.labels)
        test = Split(test_windows.inputs, test_windows.labels)
    else:
        train = _open_split(folder, "train")
        test = _open_split(folder, "test")

    validation = None
    if config.validation:
        train, validation = _carve_validation(train, config.validation)
    elif (folder / "validation-inputs.npy").exists():
        validation = _open_split(folder, "validation")
    return Dataset(description, train, test, validation)


def with_stream(dataset: Dataset, folder: Path, config: DataConfig, given: Any, workers: int) -> Dataset:
    """Return `dataset` with training inputs that are drawn afresh from the source's torch data set.

    The cache holds only a sample of a stream's training inputs, so every rank needs the data set itself.

    Args:
        dataset: What `open_dataset` returned.
        folder: Its cache entry.
        config: The `data` section.
        given: A Python caller's own data, which takes the place of `data.source`.
        workers: The number of processes that read the stream for this rank.
    """
    source = find_source(config, given)
    assert source.objects is not None  # only Python objects are streamed
    source_splits = splits_of(source.objects(), config.source)[0]
    items = Items(source_splits["train"], config.source, config.target_column)

    no_samples = np.empty((0, *items.shape[1:]), items.dtype)  # the reader needs only their shape
    source_shape = inputs.frame_shape(no_samples, sequences=config.sequences)
    layout = inputs.choose_layout(source_shape, config.layout, config.source)
    description = dataset.description
    reader = inputs.Inputs(no_samples, config.sequences, layout, description.shape, description.white, as_bytes=False)
    stream = Stream(items, np.load(folder / "train-rows.npy", mmap_mode="r"), reader, workers)

    validation = dataset.validation
    if validation is not None and validation.part is not None:  # it was carved from the training data
        validation = replace(validation, inputs=stream)
    return replace(dataset, train=replace(dataset.train, inputs=stream), validation=validation)


def summary_of(dataset: Dataset) -> str:
    """Return the sentences with which a run says what it read: the counts, shape, range, scale and targets."""
    description = dataset.description
    splits = {"training": dataset.train, "validation": dataset.validation, "test": dataset.test}
    counts = ", ".join(f"{len(split):,} {name}" for name, split in splits.items() if split is not None)
    if description.targets == "tokens":
        return f"Read {counts} windows of {description.shape[0]:,} tokens, of {len(description.classes):,} kinds."

    low, high = description.usual_range
    scale = f"{description.white:g}" if description.white else "none"
    return (
        f"Read {counts} samples of shape {list(description.shape)}, with the range {low:.4g} to {high:.4g} and the "
        f"scale {scale}. Targets: {_summary_of_targets(description)}."
    )


def _summary_of_targets(description: Description) -> str:
    names = description.classes
    if names == (UNLABELLED,):
        return "none"
    return f"{len(names):,} {_TARGET_NOUNS[description.targets]} ({some_of(names, _TARGETS_NAMED_IN_SUMMARY)})"


def _check_config_suits(description: Description, config: DataConfig) -> None:
    """Refuse the keys that make no sense for this data."""
    if config.stream and not description.is_streamed:
        raise InputError("data.stream needs a torch data set, from a module:function or from Python.")
    if (config.flip or config.shift) and not description.is_image:
        raise InputError(f"data.flip and data.shift need images, but {config.source} holds plain vectors.")
    if config.shift and config.shift >= min(description.shape[-2:]):
        raise InputError(
            f"data.shift {config.shift} would move images of shape {list(description.shape)} out of sight."
        )
    if description.targets == "tokens" and config.normalize:
        raise InputError("data.normalize makes no sense for text.")


def _open_split(folder: Path, name: str) -> Split:
    mapped_inputs = np.load(folder / f"{name}-inputs.npy", mmap_mode="r")
    mapped_labels = np.load(folder / f"{name}-labels.npy", mmap_mode="r")
    return Split(np.asarray(mapped_inputs), np.asarray(mapped_labels))  # plain views index faster than np.memmap


def _carve_validation(train: Split, share_or_count: float) -> tuple[Split, Split]:
    """Divide the training samples into those that still train and those that validate."""
    count = share_or_count
    if share_or_count < 1:
        count = share_or_count * len(train)
    held_out = max(round(count), 1)
    if held_out >= len(train):
        raise InputError(f"data.validation holds out {held_out} of only {len(train)} training samples.")
    return replace(train, part=range(held_out, len(train))), replace(train, part=range(held_out))
