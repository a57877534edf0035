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


def with_progress(results: Iterable[T], sizes: Sequence[int], title: str) -> Iterator[T]:
    """Yield each of `results`, showing how many samples are done.

    Args:
        results: The work, done as it is iterated over.
        sizes: The number of samples that each result stands for.
        title: What to call the work.
    """
    total = sum(sizes)
    done = 0
    started = time.monotonic()
    next_line_at = started + QUIET_SECONDS
    has_bar = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    with tqdm(total=total, desc=title, unit="sample", delay=QUIET_SECONDS / 4, leave=False, disable=not has_bar) as bar:
        for result, size in zip(results, sizes, strict=True):
            yield result
            done += size
            now = time.monotonic()
            bar.update(size)
            if not has_bar and now >= next_line_at:
                next_line_at = now + LINE_SECONDS
                time_left = tqdm.format_interval((now - started) * (total - done) / done)
                log.info(f"{title}: {done:,}/{total:,} ({done / total:.0%}), {time_left} left")
