"""Opens a cache entry as the training, validation and test splits that a run reads its batches from.

A cache entry is a folder of decoded arrays. A stream takes the place of an array of inputs, and makes them anew for
each batch: it reads a torch data set so that its random transforms work, or it crops images.
"""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data import inputs, text
from pcn_dist.data.cache import read_description
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora.conversations import PaddedRows
from pcn_dist.data.crops import Crops
from pcn_dist.data.description import Description
from pcn_dist.data.formats.python_objects import Items, splits_of
from pcn_dist.data.image_lists import ImageList
from pcn_dist.data.randomness import Purpose, generator, shuffled
from pcn_dist.data.source_data import some_of
from pcn_dist.data.sources import find_source
from pcn_dist.data.streaming import CropStream, DataSetStream, Stream
from pcn_dist.data.targets import UNLABELLED
from pcn_dist.errors import InputError

_TARGET_NOUNS = {"classes": "classes", "values": "real-valued", "multi_label": "labels, any number a sample"}
_TARGETS_NAMED_IN_SUMMARY = 5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    """The inputs and labels of one split, as memory-mapped arrays.

    Several splits can share the same arrays, as when validation samples are carved from the training data. Each is
    then the stretch `part` of one fixed shuffle of the arrays' rows.
    """

    inputs: np.ndarray | Stream | PaddedRows
    labels: np.ndarray | PaddedRows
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


def open_dataset(
    folder: Path, config: DataConfig, run: Description | None = None, *, scores_unseen_text: bool = False
) -> Dataset:
    """Open the cache entry that `cache.prepare` returned.

    Args:
        folder: The entry.
        config: The `data` section.
        run: The description of the data that the run began with, if it has begun.
        scores_unseen_text: Whether a text other than the run's own is only to be scored. None of it is then set
            aside for training, unless it has a test split of its own.
    """
    cached = read_description(folder)
    if config.stream and not cached.is_streamed:
        raise InputError("data.stream needs a torch data set, from a module:function or from Python.")
    description = cached
    if run is not None and run.fingerprint == description.fingerprint:
        # The data is the same, so keep the run's record: a stream's statistics need not come out the same twice.
        description = run
    if config.crop:
        description = _as_cropped(description, cached, config)
    description = with_stated_statistics(description, config)
    _check_config_suits(description, config)
    crops = Crops(config, description.shape) if config.crop else None

    if not description.token_names:
        stored = [name for name in ("train", "validation", "test") if (folder / f"{name}-labels.npy").exists()]
        splits = {name: _open_split(folder, name, crops) for name in stored}
    elif scores_unseen_text and run is not None and run.fingerprint != description.fingerprint:
        unseen = text.open_unseen(folder, description, config)
        nothing = Split(unseen.inputs[:0], unseen.labels[:0])
        return Dataset(description, train=nothing, test=Split(unseen.inputs, unseen.labels), validation=None)
    else:
        text_splits = text.open_splits(folder, description, config)
        splits = {name: Split(samples.inputs, samples.labels) for name, samples in text_splits.items()}

    if config.validation:
        if "validation" in splits:
            log.warning(
                "The data's own validation split is not used, since data.validation takes one from the training "
                "samples. Set data.validation=0 to use it."
            )
        splits["train"], splits["validation"] = _carve_validation(splits["train"], config.validation)
    return Dataset(description, splits["train"], splits["test"], splits.get("validation"))


def with_stated_statistics(description: Description, config: DataConfig) -> Description:
    """Return `description` with `data.mean` and `data.std` in place of the data's own, if they are set."""
    if not config.mean:
        return description
    if description.token_names:
        raise InputError("data.mean and data.std make no sense for text.")
    channels = description.shape[0]
    if len(config.mean) not in (1, channels):
        noun = "channels" if description.is_image else "features"
        message = f"data.mean and data.std have {len(config.mean)} values, but the data's {noun} number {channels}."
        if description.is_image and (channels, len(config.mean)) == (1, 3):
            message += " With data.crop=centre, grey images become RGB."
        raise InputError(message)
    low, high = description.usual_range
    if description.is_image and description.white is None and low < 0:
        log.warning(
            f"The images run from {low:.3g} to {high:.3g}, so they seem to be standardised already. "
            "data.mean and data.std standardise them again."
        )
    repeats = channels // len(config.mean)
    return replace(description, mean=config.mean * repeats, deviation=config.std * repeats)


def with_stream(dataset: Dataset, folder: Path, config: DataConfig, given: Any, workers: int) -> Dataset:
    """Return `dataset` with its streams ready for training: joined to their source, and with worker processes.

    The cache holds only a sample of a streamed torch data set's training inputs, so every rank needs the data set.

    Args:
        dataset: What `open_dataset` returned.
        folder: Its cache entry.
        config: The `data` section.
        given: A Python caller's own data, which takes the place of `data.source`.
        workers: The number of processes that read a stream for this rank.
    """
    train_inputs = dataset.train.inputs
    if (folder / "train-rows.npy").exists():
        data_set = _data_set_stream(dataset.description, folder, config, given)
        train_inputs = replace(train_inputs, images=data_set) if isinstance(train_inputs, CropStream) else data_set

    def make_ready(split: Split) -> Split:
        is_training_data = split.inputs is dataset.train.inputs  # so is a validation split that was carved from it
        split_inputs = train_inputs if is_training_data else split.inputs
        if isinstance(split_inputs, Stream):
            split_inputs = replace(split_inputs, workers=workers)
        return replace(split, inputs=split_inputs)

    validation = None if dataset.validation is None else make_ready(dataset.validation)
    return Dataset(dataset.description, make_ready(dataset.train), make_ready(dataset.test), validation)


def summary_of(dataset: Dataset) -> str:
    """Return the sentences with which a run says what it read: the counts, shape, range, scale and targets."""
    description = dataset.description
    splits = {"training": dataset.train, "validation": dataset.validation, "test": dataset.test}
    counts = ", ".join(f"{len(split):,} {name}" for name, split in splits.items() if split)
    if description.chat:
        return f"Read {counts} conversations of up to {description.shape[0]:,} tokens."
    if description.targets == "tokens":
        return f"Read {counts} windows of {description.shape[0]:,} tokens, of {len(description.classes):,} kinds."
    if description.token_names:
        noun = "pairs of sentences" if description.is_pair else "sentences"
        return (
            f"Read {counts} {noun} of up to {description.shape[0]:,} tokens, of {len(description.token_names):,} "
            f"kinds. Targets: {_summary_of_targets(description)}."
        )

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
    if (config.flip or config.shift) and not description.is_image:
        raise InputError(f"data.flip and data.shift need images, but {config.source} holds plain vectors.")
    if config.shift and config.shift >= min(description.shape[-2:]):
        raise InputError(
            f"data.shift {config.shift} would move images of shape {list(description.shape)} out of sight."
        )
    if description.token_names and config.normalize:
        raise InputError("data.normalize makes no sense for text.")


def _as_cropped(description: Description, cached: Description, config: DataConfig) -> Description:
    """Return `description` with the shape of the crops that are taken from the `cached` images."""
    if not cached.is_image:
        raise InputError(f"data.crop needs images, but {config.source} holds none.")
    channels = cached.shape[0]
    if channels == 1 and len(config.mean) == 3:  # a model of colour images
        channels = 3
    size = config.size or cached.shape[1:]
    return replace(description, shape=(channels, *size), uncropped_shape=cached.shape, is_streamed=True)


def _open_split(folder: Path, name: str, crops: Crops | None) -> Split:
    # Plain views index faster than np.memmap.
    labels = np.asarray(np.load(folder / f"{name}-labels.npy", mmap_mode="r"))
    if crops and ImageList.exists(folder, name):
        return Split(CropStream(images=ImageList(folder, name), crops=crops), labels)
    cached_inputs = np.asarray(np.load(folder / f"{name}-inputs.npy", mmap_mode="r"))
    if crops:
        return Split(CropStream(images=cached_inputs, crops=crops), labels)
    return Split(cached_inputs, labels)


def _data_set_stream(description: Description, folder: Path, config: DataConfig, given: Any) -> DataSetStream:
    """Return the stream of the source's torch data set for training."""
    source = find_source(config, given)
    assert source.objects is not None  # only Python objects are streamed
    source_splits = splits_of(source.objects(), config.source)[0]
    items = Items(source_splits["train"], config.source, config.target_column)

    no_samples = np.empty((0, *items.shape[1:]), items.dtype)  # the reader needs only their shape
    source_shape = inputs.frame_shape(no_samples, sequences=config.sequences)
    layout = inputs.choose_layout(source_shape, config.layout, config.source)
    shape = description.uncropped_shape or description.shape
    reader = inputs.Inputs(no_samples, config.sequences, layout, shape, description.white, as_bytes=False)
    return DataSetStream(items=items, rows=np.load(folder / "train-rows.npy", mmap_mode="r"), reader=reader)


def _carve_validation(train: Split, share_or_count: float) -> tuple[Split, Split]:
    """Divide the training samples into those that still train and those that validate."""
    count = share_or_count
    if share_or_count < 1:
        count = share_or_count * len(train)
    held_out = max(round(count), 1)
    if held_out >= len(train):
        raise InputError(f"data.validation holds out {held_out} of only {len(train)} training samples.")
    return replace(train, part=range(held_out, len(train))), replace(train, part=range(held_out))
