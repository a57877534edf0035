"""Decoded data on disk: made once for each file system, and shared by every rank and run."""

import hashlib
import json
import logging
import shutil
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock

from pcn_dist.data.config import DataConfig
from pcn_dist.data.convert import convert
from pcn_dist.data.sources import Source, find_source
from pcn_dist.errors import InputError
from pcn_dist.files import durable

INDEX = "index.json"
_VERSION = 1

log = logging.getLogger(__name__)


def prepare(config: DataConfig) -> Path:
    """The folder that holds this data, decoded. Others who want it meanwhile wait."""
    source, cache = find_source(config), config.cache_folder
    stamp = source.stamp()
    recipe = (_VERSION, stamp or config.source, config.size, config.layout, config.sequences)
    folder = cache / hashlib.sha256(ascii(recipe).encode()).hexdigest()[:24]
    try:
        if not _is_whole(folder):
            cache.mkdir(parents=True, exist_ok=True)
            with FileLock(folder.with_suffix(".lock")):
                if not _is_whole(folder):
                    folder = _build(source, config, folder, name_by_content=stamp is None)
    except OSError as error:
        raise InputError(f"Cannot cache the data in {cache}: {error}. Set data.cache to another folder.") from error
    for note in json.loads((folder / INDEX).read_text())["notes"]:
        log.info(note)
    return folder


def _is_whole(folder: Path) -> bool:
    """Clusters purge old files from scratch space one by one."""
    try:
        sizes = json.loads((folder / INDEX).read_text())["sizes"]
        return all((folder / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def _build(source: Source, config: DataConfig, folder: Path, name_by_content: bool) -> Path:
    log.info(f"Decoding {config.source} into the cache.")
    scratch = folder.with_suffix(".partial")
    shutil.rmtree(scratch, ignore_errors=True)
    (built := scratch / "built").mkdir(parents=True)
    try:
        raw = source.read(scratch)
        description = convert(raw, config, built)
        sizes = {path.name: path.stat().st_size for path in built.iterdir()}
        with durable(built / INDEX) as file:
            file.write(json.dumps({"description": asdict(description), "notes": raw.notes, "sizes": sizes}).encode())
        if name_by_content:
            folder = folder.with_name(f"{folder.name}-{description.fingerprint[:24]}")
        if not _is_whole(folder):
            shutil.rmtree(folder, ignore_errors=True)
            built.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return folder
