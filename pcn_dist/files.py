"""Writes files so that a crash or a full disk never leaves half of one."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from pcn_dist.errors import RunError

PARTIAL = ".partial"  # the suffix of a file that is still being written


@contextlib.contextmanager
def durable(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file, which takes the place of `path` once all of it is on disk."""
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        with writing(path):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    sync_folder(path.parent)


def write_text(path: Path, text: str) -> None:
    """Replace `path` with `text` in UTF-8, wholly or not at all."""
    with durable(path) as file:
        file.write(text.encode(errors="backslashreplace"))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` inside the block into a `RunError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror or error}. What was saved before is whole.") from error


def sync_folder(folder: Path) -> None:
    """Put the folder's list of files on disk, so that a rename in it survives a crash."""
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
