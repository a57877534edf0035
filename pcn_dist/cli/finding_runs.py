"""Finds the runs in a folder, however deep they lie."""

from collections.abc import Iterator
from pathlib import Path

from pcn_dist.runs.folder import RunFolder


def runs_below(path: Path) -> Iterator[RunFolder]:
    """Yield the run at `path` or, if it is none, each run somewhere below it."""
    folder = RunFolder(path)
    if folder.is_run():
        yield folder
    elif path.is_dir():
        for child in sorted(path.iterdir(), key=_counting_order):
            # A link is followed only to a run, since any other could lead in a circle.
            if not child.is_symlink() or RunFolder(child).is_run():
                yield from runs_below(child)


def _counting_order(path: Path) -> tuple[int, str]:
    """Return a sort key that puts a job array's folder `9` before its `10`."""
    digits = len(path.name) if path.name.isdecimal() else 0
    return digits, path.name
