"""Checks a source's data, decides its shape, scale, targets and splits, and has it written to the cache.

`white` is the scale: the source's value that stands for 1, such as 255 for pixels in bytes. None leaves the values as
they are. A stream is a torch data set whose training inputs are read afresh in each epoch, and so are not cached.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pcn_dist.data import inputs, scale
from pcn_dist.data.description import READING, Description
from pcn_dist.data.formats import images
from pcn_dist.data.formats.image_files import ImageFiles
from pcn_dist.data.formats.image_sets import decode_files
from pcn_dist.data.image_lists import write_image_lists
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.source_data import Reading, Samples, SourceData, SourceSplit
from pcn_dist.data.split_files import stream_sample, write_splits, write_streamed_splits
from pcn_dist.data.splits import assign_rows
from pcn_dist.data.targets import read_targets
from pcn_dist.errors import InputError


def convert(data: SourceData, reading: Reading, folder: Path, run: Description | None) -> Description:
    """Write a source's data into `folder` as the arrays that training maps into memory, and describe it.

    Args:
        data: What a reader made of the source.
        reading: The config, and where notes and warnings go.
        folder: The cache entry that is being built.
        run: The description of a trained run's data, if this is other data for that run. The kind of targets and
            the scale then follow it.
    """
    config = reading.config
    inspected = _inputs_to_inspect(data, reading)
    stats = {name: scale.survey(inspected[name], split.origin) for name, split in data.splits.items()}
    target_kind = run.targets if run and config.targets == "auto" else config.targets
    targets = read_targets(data, reading, target_kind)
    selections = assign_rows(data, targets, reading)
    train_reader = training_reader(data, reading)

    train = data.splits["train"]
    train_stats = stats["train"]
    is_scale_guessed = config.scale is None and not data.white
    white = _training_white(data, reading, train_stats, is_image=len(train_reader.shape) == 3)
    if is_scale_guessed and not run:
        scale.warn_if_dim(train_stats, white, reading.warn)
    if train_stats.are_all_alike:
        reading.warn(f"The training inputs are constant: every sample of {train.origin} is the same.")

    description = Description(
        shape=train_reader.shape,
        sequences=config.sequences,
        classes=targets.names,
        white=white,
        targets=targets.kind,
        range=(train_stats.low, train_stats.high),
        has_fractions=not train_stats.is_whole,
        is_rounded_to_bytes=white is not None and white == data.white,
        from_image_files=data.from_image_files,
        is_deep=data.from_image_files and train.inputs.dtype != np.uint8,
        transform=data.transform,
        hides_preparation=data.hides_preparation,
        columns=tuple(data.columns),
        table=data.table,
        reading=READING,
    )

    # Each of the source's splits that is used gets a reader, which converts its inputs as they are written.
    readers = {}
    trained_on = run or description
    for name in dict.fromkeys(selection.source_split for selection in selections.values()):
        split = data.splits[name]
        check_shape(split, train_reader)
        split_white = white
        if name != "train" or run:  # these inputs had no say in the scale
            samples = inspected[name]
            if is_scale_guessed:
                split_white = scale.white_of_split(samples, trained_on, split.origin, reading.warn)
            whites = np.full(samples.shape[0], split_white or 1, np.float32)
            scale.check_range(samples, whites, trained_on, split.origin, is_scale_guessed, reading.warn)
        bytes_lose_nothing = scale.fits_bytes(stats[name], split_white) and not data.is_streamed
        as_bytes = description.is_rounded_to_bytes or bytes_lose_nothing
        if isinstance(split.inputs, ImageFiles):  # only a sample of them was inspected
            as_bytes = split.inputs.dtype == np.uint8 and split_white == 255
        readers[name] = replace(train_reader, samples=split.inputs, white=split_white, as_bytes=as_bytes)

    if isinstance(train.inputs, ImageFiles):
        return write_image_lists(description, readers, targets, selections, folder, reading.scratch)
    if data.is_streamed:
        return write_streamed_splits(description, readers, targets, selections, folder)
    return write_splits(description, readers, targets, selections, folder)


def training_reader(data: SourceData, reading: Reading) -> Inputs:
    """Return a reader of the training inputs, with their layout and shape decided, but not yet their scale."""
    config = reading.config
    train = data.splits["train"]
    if config.sequences and data.is_still:
        raise InputError(f"{train.origin} holds single images, not sequences. Try data.source=moving-digits.")
    source_shape = inputs.frame_shape(train.inputs, sequences=config.sequences)
    layout = inputs.choose_layout(source_shape, data.layout or config.layout, train.origin)
    shape = inputs.channels_first_shape(source_shape, layout)
    if len(shape) == 3:
        size = config.size or shape[1:]
        images.check_size(size, train.origin)
        if not config.crop:  # or else images are cached at their own size, and cropped as they are read
            shape = (shape[0], *size)
    elif config.size:
        raise InputError(f"data.image_size needs images, but {train.origin} holds plain vectors.")
    return Inputs(train.inputs, config.sequences, layout, shape, white=None, as_bytes=False)


def check_shape(split: SourceSplit, train: Inputs) -> None:
    """Refuse a split whose samples are not shaped like the training data's. Sequences may differ in length."""
    shape = split.inputs.shape
    if train.sequences and (len(shape) < 3 or shape[1] < 2):
        raise InputError(f"{split.origin} must be [samples, time, ...], with two or more frames.")
    if inputs.frame_shape(split.inputs, sequences=train.sequences) != train.source_shape:
        raise InputError(
            f"{split.origin} has samples of shape {list(shape[1:])}, but the training data's "
            f"have {list(train.samples.shape[1:])}."
        )


def _inputs_to_inspect(data: SourceData, reading: Reading) -> dict[str, Samples]:
    """Return each split's inputs. Of a stream or a list of files, which are not decoded whole, they are a sample."""
    inspected = {}
    for name, split in data.splits.items():
        inspected[name] = split.inputs
        if isinstance(split.inputs, ImageFiles):
            rows = stream_sample(split.inputs.shape[0])
            inspected[name] = decode_files(split.inputs, f"Sampling {name}", reading, rows)
    if data.is_streamed:
        train = inspected["train"]
        inspected["train"] = train[stream_sample(train.shape[0])]
    return inspected


def _training_white(data: SourceData, reading: Reading, stats: scale.ValueStats, *, is_image: bool) -> float | None:
    """Return the training split's scale: `data.scale`, or else what the source knows, or else a guess."""
    configured = reading.config.scale
    if configured == "none":
        return None
    if configured is not None:
        return configured
    if data.white:
        return data.white
    is_bytes = data.splits["train"].inputs.dtype == np.uint8
    return scale.guess_white(stats, is_image=is_image, is_bytes=is_bytes)
