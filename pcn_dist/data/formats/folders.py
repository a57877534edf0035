"""Image folders: [split/]class/image."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pcn_dist.data.formats import images
from pcn_dist.data.source_data import SPLIT_NAMES, SourceData, SourceSplit
from pcn_dist.errors import InputError

_CLUTTER = {"__macosx", "__pycache__", "@eadir", "thumbs.db", "desktop.ini"}


class ImageFiles:
    """Reads like an array, and decodes the rows that are asked for."""

    dtype = np.dtype(np.uint8)

    def __init__(self, paths: Sequence[str], sample_shape: tuple[int, ...]) -> None:
        self.paths = paths
        self.shape = (len(paths), *sample_shape)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([images.conform(images.read_image(Path(self.paths[i])), self.shape[1:]) for i in rows])


def entries(folder: Path) -> list[os.DirEntry[str]]:
    """What a folder holds, in order, less hidden files and the clutter of operating systems."""
    try:
        with os.scandir(folder) as found:
            kept = [entry for entry in found if entry.name[0] != "." and entry.name.lower() not in _CLUTTER]
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from error
    return sorted(kept, key=lambda entry: entry.name)


def walk(folder: Path, parents: tuple[Path, ...] = ()) -> Iterator[os.DirEntry[str]]:
    """Every file below a folder. Links are followed, but not round in a circle."""
    if folder.resolve() in parents:
        return
    for entry in entries(folder):
        if entry.is_dir():
            yield from walk(Path(entry.path), (*parents, folder.resolve()))
        else:
            yield entry


def is_image(entry: os.DirEntry[str]) -> bool:
    return entry.name[entry.name.rfind(".") :].lower() in images.SUFFIXES


def read_image_folder(root: Path, size: tuple[int, int] | None) -> SourceData:
    notes: list[str] = []
    listed = {split: _list_split(folder, notes) for split, folder in _split_folders(root).items()}
    shape = _sample_shape(listed["train"][1], size, root, notes)
    splits = {
        split: SourceSplit(origin, ImageFiles(paths, shape), np.array(labels) if labels else None)
        for split, (origin, paths, labels) in listed.items()
    }
    return SourceData(splits, layout="channels_first", is_still=True, notes=notes)


def _subfolders(folder: Path) -> list[Path]:
    return [Path(entry.path) for entry in entries(folder) if entry.is_dir()]


def _split_folders(root: Path) -> dict[str, Path]:
    children = _subfolders(root)
    splits: dict[str, Path] = {}
    for child in children:
        split = SPLIT_NAMES.get(child.name.lower())
        if split in splits:
            raise InputError(f"{splits[split]} and {child} both look like the {split} split. Keep one.")
        if split:
            splits[split] = child
    if splits and "train" not in splits:
        raise InputError(f"{root} has the folder {next(iter(splits.values())).name}, but none named train.")
    if not splits and len(children) == 1 and _subfolders(children[0]):  # an archive's own top folder
        return _split_folders(children[0])
    return splits or {"train": root}


def _list_split(folder: Path, notes: list[str]) -> tuple[str, list[str], list[str]]:
    """The folder's name, its images, and their class names if it has class folders."""
    paths: list[str] = []
    labels: list[str] = []
    skipped = []
    for child in _subfolders(folder):
        # macOS and Linux compose accents differently, and a name need not be valid UTF-8.
        name = unicodedata.normalize("NFC", os.fsencode(child.name).decode(errors="backslashreplace"))
        for entry in walk(child):
            if is_image(entry):
                paths.append(entry.path)
                labels.append(name)
            else:
                skipped.append(entry.path)
    loose = [entry.path for entry in entries(folder) if not entry.is_dir() and is_image(entry)]
    if paths and loose:
        raise InputError(f"{loose[0]} lies beside the class folders, so it has no class. Move or remove it.")
    if not paths and not loose:
        raise InputError(f"{folder} holds no images. It should hold class folders, train/ and test/, or IDX files.")
    if skipped:
        notes.append(f"Skipped {len(skipped)} files that are not images, such as {skipped[0]}.")
    return str(folder), paths or loose, labels


def _sample_shape(paths: Sequence[str], size: tuple[int, int] | None, root: Path, notes: list[str]) -> tuple[int, ...]:
    channels, sizes = 1, Counter[tuple[int, int]]()
    for path in paths:
        own_channels, own_size = images.read_header(Path(path))
        channels = max(channels, own_channels)
        sizes[own_size] += 1
    if size is None:
        size = sizes.most_common(1)[0][0]
        if len(sizes) > 1:
            notes.append(
                f"The images have {len(sizes)} sizes. All are brought to the commonest, {size[0]} x {size[1]}; "
                "data.image_size sets another."
            )
    images.check_size(size, str(root))
    return (channels, *size)
