"""Progress for people: a bar on a terminal, and plain lines in a log file."""

import logging
import sys
import time
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from pcn_dist.progress import LINE_SECONDS
from pcn_dist.runs.report.numbers import is_score, is_share
from pcn_dist.training.evaluation.scores import LABEL_FED_NOTE

log = logging.getLogger(__name__)


class Progress:
    def __init__(self, done: int, total: int) -> None:
        self._first, self._total = done, total
        self._started = self._last_line = time.monotonic()
        is_terminal = sys.stderr.isatty()
        self._bar = (
            tqdm(initial=done, total=total, unit="batch", dynamic_ncols=True, leave=False) if is_terminal else None
        )

    def show(self, row: Mapping[str, Any]) -> None:
        batch, now = row["batch"], time.monotonic()
        status = f"epoch {row['epoch']}, energy {row['train/energy']:.4g}"
        if self._bar is not None:
            self._bar.set_description_str(status, refresh=False)
            self._bar.update()
        elif batch == self._first + 1 or now - self._last_line >= LINE_SECONDS:
            self._last_line, pace = now, (now - self._started) / (batch - self._first)
            log.info(
                f"batch {batch}/{self._total}, {status}, {row['time/samples_per_second']:,.0f} samples/s, "
                f"{tqdm.format_interval(pace * (self._total - batch))} left"
            )
        if "test/count" in row or "validation/count" in row:
            log.info(f"epoch {row['epoch']}: {describe_scores(row)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def describe_scores(row: Mapping[str, Any]) -> str:
    scores = {k: v for k, v in row.items() if is_score(k)}
    text = ", ".join(f"{key} {value:.2%}" if is_share(key) else f"{key} {value:.4g}" for key, value in scores.items())
    return f"{text} ({LABEL_FED_NOTE})" if "label_fed" in text else text
