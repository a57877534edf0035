"""From the text of `data.source` to a way of reading it."""

import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from pcn_dist.data.config import DataConfig
from pcn_dist.data.formats import array_files, downloads, folders
from pcn_dist.data.formats.digits import digits, moving_digits
from pcn_dist.data.formats.python_objects import call_source
from pcn_dist.data.source_data import SourceData
from pcn_dist.errors import InputError, suggest
from pcn_dist.imports import is_import_path

_BUNDLED = {"digits": digits, "moving-digits": moving_digits}
_NAMES = [*_BUNDLED, *downloads.CLASS_NAMES]


@dataclass(frozen=True)
class Source:
    read: Callable[[Path], SourceData]  # given a scratch folder
    stamp: Callable[[], str | None]  # changes when the data does; None if only reading can tell


def resolve_source(text: str) -> str:
    """A name in its usual spelling, an import path, or an absolute path that exists."""
    spellings = {name.replace("-", ""): name for name in _NAMES}
    name = spellings.get(text.strip().lower().replace("-", "").replace("_", ""))
    if name == text:
        return name
    if os.path.exists(text):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        return str(Path(text).absolute())
    if name or is_import_path(text):
        return name or text
    hint = "" if Path(text).suffix or os.sep in text else f" Nor is it a data set's name. {suggest(text, _NAMES)}"
    raise InputError(f"data.source {text} does not exist.{hint}")


def find_source(config: DataConfig) -> Source:
    text = resolve_source(config.source)
    if text in _BUNDLED:
        return Source(lambda scratch: _BUNDLED[text](), lambda: text)
    if text in downloads.CLASS_NAMES:
        root = Path(config.root or config.cache_folder / "downloads")
        return Source(lambda scratch: downloads.download(text, root), lambda: text)
    if is_import_path(text):
        return Source(lambda scratch: call_source(text), lambda: None)
    path = Path(text)
    if path.is_dir():
        return Source(lambda scratch: _read_folder(path, config, scratch), lambda: _stamp(folders.walk(path)))
    if path.suffix.lower() != ".npz":
        raise InputError(f"data.source {path} must be an .npz file or a folder. Unpack an archive first.")
    return Source(
        lambda scratch: array_files.from_named_arrays(array_files.read_npz(path, scratch), text), lambda: _stamp([path])
    )


def _read_folder(folder: Path, config: DataConfig, scratch: Path) -> SourceData:
    files = array_files.idx_files(folder)
    if not files:
        return folders.read_image_folder(folder, config.size)
    arrays = {name: array_files.read_idx(path, scratch) for name, path in files.items()}
    return array_files.from_named_arrays(arrays, str(folder))


def _stamp(files: Iterable[Path | os.DirEntry[str]]) -> str:
    digest = hashlib.sha256()
    for file in files:
        try:
            stat = file.stat()
        except OSError as error:
            raise InputError(f"Cannot read {os.fspath(file)}: {error.strerror}.") from error
        digest.update(os.fsencode(file) + f"\0{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}\0".encode())
    return digest.hexdigest()
