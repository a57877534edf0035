"""Failures that the command line reports as one message, with no traceback, and warnings for a Python caller."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

# The packages that may stand between a caller's line and a warning: this one, and those that wrap its functions.
_INNER_PACKAGES = ("pcn_dist", "torch", "contextlib", "functools")


class InputError(ValueError):
    """The user's config, arguments or files are at fault. The command line exits with status 2.

    Example:
        >>> try:
        ...     pcn_dist.build(4, 2, hiden=[8])
        ... except pcn_dist.InputError as error:
        ...     print(error)
        Unknown key model.hiden. Did you mean model.hidden?
    """


class RunError(RuntimeError):
    """A run cannot go on: it diverged, lost a rank or could not write. The command line exits with status 1."""


class RankLost(RunError):
    """Another rank, that is another process of this distributed job, died or hung."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to a misspelt `word`, or all choices if none is near."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]}?"
    return f"Choose from: {', '.join(choices)}."


def warn_caller(message: str) -> None:
    """Issue a `UserWarning` that points at the line which called this package, however deep within it this is."""
    frame = inspect.currentframe()
    stack_level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER_PACKAGES:
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, stacklevel=stack_level)
