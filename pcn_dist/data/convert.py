"""Checks a source's data, and writes it as the plain arrays that training maps into memory."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcn_dist.data import inputs
from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.data.formats import images
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.labels import number_labels
from pcn_dist.data.source_data import SourceData, chunks
from pcn_dist.errors import InputError
from pcn_dist.files import durable

_TEST_EVERY = 5


def convert(raw: SourceData, config: DataConfig, folder: Path) -> Description:
    """Write `<split>-inputs.npy` and `<split>-labels.npy`. What the user should know goes into `raw.notes`."""
    readers = _readers(raw, config)
    classes, labels = number_labels(raw)
    digest = hashlib.sha256(json.dumps(classes).encode())
    for split, (origin, rows) in sorted(_assign_rows(labels, raw).items()):
        reader = readers[origin]
        shape = (len(rows), *reader.sample_shape)
        digest.update(f"{split} {shape}".encode() + labels[origin][rows].tobytes())
        with durable(folder / f"{split}-labels.npy") as file:
            np.save(file, labels[origin][rows])
        # Written, not mapped: a full disk is then an error and not a crash.
        with durable(folder / f"{split}-inputs.npy") as file:
            header = {"descr": "|u1" if reader.as_bytes else "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for part in chunks(len(rows), reader.samples.shape[1:]):
                values = reader.read(rows[part]).tobytes()
                digest.update(values)
                file.write(values)
    train = readers["train"]
    mean, deviation = _statistics(np.load(folder / "train-inputs.npy", mmap_mode="r"), train.shape)
    return Description(
        shape=train.shape,
        sequences=config.sequences,
        classes=classes,
        white=train.white,
        mean=tuple(mean.tolist()),
        deviation=tuple(deviation.tolist()),
        fingerprint=digest.hexdigest(),
    )


def _readers(raw: SourceData, config: DataConfig) -> dict[str, Inputs]:
    surveys = {name: inputs.survey(split.inputs, split.origin) for name, split in raw.splits.items()}
    train = _training_reader(raw, surveys["train"], config)
    frame_shape, readers = train.samples.shape[1 + config.sequences :], {}
    for name, split in raw.splits.items():
        if config.sequences and (len(split.inputs.shape) < 3 or split.inputs.shape[1] < 2):
            raise InputError(f"{split.origin} must be [samples, time, ...], with two or more frames.")
        if split.inputs.shape[1 + config.sequences :] != frame_shape:
            raise InputError(
                f"{split.origin} has samples of shape {list(split.inputs.shape[1:])}, but the training data's "
                f"have {list(train.samples.shape[1:])}."
            )
        white = raw.white or inputs.white_beside(surveys[name], train.white, len(train.shape) == 3, split.origin)
        as_bytes = bool(raw.white) or inputs.fits_bytes(surveys[name], white)
        readers[name] = replace(train, samples=split.inputs, white=white, as_bytes=as_bytes)
    return readers


def _training_reader(raw: SourceData, found: inputs.Survey, config: DataConfig) -> Inputs:
    split = raw.splits["train"]
    own_shape = split.inputs.shape[1 + config.sequences :]
    if config.sequences and raw.is_still:
        raise InputError(f"{split.origin} holds single images, not sequences. Try data.source=moving-digits.")
    known = raw.layout or config.layout
    layout = known if known and len(own_shape) == 3 else inputs.guess_layout(own_shape, split.origin)
    shape = inputs.channels_first_shape(own_shape, layout)
    if len(shape) == 3:
        shape = (shape[0], *(config.size or shape[1:]))
        images.check_size(shape[1:], split.origin)
    elif config.size:
        raise InputError(f"data.image_size needs images, but {split.origin} holds plain vectors.")
    white = raw.white or inputs.guess_white(found, len(shape) == 3)
    return Inputs(split.inputs, config.sequences, layout, shape, white, as_bytes=False)


def _assign_rows(labels: dict[str, np.ndarray], raw: SourceData) -> dict[str, tuple[str, np.ndarray]]:
    """For each split, the source's split that it draws on, and which rows."""
    assigned = {name: (name, np.arange(len(values))) for name, values in labels.items()}
    if "test" not in assigned and "validation" in assigned:
        assigned["test"] = assigned.pop("validation")
    if "test" not in assigned:
        by_class = np.argsort(labels["train"], kind="stable")
        test = np.sort(by_class[_TEST_EVERY - 1 :: _TEST_EVERY])
        if len(test) == 0:
            raise InputError(f"{raw.splits['train'].origin} has no test split, and too few samples to spare one.")
        assigned = {"train": ("train", np.setdiff1d(by_class, test)), "test": ("train", test)}
        raw.notes.append(f"The data has no test split, so one sample in {_TEST_EVERY} of each class is held out.")
    return assigned


def _statistics(stored: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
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
    return (origin + offset) / unit, np.where(deviation > 0, deviation / unit, 1.0)
