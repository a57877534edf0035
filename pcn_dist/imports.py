"""Finds the user's own code from a `module:name` string."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any, NewType

from pcn_dist.errors import InputError

ImportPath = NewType("ImportPath", str)  # a setting of the form module:name


def is_import_path(text: str) -> bool:
    return re.fullmatch(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*", text) is not None


def import_callable(path: str) -> Any:
    if not is_import_path(path):
        raise InputError(f"{path!r} is not of the form module:name.")
    module, name = path.split(":")
    # `python -m pcn_dist` sees the working folder, so `pcn-dist` must too.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import {path}: {error}.") from error
    if not callable(found):
        raise InputError(f"{path} is not a function or a class.")
    return found
