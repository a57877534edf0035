"""Finds what `data.source` names: a bundled or downloadable data set, a `module:function`, or a path."""

import functools
import os
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pcn_dist.data import stamps
from pcn_dist.data.config import CALLERS, DataConfig
from pcn_dist.data.formats import downloads, python_objects
from pcn_dist.data.formats.digits import digits, moving_digits
from pcn_dist.data.formats.own_transform import preparation_of
from pcn_dist.data.formats.recognition import read_path
from pcn_dist.data.source_data import Reading, SourceData
from pcn_dist.errors import InputError, suggest
from pcn_dist.imports import import_callable, is_import_path

_BUNDLED = {"digits": digits, "moving-digits": moving_digits}
_DATA_SET_NAMES = [*_BUNDLED, *downloads.CLASS_NAMES]


@dataclass(frozen=True, kw_only=True)
class Source:
    """Some data that has been found, but not yet read.

    Attributes:
        read: Reads the data.
        stamp: Returns a text that changes when the data does, at far less cost than reading it.
        path: The file or folder, if the source is one.
        objects: Returns the arrays or data sets, if the source is a function or a Python caller's data.
    """

    read: Callable[[Reading], SourceData]
    stamp: Callable[[], str]
    path: Path | None = None
    objects: Callable[[], Any] | None = None


def resolve_source(text: str) -> str:
    """Return `data.source` as a data set's name in its usual spelling, an import path, or an existing absolute path.

    A name that is spelled exactly wins over a file of that name. One that is spelled loosely does not.
    """
    name = _data_set_name(text)
    if text in (name, CALLERS):
        return text
    if os.path.exists(text):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        return str(Path(text).absolute())
    if name:
        return name
    if is_import_path(text):
        return text
    message = f"data.source {text} does not exist."
    looks_like_path = Path(text).suffix or os.sep in text
    if not looks_like_path:
        message += f" Nor is it a data set's name. {suggest(text, _DATA_SET_NAMES)}"
    raise InputError(message)


def find_source(config: DataConfig, given: Any = None) -> Source:
    """Return the source that `data.source` names, or else that of `given`: a Python caller's data or function."""
    if given is not None:
        if callable(given) and not hasattr(given, "__getitem__"):  # a data set may be callable too
            return _function_source(given, config)
        return _function_source(lambda: given, config)

    text = resolve_source(config.source)
    if text == CALLERS:
        raise InputError(
            "This run's data was given from Python, and is not stored with it. Give it again, as in "
            "pcn_dist.train(config, data=...) or pcn_dist.load(run_dir, data=...), or set data.source."
        )
    if text in _BUNDLED:
        return Source(read=lambda reading: _BUNDLED[text](), stamp=lambda: text)
    if text in downloads.CLASS_NAMES:
        root = Path(config.root or config.cache_folder / "downloads")
        return Source(read=lambda reading: downloads.download(text, root), stamp=lambda: text)
    if is_import_path(text):
        return _function_source(import_callable(text), config)
    return _path_source(Path(text))


def _data_set_name(text: str) -> str | None:
    """Return the data set's name that `text` spells, whatever its capitals, hyphens and underscores."""
    letters = text.strip().lower().replace("-", "").replace("_", "")
    for name in _DATA_SET_NAMES:
        if name.replace("-", "") == letters:
            return name
    return None


def _path_source(path: Path) -> Source:
    stamp = functools.cache(lambda: stamps.of_path(path))
    return Source(read=lambda reading: read_path(path, reading), stamp=stamp, path=path)


def _function_source(function: Callable[[], Any], config: DataConfig) -> Source:
    """Return the source of what `function` returns. The function is called when that is first needed, and once."""
    objects = functools.cache(function)
    preparation = functools.cache(lambda: preparation_of(objects(), config.target_column))

    def read(reading: Reading) -> SourceData:
        data = python_objects.read(objects(), reading)
        return replace(data, transform=preparation().transform_text, hides_preparation=preparation().is_hidden)

    # The transform is in the stamp so that an older entry, which does not record it, is not used.
    stamp = functools.cache(lambda: _stamp_objects(objects()) + preparation().transform_text)
    return Source(read=read, stamp=stamp, objects=objects)


def _stamp_objects(objects: Any) -> str:
    """Stamp all that the objects hold, and a few items of each data set among them."""
    try:
        contents_stamp = stamps.of_objects(python_objects.without_loaders(objects))
    except (TypeError, AttributeError, RecursionError, ValueError):
        contents_stamp = secrets.token_hex()  # nothing tells whether they have changed, so they are decoded again
    return contents_stamp + stamps.of_objects(python_objects.some_items(objects))
