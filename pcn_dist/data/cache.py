"""Decoded data on disk: made once for each file system, and shared by every rank and run."""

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
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from pcn_dist.data import text, version1
from pcn_dist.data.config import DataConfig
from pcn_dist.data.convert import convert
from pcn_dist.data.description import READING, Description
from pcn_dist.data.source_data import Reading
from pcn_dist.data.sources import Source, find_source
from pcn_dist.errors import InputError
from pcn_dist.files import durable
from pcn_dist.locks import is_running, locked, this_process

INDEX = "index.json"
_OWNER = "owner.json"
_ABANDONED_SECONDS = 7 * 24 * 3600
_ENTRY = re.compile(r"[0-9a-f]{24}(-[0-9a-f]{24})?")

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    folder: Path
    source: str
    bytes: int
    last_used: float


def prepare(config: DataConfig, given: Any = None, needs_labels: bool = True, run: Description | None = None) -> Path:
    """The folder that holds this data, decoded. Others who want it meanwhile wait.

    `given` is a Python caller's own data. `run` describes the data of the run that it is for, if that has begun.
    """
    source, is_old = find_source(config, given), run is not None and run.reading < READING
    try:
        # A run from before tables had rules keeps its own reading. Another most often finds its own rules again.
        rules = run if run and run.columns and run.table is None else None
        folder = _entry(source, config, needs_labels, None, is_old, rules)
        found = read_index(folder)["description"]
        if run and run.table and (found["table"], tuple(found["columns"])) != (run.table, run.columns):
            folder = _entry(source, config, needs_labels, None, is_old, rules := run)
            found = read_index(folder)["description"]
        is_rescaled = run and config.scale is None and (found["white"], found["targets"]) != (run.white, run.targets)
        has_other_tokens = (
            run and run.targets == found["targets"] == "tokens" and tuple(found["classes"]) != run.classes
        )
        if not is_old and (is_rescaled or has_other_tokens):
            folder = _entry(source, config, needs_labels, run, is_old, rules)
    except OSError as error:
        raise InputError(
            f"Cannot cache the data in {config.cache_folder}: {error}. Set data.cache to another folder."
        ) from error
    index = read_index(folder)
    for note in index["notes"]:
        log.info(note)
    for warning in index["warnings"]:
        log.warning(warning)
    with contextlib.suppress(OSError):
        os.utime(folder)
    return folder


def read_index(folder: Path) -> dict[str, Any]:
    return json.loads((folder / INDEX).read_text())


def entries(cache: Path) -> list[Entry]:
    """The most recently used first."""
    found = []
    for folder in (path for path in cache.glob("*") if _ENTRY.fullmatch(path.name) and path.is_dir()):
        source = "unknown"
        with contextlib.suppress(OSError, ValueError, KeyError):
            source = read_index(folder)["source"]
        found.append(
            Entry(folder, source, sum(path.stat().st_size for path in folder.iterdir()), folder.stat().st_mtime)
        )
    return sorted(found, key=lambda entry: -entry.last_used)


def remove_abandoned_scratch(cache: Path) -> None:
    """Only that of a dead process of this machine, or what has lain for a week: another node may still be at work."""
    for scratch in cache.glob("*.partial"):
        with contextlib.suppress(OSError):
            owner = json.loads((scratch / _OWNER).read_text() or "{}") if (scratch / _OWNER).exists() else {}
            if is_running(owner) is False or time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(scratch, ignore_errors=True)


def _entry(
    source: Source,
    config: DataConfig,
    needs_labels: bool,
    run: Description | None,
    is_old: bool,
    rules: Description | None,
) -> Path:
    recipe = (
        1 if is_old else READING,
        source.stamp(),
        config.reading_key,
        needs_labels or is_old,
        run and run.fingerprint,
        rules and (rules.columns, rules.table),
        config.context and text.reading_key(config),
    )
    folder = config.cache_folder / hashlib.sha256(ascii(recipe).encode()).hexdigest()[:24]
    if not _is_whole(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with locked(folder.with_suffix(".holder")):
            if not _is_whole(folder):
                with _scratch_beside(folder) as scratch:
                    _build(source, Reading(config, scratch, needs_labels, run=rules), folder, run, is_old)
    return folder


def _is_whole(folder: Path) -> bool:
    """Clusters purge old files from scratch space one by one."""
    try:
        return all((folder / name).stat().st_size == size for name, size in read_index(folder)["sizes"].items())
    except (OSError, ValueError):
        return False


@contextlib.contextmanager
def _scratch_beside(folder: Path) -> Iterator[Path]:
    remove_abandoned_scratch(folder.parent)
    scratch = Path(tempfile.mkdtemp(".partial", f"{folder.name}.", folder.parent))
    try:
        (scratch / _OWNER).write_text(json.dumps(this_process()))
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _build(source: Source, reading: Reading, folder: Path, run: Description | None, is_old: bool) -> None:
    log.info(f"Decoding {reading.config.source} into the cache.")
    (built := reading.scratch / "built").mkdir()
    if reading.config.context:
        if not text.is_text(source.path):
            raise InputError("data.context and data.tokenizer are for a data.source that is a .txt.")
        assert source.path is not None
        description = text.convert(source.path, reading, built, run)
    elif is_old:
        description = version1.convert(source, reading, built)
    else:
        description = convert(source.read(reading), reading, built, run)
    index = {"source": reading.config.source, "description": asdict(description)}
    index |= {"notes": reading.notes, "warnings": reading.warnings}
    index["sizes"] = {path.name: path.stat().st_size for path in built.iterdir()}
    with durable(built / INDEX) as file:
        file.write(json.dumps(index).encode())
    if folder.exists() and not _is_whole(folder):
        with contextlib.suppress(FileNotFoundError):
            folder.rename(reading.scratch / "damaged")
    try:
        built.rename(folder)
    except OSError:
        if not _is_whole(folder):  # or else another node has just put the same there
            raise
