"""From the text of `data.source` to a way of reading it."""

import functools
import os
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pcn_dist.data import stamps
from pcn_dist.data.config import CALLERS, DataConfig
from pcn_dist.data.formats import downloads, python_objects
from pcn_dist.data.formats.digits import digits, moving_digits
from pcn_dist.data.formats.recognition import read_path
from pcn_dist.data.source_data import Reading, SourceData
from pcn_dist.errors import InputError, suggest
from pcn_dist.imports import import_callable, is_import_path

_BUNDLED = {"digits": digits, "moving-digits": moving_digits}
_NAMES = [*_BUNDLED, *downloads.CLASS_NAMES]


@dataclass(frozen=True)
class Source:
    read: Callable[[Reading], SourceData]
    stamp: Callable[[], str]
    path: Path | None = None
    objects: Callable[[], Any] | None = None  # what a function returns, or a Python caller gave


def resolve_source(text: str) -> str:
    """A name in its usual spelling, an import path, or an absolute path that exists."""
    spellings = {name.replace("-", ""): name for name in _NAMES}
    name = spellings.get(text.strip().lower().replace("-", "").replace("_", ""))
    if text in (name, CALLERS):
        return text
    if os.path.exists(text):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        return str(Path(text).absolute())
    if name or is_import_path(text):
        return name or text
    hint = "" if Path(text).suffix or os.sep in text else f" Nor is it a data set's name. {suggest(text, _NAMES)}"
    raise InputError(f"data.source {text} does not exist.{hint}")


def find_source(config: DataConfig, given: Any = None) -> Source:
    if given is not None:
        return _of_objects(given if callable(given) and not hasattr(given, "__getitem__") else lambda: given)
    text = resolve_source(config.source)
    if text == CALLERS:
        raise InputError(
            "This run's data was given from Python, and is not stored with it. Give it again, as in "
            "pcn_dist.train(config, data=...) or pcn_dist.load(run_dir, data=...), or set data.source."
        )
    if text in _BUNDLED:
        return Source(lambda reading: _BUNDLED[text](), lambda: text)
    if text in downloads.CLASS_NAMES:
        root = Path(config.root or config.cache_folder / "downloads")
        return Source(lambda reading: downloads.download(text, root), lambda: text)
    if is_import_path(text):
        return _of_objects(import_callable(text))
    path = Path(text)
    return Source(lambda reading: read_path(path, reading), functools.cache(lambda: stamps.of_path(path)), path)


def _of_objects(function: Callable[[], Any]) -> Source:
    objects = functools.cache(function)

    @functools.cache
    def stamp() -> str:
        try:
            held = stamps.of_objects(python_objects.without_loaders(objects()))
        except (TypeError, AttributeError, RecursionError, ValueError):  # nothing tells whether these have changed
            objects()
            held = secrets.token_hex()
        return held + stamps.of_objects(python_objects.some_items(objects()))

    return Source(lambda reading: python_objects.read(objects(), reading), stamp, objects=objects)
