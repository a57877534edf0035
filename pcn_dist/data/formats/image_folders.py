"""Reads folders that hold a file for each sample: `[split/]class/image`, or images with a table of their labels.

Where a folder has no images at all, its samples are `.npy` files.
"""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pcn_dist.data.decoding import decode
from pcn_dist.data.formats import array_files, names
from pcn_dist.data.formats.files import class_name, entries, is_image, subfolders, walk
from pcn_dist.data.formats.image_sets import read_images
from pcn_dist.data.formats.label_tables import FolderSamples, LabelledFiles, label_files
from pcn_dist.data.source_data import LabelError, Reading, SourceData, SourceSplit
from pcn_dist.errors import InputError

# A lone folder of such a name only wraps the samples, and is no class.
_WRAPPERS = {"images", "image", "imgs", "img", "data", "unknown", "unlabelled", "unlabeled", "files", "pics", "photos"}


@dataclass
class _Listing:
    """What the folder of one split holds."""

    folder: Path
    paths: list[str] = field(default_factory=list)  # of all samples
    classes: list[str] = field(default_factory=list)  # of each sample, if there are class folders
    loose: list[str] = field(default_factory=list)  # the samples beside the class folders, whose class is ""
    others: list[str] = field(default_factory=list)  # other files, and folders with no samples


def read_sample_folder(root: Path, reading: Reading) -> SourceData:
    """Find the splits, samples and labels below `root`, and decode the samples."""
    has_images = any(map(is_image, walk(root)))
    folders, others = _split_folders(root, reading)
    listings = {}
    for split, listing in _list_splits(folders, has_images=has_images).items():
        if listing.paths:
            listings[split] = listing
        else:
            others.append(str(listing.folder))
    for listing in listings.values():
        others += listing.others

    samples = {split: FolderSamples(listing.paths, listing.classes) for split, listing in listings.items()}
    labelling = label_files(samples, root, others, reading)
    loose = [path for listing in listings.values() for path in listing.loose]
    if loose and reading.needs_labels and not labelling.tables:
        raise LabelError(f"{loose[0]} lies beside the class folders, so it has no class. Move or remove it.")
    reading.leave_out((path for path in others if path not in labelling.tables), "as neither images nor splits")

    origins = {split: str(folders.get(split, root)) for split in labelling.splits}  # a table's splits have no folders
    labelled = _without_unlabelled_splits(labelling.splits, origins, reading)
    paths = {split: files.paths for split, files in labelled.items()}
    splits = {}
    if has_images:
        for split, images in read_images(paths, str(root), reading).items():
            splits[split] = images.with_labels(origins[split], labelled[split].labels, labelled[split].is_labelled)
    else:
        for split, arrays in _decode_arrays(paths, reading).items():
            splits[split] = SourceSplit(origins[split], arrays, labelled[split].labels, labelled[split].is_labelled)
    return SourceData(
        splits,
        names=labelling.target_names,
        layout="channels_first" if has_images else None,
        is_still=has_images,
        from_image_files=has_images,
    )


def _split_folders(root: Path, reading: Reading) -> tuple[dict[str, Path], list[str]]:
    """Return each split's folder, and what else `root` holds. With no such folders, `root` is the train split."""
    subset = (reading.config.subset or "").lower()
    children = [child for child in subfolders(root) if subset in child.name.lower()]
    named = [child for child in children if names.split_of(child.name)]  # such as seg_train, or test_tube
    exact = [child for child in named if names.is_just_a_split(child.name)]

    if not _are_splits(children, named, exact):
        if any(subfolders(child) for child in exact):
            raise InputError(f"{root} has the folder {exact[0].name}, but none named train.")
        if exact:
            reading.warn(f"{exact[0]} holds no class folders, so it is taken for a class, like the folders beside it.")
        return {"train": root}, []

    folders, _ = names.by_split(((child.name, child) for child in named), root)
    if "train" in folders:
        others = [entry.path for entry in entries(root) if Path(entry.path) not in folders.values()]
        return folders, others
    if exact:
        first_folder = next(iter(folders.values()))
        raise InputError(f"{root} has the folder {first_folder.name}, but none named train.")
    return {"train": root}, []


def _are_splits(children: Sequence[Path], named: Sequence[Path], exact: Sequence[Path]) -> bool:
    """Whether sibling folders are splits, and not classes. A train can be a class, beside a tractor and a test tube.

    Of the `children`, those `named` have a split's word in their names, and the `exact` ones have nothing else.
    """
    train_has_classes = any(subfolders(child) for child in named if names.split_of(child.name) == "train")
    if train_has_classes and (exact or 2 * len(named) >= len(children)):
        return True
    return len(named) == len(children) or len(exact) >= 2


def _list_splits(folders: Mapping[str, Path], *, has_images: bool) -> dict[str, _Listing]:
    """List each split's folder. The train split comes first, since the others need its classes."""
    train = _list_folder(folders["train"], set(), has_images=has_images)
    listings = {"train": train}
    for split, folder in folders.items():
        if split != "train":
            listings[split] = _list_folder(folder, set(train.classes), has_images=has_images)
    if not train.paths:
        raise InputError(
            f"{train.folder} holds no images, and no other data that can be read. It should hold class folders, "
            "train/ and test/, arrays or tables."
        )
    return listings


def _list_folder(folder: Path, known_classes: set[str], *, has_images: bool) -> _Listing:
    """List the samples of one split. Each subfolder is a class, unless it is alone and only wraps the rest."""
    is_sample = is_image if has_images else _is_npy
    listing = _Listing(folder)
    for entry in entries(folder):
        if entry.is_dir():
            continue
        if is_sample(entry):
            listing.loose.append(entry.path)
        else:
            listing.others.append(entry.path)

    children = subfolders(folder)
    if len(children) == 1 and not listing.loose and _is_wrapper(children[0], known_classes):
        inner = _list_folder(children[0], known_classes, has_images=has_images)
        inner.others += listing.others
        return inner

    for child in children:
        samples = []
        for entry in walk(child):
            if is_sample(entry):
                samples.append(entry.path)
            else:
                listing.others.append(entry.path)
        listing.paths += samples
        listing.classes += [class_name(child)] * len(samples)
        if not samples:
            listing.others.append(str(child))

    if listing.paths:
        listing.paths += listing.loose
        listing.classes += [""] * len(listing.loose)
    else:  # with no class folders, no sample is out of place
        listing.paths = listing.loose
        listing.loose = []
    return listing


def _is_npy(entry: os.DirEntry[str]) -> bool:
    return entry.name.lower().endswith(".npy")


def _is_wrapper(folder: Path, known_classes: set[str]) -> bool:
    """Whether a folder with no siblings only wraps the samples or their classes, as in `train/images`."""
    if class_name(folder) in known_classes:
        return False
    if folder.name.lower() in _WRAPPERS or folder.name == folder.parent.name or names.split_of(folder.name):
        return True
    return bool(subfolders(folder))


def _without_unlabelled_splits(
    splits: dict[str, LabelledFiles], origins: Mapping[str, str], reading: Reading
) -> dict[str, LabelledFiles]:
    """Drop the splits that lack the labels which the model needs. Doing so here spares their decoding."""
    if not reading.needs_labels or splits["train"].labels is None:
        return splits
    kept = {}
    for split, files in splits.items():
        if files.labels is None:
            reading.warn(
                f"{origins[split]} has no labels, and is set aside. To use it, give it class folders or a labels.csv."
            )
        else:
            kept[split] = files
    return kept


def _decode_arrays(splits: Mapping[str, Sequence[str]], reading: Reading) -> dict[str, np.ndarray]:
    """Stack each split's `.npy` files, which must all be like the first. Bytes stay bytes, and all else is float32."""
    first = array_files.read_npy(Path(splits["train"][0]))
    is_bytes = first.dtype == np.uint8
    dtype = np.dtype(np.uint8 if is_bytes else np.float32)

    def read_sample(path: str) -> np.ndarray:
        values = array_files.read_npy(Path(path))
        can_cast = np.can_cast(values.dtype, dtype, casting="safe" if is_bytes else "same_kind")
        if values.shape != first.shape or not can_cast:
            raise InputError(
                f"{path} is {values.dtype} {list(values.shape)}, but others are {first.dtype} {list(first.shape)}."
            )
        if not np.isfinite(values).all():
            raise InputError(f"{path} has a NaN or an infinite value.")
        return np.array(values)  # a copy, so that the file is closed

    def read_rows(paths: Sequence[str], rows: slice) -> tuple[np.ndarray, None]:
        return np.stack([read_sample(path) for path in paths[rows]]), None

    decoded = {}
    for split, paths in splits.items():
        read = functools.partial(read_rows, paths)
        decoded[split], _ = decode(read, (len(paths), *first.shape), dtype, reading.scratch, f"Reading {split}")
    return decoded
