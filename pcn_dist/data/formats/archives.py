"""Zip and tar archives, unpacked into scratch space within limits."""

import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pcn_dist.errors import InputError

SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
MAX_BYTES = 256 * 2**30
MAX_FILES = 2_000_000
# Past the first GiB, no real data packs this well.
MAX_RATIO, _ANY_RATIO_BYTES = 200, 2**30


class Budget:
    """Counts what a packed file says it holds, before any of that is unpacked."""

    def __init__(self, path: Path, scratch: Path, any_ratio: bool = False) -> None:
        """`any_ratio` is for arrays, which may be nearly all zeros."""
        self.path, self.files, self.bytes = path, 0, 0
        self.packed, self.room = MAX_BYTES if any_ratio else path.stat().st_size, shutil.disk_usage(scratch).free

    def spend(self, size: int, files: int = 1) -> None:
        self.files, self.bytes = self.files + files, self.bytes + size
        limits = {
            f"has more than {MAX_FILES:,} files, the limit": self.files > MAX_FILES,
            f"unpacks to more than {MAX_BYTES // 2**30} GiB, the limit": self.bytes > MAX_BYTES,
            f"unpacks to more than {MAX_RATIO} times its size, the limit": self.bytes
            > max(MAX_RATIO * self.packed, _ANY_RATIO_BYTES),
            "unpacks to more than data.cache has room for": self.bytes > self.room,
        }
        for problem, applies in limits.items():
            if applies:
                raise InputError(f"{self.path} {problem}. If it is sound, unpack it yourself and name what it holds.")


def unpack(path: Path, scratch: Path) -> tuple[Path, list[str]]:
    """The new folder, and the members that are neither files nor folders."""
    folder, others = Path(tempfile.mkdtemp(dir=scratch)), list[str]()
    members = _zipped if path.suffix.lower() == ".zip" else _tarred
    try:
        for name, open_member in members(path, Budget(path, scratch), others):
            parts = PurePosixPath(name.replace("\\", "/"))
            if parts.is_absolute() or ".." in parts.parts:
                raise InputError(f"{path} has a member that lies outside its own folder: {name}.")
            (folder / parts).parent.mkdir(parents=True, exist_ok=True)
            with open_member() as packed, (folder / parts).open("wb") as file:
                shutil.copyfileobj(packed, file)
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OSError) as error:
        raise InputError(f"Cannot unpack {path}: {getattr(error, 'strerror', None) or error}.") from error
    return folder, others


def _zipped(path: Path, budget: Budget, others: list[str]) -> Iterator[tuple[str, Callable[[], IO[bytes]]]]:
    with zipfile.ZipFile(path) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
        budget.spend(sum(member.file_size for member in files), len(files))
        for member in files:
            yield _name_of(member), lambda member=member: archive.open(member)  # type: ignore[misc]


def _name_of(member: zipfile.ZipInfo) -> str:
    """Many tools write UTF-8 names without the flag that says so."""
    try:
        return member.filename if member.flag_bits & 0x800 else member.filename.encode("cp437").decode()
    except UnicodeError:
        return member.filename


def _tarred(path: Path, budget: Budget, others: list[str]) -> Iterator[tuple[str, Callable[[], Any]]]:
    with tarfile.open(path) as archive:
        for member in archive:
            budget.spend(member.size)
            if member.isfile():
                yield member.name, lambda member=member: archive.extractfile(member)  # type: ignore[misc]
            elif not member.isdir():
                others.append(member.name)
