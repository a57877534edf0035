"""Writes each split into a cache entry, as `<split>-inputs.npy` and `<split>-labels.npy`.

Writing also yields the training data's statistics and the data's fingerprint: a hash by which a resumed run knows its
own data. Stored runs hold fingerprints, so what goes into one, and in which order, must never change.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from pcn_dist.data.description import Description
from pcn_dist.data.inputs import Inputs
from pcn_dist.data.source_data import chunks
from pcn_dist.data.splits import Selection
from pcn_dist.data.targets import Targets
from pcn_dist.files import durable

_STREAM_SAMPLE_SIZE = 1000


def write_splits(
    description: Description,
    readers: Mapping[str, Inputs],
    targets: Targets,
    selections: Mapping[str, Selection],
    folder: Path,
) -> Description:
    """Write every split, and return `description` with the statistics and the fingerprint filled in.

    Args:
        description: All that is known of the data so far.
        readers: The inputs of each of the source's splits.
        targets: The targets of each of the source's splits.
        selections: For each split to write, the source's samples that it takes.
        folder: The cache entry that is being built.
    """
    digest = hashlib.sha256(json.dumps(targets.names).encode())
    for split, selection in sorted(selections.items()):
        reader = readers[selection.source_split]
        labels = selection.labels(targets)
        shape = (len(selection.rows), *reader.sample_shape)
        digest.update(f"{split} {shape}".encode() + labels.tobytes())
        save_array(folder / f"{split}-labels.npy", labels)
        # The file is written and not mapped, so that a full disk is an error and not a crash. Its .npy header is
        # written by hand, because `np.save` would need the whole array in memory.
        with durable(folder / f"{split}-inputs.npy") as file:
            header = {"descr": "|u1" if reader.as_bytes else "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for chunk in chunks(len(selection.rows), reader.samples.shape[1:]):
                content = reader.read(selection.rows[chunk]).tobytes()
                digest.update(content)
                file.write(content)

    train_inputs = np.load(folder / "train-inputs.npy", mmap_mode="r")
    description = with_statistics(description, train_inputs, targets, selections["train"])
    return replace(description, fingerprint=digest.hexdigest())


def with_statistics(description: Description, inputs: np.ndarray, targets: Targets, train: Selection) -> Description:
    """Return `description` with the statistics of these training inputs, and of the training split's targets."""
    mean, deviation = _mean_and_deviation(inputs, description.shape)
    description = replace(description, mean=mean, deviation=deviation)
    if targets.kind == "values":
        mean, deviation = _mean_and_deviation(train.labels(targets), (len(targets.names),))
        description = replace(description, target_mean=mean, target_deviation=deviation)
    return description


def write_streamed_splits(
    description: Description,
    readers: Mapping[str, Inputs],
    targets: Targets,
    selections: Mapping[str, Selection],
    folder: Path,
) -> Description:
    """Like `write_splits`, for a stream: a data set whose training inputs are drawn afresh in each epoch.

    Only a few training inputs are written, for their statistics. `train-rows.npy` says where in the data set each
    training sample is. The fingerprint leaves out the inputs, which differ from draw to draw.
    """
    train = selections["train"]
    sample = Selection(train.source_split, train.rows[stream_sample(len(train.rows))])
    description = write_splits(description, readers, targets, {**selections, "train": sample}, folder)
    save_array(folder / "train-rows.npy", train.rows)
    save_array(folder / "train-labels.npy", train.labels(targets))  # all of them, in place of the sample's

    digest = hashlib.sha256(json.dumps(["streamed", targets.names, description.shape]).encode())
    for split, selection in sorted(selections.items()):
        digest.update(split.encode() + selection.labels(targets).tobytes())
    return replace(description, fingerprint=digest.hexdigest(), is_streamed=True)


def stream_sample(count: int) -> np.ndarray:
    """Return the rows, in rising order, of a fixed random sample that stands for a stream of `count` rows."""
    return np.sort(np.random.RandomState(0).permutation(count)[:_STREAM_SAMPLE_SIZE])


def save_array(path: Path, array: np.ndarray) -> None:
    """Write an array as a `.npy` file, through to the disk."""
    with durable(path) as file:
        np.save(file, array)


def _mean_and_deviation(stored: np.ndarray, shape: tuple[int, ...]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the mean and standard deviation of each channel or feature of samples or frames of this `shape`.

    Bytes count as 0..1. A constant channel gets the deviation 1, so that it can be divided by.
    """
    channels = shape[0]
    pixels = math.prod(shape[1:])
    frames = stored.reshape(-1, channels, pixels)
    centre = frames[0].mean(1, dtype=np.float64)  # sums about a typical value do not cancel
    total = np.zeros(channels)
    total_of_squares = np.zeros(channels)
    for chunk in chunks(len(frames), shape):
        centred = frames[chunk] - centre[:, None]
        total += centred.sum((0, 2))
        total_of_squares += np.square(centred).sum((0, 2))

    count = len(frames) * pixels
    offset = total / count
    variance = total_of_squares / count - offset**2
    deviation = np.sqrt(np.maximum(variance, 0))
    unit = 255 if stored.dtype == np.uint8 else 1
    mean = (centre + offset) / unit
    deviation = np.where(deviation > 0, deviation / unit, 1.0)
    return tuple(mean.tolist()), tuple(deviation.tolist())
