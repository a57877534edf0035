"""Failures that the command line reports as one message, with no traceback."""

import difflib
from collections.abc import Iterable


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
