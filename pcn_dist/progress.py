"""Progress of work that may be long: a bar on a terminal, and plain lines in a log file. Short work shows nothing."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

QUIET_SECONDS = 2.0
LINE_SECONDS = 15.0

log = logging.getLogger(__name__)


def with_progress(results: Iterable[T], sizes: Sequence[int], title: str) -> Iterator[T]:
    """`sizes` has the samples that each result stands for."""
    total, done, started = sum(sizes), 0, time.monotonic()
    next_line, has_bar = started + QUIET_SECONDS, sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    with tqdm(total=total, desc=title, unit="sample", delay=QUIET_SECONDS / 4, leave=False, disable=not has_bar) as bar:
        for result, size in zip(results, sizes, strict=True):
            yield result
            done, now = done + size, time.monotonic()
            bar.update(size)
            if not has_bar and now >= next_line:
                next_line, left = now + LINE_SECONDS, (now - started) * (total - done) / done
                log.info(f"{title}: {done:,}/{total:,} ({done / total:.0%}), {tqdm.format_interval(left)} left")
