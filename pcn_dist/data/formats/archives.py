"""Unpacks zip and tar archives into scratch space, within limits that keep a small file from filling the disk."""

import contextlib
import functools
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from pcn_dist.data.formats.files import cause_of, entries, files_in
from pcn_dist.data.source_data import Reading
from pcn_dist.errors import InputError

SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")

_GIB = 2**30
MAX_BYTES = 256 * _GIB
MAX_FILES = 2_000_000
MAX_RATIO = 200  # of unpacked to packed size. Past the first GiB, no real data packs this well.

_ZIP_UTF8_FLAG = 0x800
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OSError)


def plausible_bytes(packed_bytes: int) -> int:
    """Return the most that so many packed bytes may unpack to."""
    return max(MAX_RATIO * packed_bytes, _GIB)


class Budget:
    """Adds up what a packed file says it holds, and refuses it before too much of that is unpacked."""

    def __init__(self, path: Path, scratch: Path, *, any_ratio: bool = False) -> None:
        """`any_ratio` lifts `MAX_RATIO`. It is for arrays, which may be nearly all zeros."""
        self._path = path
        self._files = 0
        self._bytes = 0
        self._plausible_bytes = MAX_BYTES if any_ratio else plausible_bytes(path.stat().st_size)
        self._free_bytes = shutil.disk_usage(scratch).free

    def spend(self, size: int, files: int = 1) -> None:
        """Count `size` more bytes in so many files, and raise an `InputError` if that passes a limit."""
        self._files += files
        self._bytes += size
        if self._files > MAX_FILES:
            problem = f"has more than {MAX_FILES:,} files, the limit"
        elif self._bytes > MAX_BYTES:
            problem = f"unpacks to more than {MAX_BYTES // _GIB} GiB, the limit"
        elif self._bytes > self._plausible_bytes:
            problem = f"unpacks to more than {MAX_RATIO} times its size, the limit"
        elif self._bytes > self._free_bytes:
            problem = "unpacks to more than data.cache has room for"
        else:
            return
        raise InputError(f"{self._path} {problem}. If it is sound, unpack it yourself and name what it holds.")


class _Member(NamedTuple):
    """Something in an archive other than a folder."""

    name: str
    open: Callable[[], Any] | None  # None for a link or a device


@contextlib.contextmanager
def as_folder(path: Path, reading: Reading) -> Iterator[Path]:
    """Unpack an archive, and yield its folder. The messages of the block then name the archive in its place."""
    folder, skipped = unpack(path, reading.scratch)
    reading.leave_out(skipped, f"as links or devices in {path}")
    if files_in(folder, *SUFFIXES) and len(entries(folder)) == 1:
        raise InputError(f"{path} holds only another archive. Unpack it once.")
    try:
        yield folder
    except InputError as error:
        raise type(error)(str(error).replace(str(folder), str(path))) from error
    for messages in (reading.notes, reading.warnings):
        messages[:] = [message.replace(str(folder), str(path)) for message in messages]


def unpack(path: Path, scratch: Path) -> tuple[Path, list[str]]:
    """Unpack an archive into a new folder. Return that, and the names of the links and devices that were skipped."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    members_of = _zip_members if path.suffix.lower() == ".zip" else _tar_members
    skipped = []
    try:
        for member in members_of(path, Budget(path, scratch)):
            if member.open is None:
                skipped.append(member.name)
                continue
            relative = PurePosixPath(member.name.replace("\\", "/"))
            if relative.is_absolute() or ".." in relative.parts:
                raise InputError(f"{path} has a member that lies outside its own folder: {member.name}.")
            target = folder / relative
            target.parent.mkdir(parents=True, exist_ok=True)
            with member.open() as packed, target.open("wb") as file:
                shutil.copyfileobj(packed, file)
    except _DAMAGE as error:
        raise InputError(f"Cannot unpack {path}: {cause_of(error)}.") from error
    return folder, skipped


def _zip_members(path: Path, budget: Budget) -> Iterator[_Member]:
    with zipfile.ZipFile(path) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
        budget.spend(sum(member.file_size for member in files), files=len(files))
        for member in files:
            yield _Member(_zip_name(member), functools.partial(archive.open, member))


def _zip_name(member: zipfile.ZipInfo) -> str:
    """Return a member's name, read as UTF-8 if it can be. Many tools write that without the flag that says so."""
    if member.flag_bits & _ZIP_UTF8_FLAG:
        return member.filename
    try:
        # Without the flag, `zipfile` has decoded the name as cp437. This undoes that.
        return member.filename.encode("cp437").decode()
    except UnicodeError:
        return member.filename


def _tar_members(path: Path, budget: Budget) -> Iterator[_Member]:
    with tarfile.open(path) as archive:
        for member in archive:
            budget.spend(member.size)
            if member.isfile():
                yield _Member(member.name, functools.partial(archive.extractfile, member))
            elif not member.isdir():
                yield _Member(member.name, open=None)
