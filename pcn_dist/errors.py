"""Failures that the command line reports as one message, with no traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The user's config, arguments or files are at fault. Exit status 2.

    Example:
        >>> try:
        ...     pcn_dist.build(4, 2, hiden=[8])
        ... except pcn_dist.InputError as error:
        ...     print(error)
        Unknown key model.hiden. Did you mean model.hidden?
    """


class RunError(RuntimeError):
    """A run cannot go on: it diverged, lost a rank or could not write. Exit status 1."""


class RankLost(RunError):
    """Another rank died or hung."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them if none is near."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(choices)}."
