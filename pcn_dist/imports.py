"""Finds the user's own code from a `module:name` string."""

import importlib
import re
import sys
from operator import attrgetter
from pathlib import Path
from typing import Any, NewType

from pcn_dist.errors import InputError

ImportPath = NewType("ImportPath", str)  # a setting of the form module:name


def is_import_path(text: str) -> bool:
    return re.fullmatch(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*", text) is not None


def import_callable(path: str) -> Any:
    """The name may go on to an attribute, as in `transformers:AutoModel.from_pretrained`."""
    module, _, name = path.partition(":")
    if not all(is_import_path(f"{module}:{part}") for part in name.split(".")):
        raise InputError(f"{path!r} is not of the form module:name.")
    # `python -m pcn_dist` sees the working folder, so `pcn-dist` must too.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import {path}: {error}.") from error
    if not callable(found):
        raise InputError(f"{path} is not a function or a class.")
    return found
