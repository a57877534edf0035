"""Data as a run of format version 1 read it, misreadings included, so that such a run resumes on the same bytes.

Only what differs from today's rules is here. Nothing in this file may change.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import ExifTags

from pcn_dist.data import scale
from pcn_dist.data.convert import check_shape, training_reader, write
from pcn_dist.data.decoding import decode
from pcn_dist.data.description import Description
from pcn_dist.data.formats import array_files, images, python_objects
from pcn_dist.data.formats.files import class_name, entries, is_image, subfolders, walk
from pcn_dist.data.source_data import Reading, SourceData, SourceSplit
from pcn_dist.data.sources import Source
from pcn_dist.data.splits import assign_rows
from pcn_dist.data.targets import UNLABELLED, Targets
from pcn_dist.errors import InputError

_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test", "t10k": "test"}
_SPLITS |= dict.fromkeys(("val", "valid", "validation"), "validation")
_ROLES = dict.fromkeys(("x", "image", "images", "inputs", "features", "data"), "inputs")
_ROLES |= dict.fromkeys(("y", "label", "labels", "target", "targets"), "labels")


def convert(source: Source, reading: Reading, folder: Path) -> Description:
    data = _read(source, reading)
    reader, targets, readers = training_reader(data, reading), _targets(data), {}
    is_image, white = len(reader.shape) == 3, None
    for name, split in sorted(data.splits.items(), key=lambda item: item[0] != "train"):
        check_shape(split, reader)
        found = scale.Survey(0, 255) if split.inputs.dtype == np.uint8 else scale.survey(split.inputs, split.origin)
        own = data.white or scale.guess_white(found, is_image, is_bytes=False)
        white = own if name == "train" else white
        own = white and (own or white)
        fits = own is not None and found.high <= own and (found.is_in_255ths if own == 1 else found.is_whole)
        readers[name] = replace(reader, samples=split.inputs, white=own, as_bytes=bool(data.white or fits))
    description = Description(shape=reader.shape, sequences=reader.sequences, classes=targets.names, white=white)
    return write(description, readers, targets, assign_rows(data, targets, reading, spares_rare_classes=False), folder)


def read_image(path: str, shape: tuple[int, ...]) -> np.ndarray:
    """Every depth was squeezed into a byte, file by file."""
    with images.opened(path) as image:
        pixels = images.to_pixels(image)
        if image.mode == "F" or image.mode.startswith("I"):
            white = 65535 if image.mode != "F" else 1 if pixels.max() <= 1 else 255
            pixels = np.rint(pixels.astype(np.float64) * (255 / white)).clip(0, 255).astype(np.uint8)
    return images.conform(pixels, shape)


def _read(source: Source, reading: Reading) -> SourceData:
    if source.objects is not None:
        if isinstance(result := source.objects(), Mapping):
            return _from_arrays(
                {str(name): partial(python_objects.as_array, value) for name, value in result.items()}, reading
            )
        return replace(
            python_objects.read(result, replace(reading, config=replace(reading.config, stream=False))), names=None
        )
    if source.path is None:
        return source.read(reading)
    if not source.path.is_dir():
        return _from_arrays(array_files.npz_readers(source.path, reading.scratch), reading)
    if files := array_files.idx_files(source.path):
        return _from_arrays(
            {name: partial(array_files.read_idx, path, reading.scratch) for name, path in files.items()}, reading
        )
    return _from_image_folder(source.path, reading)


def _from_arrays(arrays: Mapping[str, Callable[[], np.ndarray]], reading: Reading) -> SourceData:
    found = {}
    for name, read in arrays.items():
        words = re.split(r"[-_. ]", name.lower())
        if roles := [_ROLES[word] for word in words if word in _ROLES]:
            found[next((_SPLITS[word] for word in words if word in _SPLITS), "train"), roles[-1]] = read()
    if ("train", "inputs") not in found:
        raise InputError(f"{reading.config.source} does not hold the data that the run began with.")
    names = [split for split, role in found if role == "inputs"]
    return SourceData(
        {s: SourceSplit(reading.config.source, found[s, "inputs"], found.get((s, "labels"))) for s in names}
    )


def _from_image_folder(root: Path, reading: Reading) -> SourceData:
    children = subfolders(root)
    folders = {_SPLITS[child.name.lower()]: child for child in children if child.name.lower() in _SPLITS}
    if not folders and len(children) == 1 and subfolders(children[0]):
        return _from_image_folder(children[0], reading)
    listed = {}
    for name, folder in (folders or {"train": root}).items():
        files = [
            (entry.path, class_name(child)) for child in subfolders(folder) for entry in walk(child) if is_image(entry)
        ]
        listed[name] = files or [
            (entry.path, "") for entry in entries(folder) if not entry.is_dir() and is_image(entry)
        ]
    if "train" not in listed or not all(listed.values()):
        raise InputError(f"{root} does not hold the data that the run began with.")
    shape, splits = _shape([path for path, _ in listed["train"]], reading.config.size), {}
    for name, files in listed.items():

        def read(rows: slice, files: list[tuple[str, str]] = files) -> tuple[np.ndarray, None]:
            return np.stack([read_image(path, shape) for path, _ in files[rows]]), None

        pixels, _ = decode(read, (len(files), *shape), np.dtype(np.uint8), reading.scratch, f"Decoding {name}")
        splits[name] = SourceSplit(str(root), pixels, np.array([label for _, label in files]) if files[0][1] else None)
    return SourceData(splits, layout="channels_first", is_still=True)


def _shape(paths: list[str], size: tuple[int, int] | None) -> tuple[int, ...]:
    channels, sizes = 1, dict[tuple[int, int], int]()
    for path in paths:
        with images.opened(path) as image:
            has_exif = image.format != "PNG" or "exif" in image.info
            is_turned = has_exif and image.getexif().get(ExifTags.Base.Orientation) in images.QUARTER_TURNS
            own = image.size if is_turned else image.size[::-1]
            channels, sizes[own] = max(channels, 1 if images.is_grey(image) else 3), sizes.get(own, 0) + 1
    return (channels, *(size or max(sizes, key=sizes.__getitem__)))


def _targets(data: SourceData) -> Targets:
    """Every value was a class, -1 too."""
    everyone = {name: np.ones(split.inputs.shape[0], bool) for name, split in data.splits.items()}
    if any(split.labels is None for split in data.splits.values()):
        return Targets(
            "classes", (UNLABELLED,), {name: np.zeros(len(own), np.int64) for name, own in everyone.items()}, everyone
        )
    labels = {}
    for name, split in data.splits.items():
        own = np.asarray(split.labels)
        own = own.reshape(-1) if own.size == len(own) else own.argmax(1)
        own = np.char.decode(own, "utf-8", "backslashreplace") if own.dtype.kind == "S" else own
        labels[name] = own.astype(str if own.dtype.kind in "UO" else np.int64)
    classes = np.unique(labels["train"])
    for name, own in labels.items():
        if not np.isin(own, classes).all():
            raise InputError(f"{data.splits[name].origin} has a class that the training data lacks.")
    names = tuple(data.names[label] if data.names else str(label) for label in classes)
    return Targets("classes", names, {name: np.searchsorted(classes, own) for name, own in labels.items()}, everyone)
