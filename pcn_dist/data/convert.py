"""Checks a source's data, and writes it as the plain arrays that training maps into memory."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcn_dist.data import inputs, scale
from pcn_dist.data.description import READING, Description
from pcn_dist.data.formats import images
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit, chunks
from pcn_dist.data.splits import Rows, assign_rows
from pcn_dist.data.targets import Targets, read_targets
from pcn_dist.errors import InputError
from pcn_dist.files import durable

_STREAM_SAMPLES = 1000


def convert(data: SourceData, reading: Reading, folder: Path, run: Description | None) -> Description:
    """Write `<split>-inputs.npy` and `<split>-labels.npy`. Other data for a trained `run` is read on its terms."""
    config, train = reading.config, data.splits["train"]
    seen = {name: split.inputs for name, split in data.splits.items()}
    if data.is_streamed:
        seen["train"] = train.inputs[_some_rows(train.inputs.shape[0])]
    surveys = {name: scale.survey(seen[name], split.origin) for name, split in data.splits.items()}
    targets = read_targets(data, reading, run.targets if run and config.targets == "auto" else config.targets)
    rows, found = assign_rows(data, targets, reading), surveys["train"]
    reader = training_reader(data, reading)
    white = data.white or scale.guess_white(found, len(reader.shape) == 3, train.inputs.dtype == np.uint8)
    if config.scale is not None:
        white = None if config.scale == "none" else config.scale
    elif not data.white and not run and (doubt := scale.doubt_of(found, white)):
        reading.warn(doubt)
    if found.are_all_alike:
        reading.warn(f"The training inputs are constant: every sample of {train.origin} is the same.")
    description = Description(
        shape=reader.shape,
        sequences=config.sequences,
        classes=targets.names,
        white=white,
        targets=targets.kind,
        range=(found.low, found.high),
        has_fractions=not found.is_whole,
        is_rounded_to_bytes=white is not None and white == data.white,
        from_image_files=data.from_image_files,
        is_deep=data.from_image_files and train.inputs.dtype != np.uint8,
        columns=tuple(data.columns),
        table=data.table,
        reading=READING,
    )
    readers = {}
    for name in {origin for origin, _ in rows.values()}:
        split, own = data.splits[name], white
        check_shape(split, reader)
        if name != "train" or run:
            is_guess = config.scale is None and not data.white
            own = scale.white_of_split(seen[name], run or description, split.origin, reading.warn) if is_guess else own
            whites = np.full(seen[name].shape[0], own or 1, np.float32)
            scale.check_range(seen[name], whites, run or description, split.origin, is_guess, reading.warn)
        as_bytes = description.is_rounded_to_bytes or (scale.fits_bytes(surveys[name], own) and not data.is_streamed)
        readers[name] = replace(reader, samples=split.inputs, white=own, as_bytes=as_bytes)
    if data.is_streamed:
        return _write_streamed(description, readers, targets, rows, folder)
    return write(description, readers, targets, rows, folder)


def training_reader(data: SourceData, reading: Reading) -> Inputs:
    """With the shape decided, but not yet the scale."""
    split, config = data.splits["train"], reading.config
    own_shape = split.inputs.shape[1 + config.sequences :]
    if config.sequences and data.is_still:
        raise InputError(f"{split.origin} holds single images, not sequences. Try data.source=moving-digits.")
    known = data.layout or config.layout
    layout = known if known and len(own_shape) == 3 else inputs.guess_layout(own_shape, split.origin)
    shape = inputs.channels_first_shape(own_shape, layout)
    if len(shape) == 3:
        shape = (shape[0], *(config.size or shape[1:]))
        images.check_size(shape[1:], split.origin)
    elif config.size:
        raise InputError(f"data.image_size needs images, but {split.origin} holds plain vectors.")
    return Inputs(split.inputs, config.sequences, layout, shape, None, as_bytes=False)


def check_shape(split: SourceSplit, train: Inputs) -> None:
    if train.sequences and (len(split.inputs.shape) < 3 or split.inputs.shape[1] < 2):
        raise InputError(f"{split.origin} must be [samples, time, ...], with two or more frames.")
    if split.inputs.shape[1 + train.sequences :] != train.samples.shape[1 + train.sequences :]:
        raise InputError(
            f"{split.origin} has samples of shape {list(split.inputs.shape[1:])}, but the training data's "
            f"have {list(train.samples.shape[1:])}."
        )


def write(
    description: Description, readers: Mapping[str, Inputs], targets: Targets, rows: Rows, folder: Path
) -> Description:
    """Returns the description, with the statistics and the fingerprint."""
    digest = hashlib.sha256(json.dumps(targets.names).encode())
    for split, (origin, own) in sorted(rows.items()):
        reader, labels = readers[origin], targets.values[origin][own]
        shape = (len(own), *reader.sample_shape)
        digest.update(f"{split} {shape}".encode() + labels.tobytes())
        with durable(folder / f"{split}-labels.npy") as file:
            np.save(file, labels)
        # Written, not mapped: a full disk is then an error and not a crash.
        with durable(folder / f"{split}-inputs.npy") as file:
            header = {"descr": "|u1" if reader.as_bytes else "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for part in chunks(len(own), reader.samples.shape[1:]):
                values = reader.read(own[part]).tobytes()
                digest.update(values)
                file.write(values)
    mean, deviation = _statistics(np.load(folder / "train-inputs.npy", mmap_mode="r"), description.shape)
    description = replace(description, mean=mean, deviation=deviation, fingerprint=digest.hexdigest())
    if targets.kind != "values":
        return description
    mean, deviation = _statistics(targets.values["train"][rows["train"][1]], (len(targets.names),))
    return replace(description, target_mean=mean, target_deviation=deviation)


def _write_streamed(
    description: Description, readers: Mapping[str, Inputs], targets: Targets, rows: Rows, folder: Path
) -> Description:
    """A few training inputs are kept, for their statistics. Only what no draw changes is fingerprinted."""
    origin, own = rows["train"]
    description = write(description, readers, targets, rows | {"train": (origin, own[_some_rows(len(own))])}, folder)
    for name, values in (("rows", own), ("labels", targets.values[origin][own])):
        with durable(folder / f"train-{name}.npy") as file:
            np.save(file, values)
    digest = hashlib.sha256(json.dumps(["streamed", targets.names, description.shape]).encode())
    for split, (origin, own) in sorted(rows.items()):
        digest.update(split.encode() + targets.values[origin][own].tobytes())
    return replace(description, fingerprint=digest.hexdigest(), is_streamed=True)


def _some_rows(count: int) -> np.ndarray:
    return np.sort(np.random.RandomState(0).permutation(count)[:_STREAM_SAMPLES])


def _statistics(stored: np.ndarray, shape: tuple[int, ...]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and standard deviation of each channel or feature."""
    frames = stored.reshape(-1, shape[0], int(np.prod(shape[1:])))
    origin = frames[0].mean(1, dtype=np.float64)  # sums about a typical value do not cancel
    sums = np.zeros((2, shape[0]))
    for part in chunks(len(frames), shape):
        values = frames[part] - origin[:, None]
        sums += values.sum((0, 2)), np.square(values).sum((0, 2))
    offset, square = sums / (len(frames) * frames.shape[2])
    unit = 255 if stored.dtype == np.uint8 else 1
    deviation = np.sqrt(np.maximum(square - offset**2, 0))
    return tuple(((origin + offset) / unit).tolist()), tuple(np.where(deviation > 0, deviation / unit, 1.0).tolist())
