"""Shows the progress of long work: a bar on a terminal, and plain lines in a log file. Short work shows nothing."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

QUIET_SECONDS = 2.0  # before the first line in a log file
LINE_SECONDS = 15.0  # between later lines

log = logging.getLogger(__name__)


class Progress:
    """A context manager that shows how much is `done` of a `total`, which counts samples or some other `unit`."""

    def __init__(self, title: str, total: int, unit: str = "sample") -> None:
        self.done = 0
        self._title = title
        self._total = total
        self._started = time.monotonic()
        self._next_line_at = self._started + QUIET_SECONDS
        self._has_bar = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
        self._bar = tqdm(
            total=total,
            desc=title,
            unit=unit,
            unit_scale=unit != "sample",
            delay=QUIET_SECONDS / 4,
            leave=False,
            disable=not self._has_bar,
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()

    def advance_to(self, done: int) -> None:
        """Show that so much of the total is done."""
        self._bar.update(done - self.done)
        self.done = done
        now = time.monotonic()
        if done and not self._has_bar and now >= self._next_line_at:
            self._next_line_at = now + LINE_SECONDS
            time_left = tqdm.format_interval((now - self._started) * (self._total - done) / done)
            log.info(f"{self._title}: {done:,}/{self._total:,} ({done / self._total:.0%}), {time_left} left")


def with_progress(results: Iterable[T], sizes: Sequence[int], title: str) -> Iterator[T]:
    """Yield each of `results`, showing how many samples are done.

    Args:
        results: The work, done as it is iterated over.
        sizes: The number of samples that each result stands for.
        title: What to call the work.
    """
    with Progress(title, sum(sizes)) as progress:
        for result, size in zip(results, sizes, strict=True):
            yield result
            progress.advance_to(progress.done + size)
