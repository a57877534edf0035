"""Decoded data on disk: made once for each file system, and shared by every rank and run.

An entry of the cache is a folder, named by a hash of all that decides its contents. It holds the arrays and an index:
the data's `Description`, the size of each file, and the notes and warnings of its decoding. An entry is built in a
scratch folder and then renamed into place, so nobody sees half of one.

Throughout, `run` is the `Description` that a run stored when it began. A resumed or reopened run must have its data
read by the same decisions, such as the scale of the inputs, even where a fresh reading would decide otherwise.
"""

import contextlib
import hashlib
import json
import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pcn_dist.data import text, version1
from pcn_dist.data.config import DataConfig
from pcn_dist.data.convert import convert
from pcn_dist.data.description import READING, TEXT_READING, Description
from pcn_dist.data.formats.tabular.table_targets import has_gap_for_class
from pcn_dist.data.source_data import Reading
from pcn_dist.data.sources import Source, find_source
from pcn_dist.errors import InputError
from pcn_dist.files import durable
from pcn_dist.locks import is_running, locked, this_process

_INDEX_FILE = "index.json"
_OWNER_FILE = "owner.json"  # in a scratch folder: the process that works there
_ABANDONED_SECONDS = 7 * 24 * 3600
_NAME_LENGTH = 24
_ENTRY_NAME = re.compile(r"[0-9a-f]{24}(-[0-9a-f]{24})?")

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    """An entry of the cache, as `pcn-dist cache` lists it."""

    folder: Path
    source: str
    bytes: int
    last_used: float  # seconds since the epoch


@dataclass(frozen=True, kw_only=True)
class _Recipe:
    """All that decides the contents of an entry."""

    source: Source
    config: DataConfig
    needs_labels: bool
    is_version1: bool  # read by the first release's rules
    has_exact_tokens: bool = True  # as in `Description`
    text_rules: int = TEXT_READING  # as in `Reading`
    table_run: Description | None = None  # if set, a table's columns are read as this run read them
    run: Description | None = None  # if set, the scale, kind of targets and alphabet are this run's

    def folder(self) -> Path:
        """Return where the entry belongs. Any change to this key would orphan the entries that users have."""
        config = self.config
        run_fingerprint = self.run.fingerprint if self.run else None
        if config.context and self.has_exact_tokens:
            # The entries of one text begin alike, so a run finds its own even after its tokenizer has moved.
            of_text = _hashed((self.text_rules, self.source.stamp(), config.reading_key, config.context))
            of_numbering = _hashed((text.tokenizer_stamp(config), run_fingerprint))
            return config.cache_folder / f"{of_text}-{of_numbering}"
        key = (
            1 if self.is_version1 else READING,
            self.source.stamp(),
            config.reading_key,
            self.needs_labels or self.is_version1,
            run_fingerprint,
            (self.table_run.columns, self.table_run.table) if self.table_run else None,
            (config.context, text.tokenizer_stamp(config)) if config.context else None,
        )
        return config.cache_folder / _hashed(key)


def prepare(config: DataConfig, given: Any = None, needs_labels: bool = True, run: Description | None = None) -> Path:
    """Return the folder that holds the decoded data, and decode it first if need be.

    Other processes that want the same data meanwhile wait for it.

    Args:
        config: The `data` section.
        given: A Python caller's own data, which takes the place of `data.source`.
        needs_labels: Whether the model trains on labels.
        run: The description of the data that the run began with, if it has begun.
    """
    is_version1 = run is not None and run.reading < READING
    source = find_source(config, given)
    recipe = _Recipe(source=source, config=config, needs_labels=needs_labels, is_version1=is_version1)
    try:
        folder = _find_or_build(recipe) if run is None else _find_or_build_for_run(recipe, run)
    except OSError as error:
        raise InputError(
            f"Cannot cache the data in {config.cache_folder}: {error}. Set data.cache to another folder."
        ) from error

    index = _read_index(folder)
    for note in index["notes"]:
        log.info(note)
    for warning in index["warnings"]:
        log.warning(warning)
    with contextlib.suppress(OSError):
        os.utime(folder)  # marks the entry as used
    return folder


def read_description(folder: Path) -> Description:
    """Return the description of the data in an entry."""
    return Description.from_json(_read_index(folder)["description"])


def entries(cache: Path) -> list[Entry]:
    """List the entries in the folder `cache`, the most recently used first."""
    listed = []
    for folder in cache.glob("*"):
        if not _ENTRY_NAME.fullmatch(folder.name) or not folder.is_dir():
            continue
        try:
            source = _read_index(folder)["source"]
        except (OSError, ValueError, KeyError):
            source = "unknown"
        size = sum(path.stat().st_size for path in folder.iterdir())
        listed.append(Entry(folder, source, size, last_used=folder.stat().st_mtime))
    return sorted(listed, key=lambda entry: entry.last_used, reverse=True)


def remove_abandoned_scratch(cache: Path) -> None:
    """Remove the scratch folders of this machine's dead processes, and any that have lain for a week.

    The others stay, since another node may still be at work in them.
    """
    for scratch in cache.glob("*.partial"):
        with contextlib.suppress(OSError):
            is_dead = is_running(_read_owner(scratch)) is False  # None for a process on another machine
            if is_dead or time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(scratch, ignore_errors=True)


def _hashed(key: tuple[object, ...]) -> str:
    return hashlib.sha256(ascii(key).encode()).hexdigest()[:_NAME_LENGTH]


def _read_index(folder: Path) -> dict[str, Any]:
    return json.loads((folder / _INDEX_FILE).read_text())


def _read_owner(scratch: Path) -> dict[str, Any]:
    """Return the record of the process that works in a scratch folder. It is empty until that has been written."""
    path = scratch / _OWNER_FILE
    if not path.exists():
        return {}
    return json.loads(path.read_text() or "{}")


def _find_or_build_for_run(recipe: _Recipe, run: Description) -> Path:
    """Return an entry that is read as the run's own data was.

    A fresh reading is tried first, because it most often decides as the run did, and new runs share its entry. Only if
    it decides otherwise is a second entry built, with the run's decisions imposed.
    """
    if run.token_names and recipe.config.context:
        return _find_or_build_for_text_run(recipe, run)
    if run.columns and run.table is None:  # a run from before tables had rules keeps its own reading
        recipe = replace(recipe, table_run=run)
    folder = _find_or_build(recipe)
    cached = read_description(folder)

    if run.table and (cached.table != run.table or cached.columns != run.columns):
        recipe = replace(recipe, table_run=run)
        folder = _find_or_build(recipe)
        cached = read_description(folder)

    # `white` is the scale: the source's value that stands for 1.
    has_other_units = recipe.config.scale is None and (cached.white != run.white or cached.targets != run.targets)
    has_lost_a_class = has_gap_for_class(run.classes) and cached.classes != run.classes
    if not recipe.is_version1 and (has_other_units or has_lost_a_class):
        folder = _find_or_build(replace(recipe, run=run))
    return folder


def _find_or_build_for_text_run(recipe: _Recipe, run: Description) -> Path:
    """Return the entry that a run on text began with, or else one that is built with the run's decisions imposed.

    No fresh reading is tried: tokenising twice could take hours, and a text to score need not be fit to train on.
    """
    recipe = replace(recipe, has_exact_tokens=run.has_exact_tokens, text_rules=max(run.reading, READING))
    start_of_name = recipe.folder().name[:_NAME_LENGTH]
    for folder in sorted(recipe.config.cache_folder.glob(f"{start_of_name}*")):
        if _is_complete(folder) and read_description(folder).fingerprint == run.fingerprint:
            return folder
    return _find_or_build(replace(recipe, run=run))


def _find_or_build(recipe: _Recipe) -> Path:
    """Return the recipe's entry. If it is missing or damaged, one process builds it under a lock."""
    folder = recipe.folder()
    if _is_complete(folder):
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with locked(folder.with_suffix(".holder")):
        if not _is_complete(folder):  # whoever held the lock may have built it
            with _scratch_beside(folder) as scratch:
                built = _build(recipe, scratch)
                _move_into_place(built, folder, scratch)
    return folder


def _is_complete(folder: Path) -> bool:
    """Whether each file of an entry is there at its full size. Clusters purge old files one by one."""
    try:
        sizes = _read_index(folder)["sizes"]
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


@contextlib.contextmanager
def _scratch_beside(folder: Path) -> Iterator[Path]:
    """Make a scratch folder on the entry's own file system, and remove it on exit."""
    remove_abandoned_scratch(folder.parent)
    scratch = Path(tempfile.mkdtemp(suffix=".partial", prefix=f"{folder.name}.", dir=folder.parent))
    try:
        (scratch / _OWNER_FILE).write_text(json.dumps(this_process()))
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _build(recipe: _Recipe, scratch: Path) -> Path:
    """Write a whole entry inside `scratch`, and return its folder."""
    log.info(f"Decoding {recipe.config.source} into the cache.")
    built = scratch / "built"
    built.mkdir()
    reading = Reading(recipe.config, scratch, needs_labels=recipe.needs_labels, run=recipe.table_run)
    reading.text_rules = recipe.text_rules
    if recipe.run:
        reading.run_classes = recipe.run.classes
    description = _decode(recipe, reading, built)
    index = {
        "source": recipe.config.source,
        "description": asdict(description),
        "notes": reading.notes,
        "warnings": reading.warnings,
        "sizes": {path.name: path.stat().st_size for path in built.iterdir()},
    }
    with durable(built / _INDEX_FILE) as file:
        file.write(json.dumps(index).encode())
    return built


def _decode(recipe: _Recipe, reading: Reading, folder: Path) -> Description:
    """Write the source's arrays into `folder`, and return their description."""
    source = recipe.source
    if recipe.config.context:  # setting `data.context` is what marks a source as text
        return text.convert(source.path, reading, folder, recipe.run)
    if recipe.is_version1:
        return version1.convert(source, reading, folder)
    return convert(source.read(reading), reading, folder, recipe.run)


def _move_into_place(built: Path, folder: Path, scratch: Path) -> None:
    """Rename `built` to `folder`. A damaged entry that is in the way goes to `scratch`, to be removed with it."""
    if folder.exists() and not _is_complete(folder):
        with contextlib.suppress(FileNotFoundError):
            folder.rename(scratch / "damaged")
    try:
        built.rename(folder)
    except OSError:
        if not _is_complete(folder):  # or else another node has just put the same there
            raise
