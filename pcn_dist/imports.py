"""Finds the user's own code from an import path: a string of the form `module:name`."""

import importlib
import re
import sys
from operator import attrgetter
from pathlib import Path
from typing import Any, NewType

from pcn_dist.errors import InputError

ImportPath = NewType("ImportPath", str)  # marks a setting that must have this form


def is_import_path(text: str) -> bool:
    """Whether `text` has the form `module:name`. Nothing is imported."""
    return re.fullmatch(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*", text) is not None


def import_callable(path: str) -> Any:
    """Import and return the function or class that `path` names.

    The name may go on to an attribute, as in `transformers:AutoModel.from_pretrained`.
    """
    module_name, _, dotted_name = path.partition(":")
    if not all(is_import_path(f"{module_name}:{name}") for name in dotted_name.split(".")):
        raise InputError(f"{path!r} is not of the form module:name.")

    # `python -m pcn_dist` sees the working folder, so `pcn-dist` must too.
    working_folder = str(Path.cwd())
    if working_folder not in sys.path:
        sys.path.append(working_folder)

    try:
        module = importlib.import_module(module_name)
        target = attrgetter(dotted_name)(module)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import {path}: {error}.") from error
    if not callable(target):
        raise InputError(f"{path} is not a function or a class.")
    return target
