"""Writes files so that a crash or a full disk never leaves half of one, and finds those of other nodes."""

import contextlib
import os
import re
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


@contextlib.contextmanager
def library_writing() -> Iterator[None]:
    """Raise an `OSError` where safetensors, tokenizers or `torch.save` report one in a class of their own."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        number = re.search(r"\(os error (\d+)\)", str(error))  # as Rust words it
        if number:
            raise OSError(int(number[1]), os.strerror(int(number[1]))) from error
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise


def look_again(folder: Path) -> None:
    """Make this node forget that a folder, or anything in it, was missing.

    NFS remembers a missing name for up to a minute, even if another node creates it, unless its parent is listed.
    """
    if not os.path.exists(folder) and folder.parent != folder:  # noqa: PTH110 (pathlib raises if it may not look)
        look_again(folder.parent)
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        next(entries, None)


def sync_folder(folder: Path) -> None:
    """Put the folder's list of files on disk, so that a rename in it survives a crash."""
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
