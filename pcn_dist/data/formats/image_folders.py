"""Folders of samples, one a file: [split/]class/image, or images with a table of their labels."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pcn_dist.data.decoding import decode
from pcn_dist.data.formats import array_files, label_tables, names
from pcn_dist.data.formats.files import class_name, entries, is_image, subfolders, walk
from pcn_dist.data.formats.image_sets import decode_images
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit
from pcn_dist.errors import InputError

# A lone folder of such a name is no class.
_NO_CLASS = {"images", "image", "imgs", "img", "data", "unknown", "unlabelled", "unlabeled", "files", "pics", "photos"}


@dataclass
class Listing:
    """One split."""

    folder: Path
    paths: list[str] = field(default_factory=list)
    classes: list[str] = field(default_factory=list)  # of each, if it has class folders
    loose: list[str] = field(default_factory=list)  # images beside the class folders
    others: list[str] = field(default_factory=list)


def read_sample_folder(root: Path, reading: Reading) -> SourceData:
    has_images = any(map(is_image, walk(root)))
    folders, unused = split_folders(root, reading)
    train = _list(folders["train"], has_images, set())
    listings = {"train": train} | {
        n: _list(f, has_images, set(train.classes)) for n, f in folders.items() if n != "train"
    }
    if not train.paths:
        raise InputError(
            f"{train.folder} holds no images, and no other data that can be read. It should hold class folders, "
            "train/ and test/, arrays or tables."
        )
    for name in [name for name, listing in listings.items() if not listing.paths]:
        unused.append(str(listings.pop(name).folder))
    others = [*unused, *(path for listing in listings.values() for path in listing.others)]
    labelled = label_tables.label({n: (own.paths, own.classes) for n, own in listings.items()}, root, others, reading)
    for listing in listings.values():
        if listing.loose and reading.needs_labels and not labelled.tables:
            raise LabelError(
                f"{listing.loose[0]} lies beside the class folders, so it has no class. Move or remove it."
            )
    reading.leave_out((path for path in others if path not in labelled.tables), "as neither images nor splits")
    splits = labelled.splits
    for name in [name for name, split in splits.items() if split.labels is None and splits["train"].labels is not None]:
        if reading.needs_labels:  # spares the decoding
            folder = folders.get(name, root)
            reading.warn(f"{folder} has no labels, and is set aside. To use it, give it class folders or a labels.csv.")
            del splits[name]
    files = {name: split.paths for name, split in splits.items()}
    values = decode_images(files, str(root), reading) if has_images else _decode_arrays(files, reading)
    return SourceData(
        {
            n: SourceSplit(str(folders.get(n, root)), values[n], own.labels, own.is_labelled)
            for n, own in splits.items()
        },
        names=labelled.names,
        layout="channels_first" if has_images else None,
        is_still=has_images,
        from_image_files=has_images,
    )


def split_folders(root: Path, reading: Reading) -> tuple[dict[str, Path], list[str]]:
    """By split, and what else `root` holds."""
    children, subset = subfolders(root), reading.config.subset
    chosen = [child for child in children if not subset or subset.lower() in child.name.lower()]
    named = [child for child in chosen if names.split_of(child.name)]
    trains = [child for child in named if names.split_of(child.name) == "train"]
    exact = [child for child in named if names.is_just_a_split(child.name)]
    # A train can also be a class, beside a tractor and a test tube.
    has_classes = any(len(subfolders(child)) > 0 for child in trains) and (exact or 2 * len(named) >= len(chosen))
    if not has_classes and len(named) < len(chosen) and len(exact) < 2:
        if exact and any(subfolders(child) for child in exact):
            raise InputError(f"{root} has the folder {exact[0].name}, but none named train.")
        if exact:
            reading.warn(f"{exact[0]} holds no class folders, so it is taken for a class, like the folders beside it.")
        return {"train": root}, []
    splits, _ = names.by_split(((child.name, child) for child in named), root)
    if not splits or ("train" not in splits and not exact):
        return {"train": root}, []
    if "train" not in splits:
        raise InputError(f"{root} has the folder {next(iter(splits.values())).name}, but none named train.")
    return splits, [entry.path for entry in entries(root) if Path(entry.path) not in splits.values()]


def _list(folder: Path, has_images: bool, known_classes: set[str]) -> Listing:
    def is_sample(entry: os.DirEntry[str]) -> bool:
        return is_image(entry) if has_images else entry.name.lower().endswith(".npy")

    listing, children = Listing(folder), subfolders(folder)
    for entry in entries(folder):
        if not entry.is_dir():
            (listing.loose if is_sample(entry) else listing.others).append(entry.path)
    if len(children) == 1 and not listing.loose and class_name(children[0]) not in known_classes:
        (only,) = children
        is_wrapper = only.name.lower() in _NO_CLASS or only.name == folder.name or names.split_of(only.name)
        if is_wrapper or subfolders(only):
            inner = _list(only, has_images, known_classes)
            inner.others += listing.others
            return inner
    for child in children:
        before = len(listing.paths)
        for entry in walk(child):
            (listing.paths if is_sample(entry) else listing.others).append(entry.path)
        listing.classes += [class_name(child)] * (len(listing.paths) - before)
        listing.others += [str(child)] * (len(listing.paths) == before)
    if not listing.paths:
        listing.paths, listing.loose = listing.loose, []
    elif listing.loose:
        listing.paths, listing.classes = listing.paths + listing.loose, listing.classes + [""] * len(listing.loose)
    return listing


def _decode_arrays(splits: Mapping[str, Sequence[str]], reading: Reading) -> dict[str, np.ndarray]:
    first = array_files.read_npy(Path(splits["train"][0]))
    dtype, decoded = first.dtype if first.dtype == np.uint8 else np.dtype(np.float32), {}

    def read(path: str) -> np.ndarray:
        values = array_files.read_npy(Path(path))
        if values.shape != first.shape or not np.can_cast(
            values.dtype, dtype, "safe" if dtype == np.uint8 else "same_kind"
        ):
            raise InputError(
                f"{path} is {values.dtype} {list(values.shape)}, but others are {first.dtype} {list(first.shape)}."
            )
        if not np.isfinite(values).all():
            raise InputError(f"{path} has a NaN or an infinite value.")
        return np.array(values)

    for name, paths in splits.items():

        def read_rows(rows: slice, paths: Sequence[str] = paths) -> tuple[np.ndarray, None]:
            return np.stack([read(path) for path in paths[rows]]), None

        decoded[name], _ = decode(read_rows, (len(paths), *first.shape), dtype, reading.scratch, f"Reading {name}")
    return decoded
