"""Lists folders in a fixed order, without the clutter that operating systems leave in them."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from pcn_dist.errors import InputError

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm"}
_CLUTTER = {"__macosx", "__pycache__", "@eadir", "thumbs.db", "desktop.ini"}


def entries(folder: Path) -> list[os.DirEntry[str]]:
    """Return what a folder holds, sorted by name, without hidden files and clutter."""
    try:
        with os.scandir(folder) as listing:
            kept = [entry for entry in listing if entry.name[0] != "." and entry.name.lower() not in _CLUTTER]
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from error
    return sorted(kept, key=lambda entry: entry.name)


def subfolders(folder: Path) -> list[Path]:
    """Return the folders directly inside a folder."""
    return [Path(entry.path) for entry in entries(folder) if entry.is_dir()]


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Return the files directly inside a folder whose names, in lower case, end in one of the suffixes."""
    matching = [entry for entry in entries(folder) if entry.name.lower().endswith(suffixes)]
    return [Path(entry.path) for entry in matching if not entry.is_dir()]


def files_below(folder: Path, *suffixes: str) -> list[Path]:
    """Return what `files_in` does, from the folder and from all folders below it."""
    return [Path(entry.path) for entry in walk(folder) if entry.name.lower().endswith(suffixes)]


def walk(folder: Path, parents: tuple[Path, ...] = ()) -> Iterator[os.DirEntry[str]]:
    """Yield every file below a folder. Links are followed, but not back into one of the `parents` being walked."""
    resolved = folder.resolve()
    if resolved in parents:
        return
    for entry in entries(folder):
        if entry.is_dir():
            yield from walk(Path(entry.path), (*parents, resolved))
        else:
            yield entry


def is_image(entry: os.DirEntry[str]) -> bool:
    """Whether the entry's name ends as an image file's does."""
    suffix = entry.name[entry.name.rfind(".") :]
    return suffix.lower() in IMAGE_SUFFIXES


def class_name(folder: Path) -> str:
    """Return the name of the class that a folder stands for, spelled alike on every system.

    macOS and Linux compose accents differently, and a folder's name need not be valid UTF-8.
    """
    name = os.fsencode(folder.name).decode(errors="backslashreplace")
    return unicodedata.normalize("NFC", name)


def cause_of(error: Exception) -> str:
    """Return why reading a file failed, without the number and the path that an `OSError` adds."""
    return str(getattr(error, "strerror", None) or error)
