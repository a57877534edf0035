"""Reads data as a run of format version 1 did, misreadings included, so that such a run resumes on the same bytes.

Only what differs from today's rules is here. What this file computes must never change, not even to mend a fault.
`white` is the scale: the source's value that stands for 1.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags

from pcn_dist.data import scale
from pcn_dist.data.convert import check_shape, training_reader
from pcn_dist.data.decoding import decode
from pcn_dist.data.description import Description
from pcn_dist.data.formats import array_files, images, python_objects
from pcn_dist.data.formats.files import class_name, entries, is_image, subfolders, walk
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit
from pcn_dist.data.sources import Source
from pcn_dist.data.split_files import write_splits
from pcn_dist.data.splits import assign_rows
from pcn_dist.data.targets import Targets, unlabelled_targets
from pcn_dist.errors import InputError

# The words in the name of an array or a folder that told its split, and whether it held inputs or labels.
_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("test", "testing", "t10k"), "test"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
}
_ROLES = {
    **dict.fromkeys(("x", "image", "images", "inputs", "features", "data"), "inputs"),
    **dict.fromkeys(("y", "label", "labels", "target", "targets"), "labels"),
}


class _ImageFile(NamedTuple):
    path: str
    label: str  # empty outside a class's folder


def convert(source: Source, reading: Reading, folder: Path) -> Description:
    """Write a source's data into the cache entry `folder`, and describe it."""
    data = _read(source, reading)
    train_reader = training_reader(data, reading)
    targets = _targets(data)

    readers = {}
    train_white = None
    other_splits = [name for name in data.splits if name != "train"]
    for name in ["train", *other_splits]:
        split = data.splits[name]
        check_shape(split, train_reader)
        stats = _value_stats(split)
        # Each split had its own guess, but was scaled only if the training split was.
        white = data.white or scale.guess_white(stats, is_image=len(train_reader.shape) == 3, is_bytes=False)
        if name == "train":
            train_white = white
        elif white is None or train_white is None:
            white = train_white
        as_bytes = bool(data.white) or _fits_bytes(stats, white)
        readers[name] = replace(train_reader, samples=split.inputs, white=white, as_bytes=as_bytes)

    description = Description(
        shape=train_reader.shape, sequences=train_reader.sequences, classes=targets.names, white=train_white
    )
    selections = assign_rows(data, targets, reading, spares_rare_classes=False)
    return write_splits(description, readers, targets, selections, folder)


def read_image(path: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return an image as bytes of this shape. Any greater depth was squeezed into a byte, file by file."""
    with images.opened(path) as image:
        pixels = images.to_pixels(image)
        if image.mode == "F":
            pixels = _squeeze_into_bytes(pixels, white=1 if pixels.max() <= 1 else 255)
        elif image.mode.startswith("I"):
            pixels = _squeeze_into_bytes(pixels, white=65535)
    return images.conform(pixels, shape)


def _squeeze_into_bytes(pixels: np.ndarray, white: int) -> np.ndarray:
    return np.rint(pixels.astype(np.float64) * (255 / white)).clip(0, 255).astype(np.uint8)


def _value_stats(split: SourceSplit) -> scale.ValueStats:
    """Say what a split's inputs are like. Bytes were taken to span 0..255, without a look at them."""
    if split.inputs.dtype == np.uint8:
        return scale.ValueStats(low=0, high=255)
    return scale.survey(split.inputs, split.origin)


def _fits_bytes(stats: scale.ValueStats, white: float | None) -> bool:
    """Whether a split was stored as bytes. Negative values were overlooked."""
    if white is None or stats.high > white:
        return False
    return stats.is_in_255ths if white == 1 else stats.is_whole


def _read(source: Source, reading: Reading) -> SourceData:
    if source.objects is not None:
        return _from_objects(source.objects(), reading)
    if source.path is None:  # a bundled or downloaded data set
        return source.read(reading)
    if not source.path.is_dir():
        return _from_arrays(array_files.npz_readers(source.path, reading.scratch), reading)
    idx_files = array_files.idx_files(source.path)
    if idx_files:
        readers = {name: partial(array_files.read_idx, path, reading.scratch) for name, path in idx_files.items()}
        return _from_arrays(readers, reading)
    return _from_image_folder(source.path, reading)


def _from_objects(objects: object, reading: Reading) -> SourceData:
    """Read what a function returned. No data set was streamed, and the names of its classes were not used."""
    if isinstance(objects, Mapping):
        readers = {str(name): partial(python_objects.as_array, value) for name, value in objects.items()}
        return _from_arrays(readers, reading)
    unstreamed = replace(reading, config=replace(reading.config, stream=False))
    return replace(python_objects.read(objects, unstreamed), names=None)


def _from_arrays(readers: Mapping[str, Callable[[], np.ndarray]], reading: Reading) -> SourceData:
    """Sort named arrays into splits by the words in their names. Of two with the same meaning, the later won."""
    arrays: dict[str, dict[str, np.ndarray]] = {"inputs": {}, "labels": {}}  # by role, and then by split
    for name, read in readers.items():
        words = re.split(r"[-_. ]", name.lower())
        roles = [_ROLES[word] for word in words if word in _ROLES]
        split = next((_SPLITS[word] for word in words if word in _SPLITS), "train")
        if roles:
            arrays[roles[-1]][split] = read()

    origin = reading.config.source
    if "train" not in arrays["inputs"]:
        raise InputError(f"{origin} does not hold the data that the run began with.")
    splits = {}
    for split, inputs in arrays["inputs"].items():
        splits[split] = SourceSplit(origin, inputs, arrays["labels"].get(split))
    return SourceData(splits)


def _from_image_folder(root: Path, reading: Reading) -> SourceData:
    """Read a folder of `[split/]class/image`, which may lie inside folders that hold nothing else."""
    children = subfolders(root)
    folders = {_SPLITS[child.name.lower()]: child for child in children if child.name.lower() in _SPLITS}
    if not folders:
        if len(children) == 1 and subfolders(children[0]):
            return _from_image_folder(children[0], reading)
        folders = {"train": root}
    files_by_split = {name: _list_images(folder) for name, folder in folders.items()}
    if "train" not in files_by_split or not all(files_by_split.values()):
        raise InputError(f"{root} does not hold the data that the run began with.")

    shape = _image_shape(files_by_split["train"], reading.config.size)
    splits = {}
    for name, files in files_by_split.items():
        pixels = _decode_images(files, shape, reading.scratch, f"Decoding {name}")
        labels = np.array([file.label for file in files]) if files[0].label else None
        splits[name] = SourceSplit(str(root), pixels, labels)
    return SourceData(splits, layout="channels_first", is_still=True)


def _list_images(folder: Path) -> list[_ImageFile]:
    """List the images in a split's class folders or, if there are none, those that lie in the folder itself."""
    files = []
    for class_folder in subfolders(folder):
        files += [_ImageFile(entry.path, class_name(class_folder)) for entry in walk(class_folder) if is_image(entry)]
    if files:
        return files
    return [_ImageFile(entry.path, "") for entry in entries(folder) if not entry.is_dir() and is_image(entry)]


def _decode_images(files: list[_ImageFile], shape: tuple[int, ...], scratch: Path, title: str) -> np.ndarray:
    def read(rows: slice) -> tuple[np.ndarray, None]:
        return np.stack([read_image(file.path, shape) for file in files[rows]]), None

    pixels, _ = decode(read, (len(files), *shape), np.dtype(np.uint8), scratch, title)
    return pixels


def _image_shape(files: list[_ImageFile], size: tuple[int, int] | None) -> tuple[int, ...]:
    """Return the shape that all images get: colour if any is, and `size` or else the commonest size."""
    channels = 1
    sizes: Counter[tuple[int, int]] = Counter()
    for file in files:
        with images.opened(file.path) as image:
            has_exif = image.format != "PNG" or "exif" in image.info
            is_turned = has_exif and image.getexif().get(ExifTags.Base.Orientation) in images.QUARTER_TURNS
            width, height = image.size
            upright_size = (width, height) if is_turned else (height, width)
            sizes[upright_size] += 1
            if not images.is_grey(image):
                channels = 3
    if size is None:
        size, _count = sizes.most_common(1)[0]
    return (channels, *size)


def _targets(data: SourceData) -> Targets:
    """Make classes of the labels. Every value was a class, -1 too, and one split with no labels voided them all."""
    if any(split.labels is None for split in data.splits.values()):
        return unlabelled_targets(data)
    labels = {name: _one_per_sample(np.asarray(split.labels)) for name, split in data.splits.items()}
    classes = np.unique(labels["train"])
    numbers = {}
    is_labelled = {}
    for name, split in data.splits.items():
        if not np.isin(labels[name], classes).all():
            raise InputError(f"{split.origin} has a class that the training data lacks.")
        numbers[name] = np.searchsorted(classes, labels[name])
        is_labelled[name] = np.ones(split.inputs.shape[0], bool)
    names = tuple(data.names[label] if data.names else str(label) for label in classes)
    return Targets("classes", names, numbers, is_labelled)


def _one_per_sample(labels: np.ndarray) -> np.ndarray:
    """Return labels as a vector of int64 or of strings. Any row was taken for one-hot, and fractions were cut off."""
    is_single_column = labels.size == len(labels)
    labels = labels.reshape(-1) if is_single_column else labels.argmax(1)
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    if labels.dtype.kind in "UO":
        return labels.astype(str)
    return labels.astype(np.int64)
