"""Listing folders, less the clutter that operating systems leave in them."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from pcn_dist.errors import InputError

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm"}
_CLUTTER = {"__macosx", "__pycache__", "@eadir", "thumbs.db", "desktop.ini"}


def entries(folder: Path) -> list[os.DirEntry[str]]:
    """What a folder holds, in order, less hidden files and clutter."""
    try:
        with os.scandir(folder) as found:
            kept = [entry for entry in found if entry.name[0] != "." and entry.name.lower() not in _CLUTTER]
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from error
    return sorted(kept, key=lambda entry: entry.name)


def subfolders(folder: Path) -> list[Path]:
    return [Path(entry.path) for entry in entries(folder) if entry.is_dir()]


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    return [Path(e.path) for e in entries(folder) if e.name.lower().endswith(suffixes) and not e.is_dir()]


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
    return entry.name[entry.name.rfind(".") :].lower() in IMAGE_SUFFIXES


def class_name(folder: Path) -> str:
    """macOS and Linux compose accents differently, and a name need not be valid UTF-8."""
    return unicodedata.normalize("NFC", os.fsencode(folder.name).decode(errors="backslashreplace"))
