"""Shows how training goes: as a bar on a terminal, and as plain lines in a log file."""

import logging
import sys
import time
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from pcn_dist.progress import LINE_SECONDS
from pcn_dist.runs.report.numbers import (
    COSINE,
    DISTANCE,
    ENERGY_OVER_BETA,
    NEGATIVE_NUDGE,
    RESIDUAL,
    is_score,
    is_share,
)
from pcn_dist.training.evaluation.scores import LABEL_FED_NOTE
from pcn_dist.training.metric_rows import has_scores

log = logging.getLogger(__name__)


class Progress:
    """The progress of a job that starts with `done` of the run's `total` batches behind it."""

    def __init__(self, done: int, total: int) -> None:
        self._done_before = done
        self._total = total
        self._started_at = time.monotonic()
        self._last_line_at = self._started_at
        self._bar = None
        if sys.stderr.isatty():
            self._bar = tqdm(initial=done, total=total, unit="batch", dynamic_ncols=True, leave=False)

    def show(self, row: Mapping[str, Any]) -> None:
        """Advance by one batch, given its row of metrics."""
        status = _describe_batch(row)
        if self._bar is None:
            self._log_line_if_due(row, status)
        else:
            self._bar.set_description_str(status, refresh=False)
            self._bar.update()
        if has_scores(row):
            log.info(f"epoch {row['epoch']}: {_describe_scores(row)}")
        if RESIDUAL in row:
            log.info(f"inference after batch {row['batch']}: {_describe_inference(row)}")

    def close(self) -> None:
        """Take the bar off the terminal."""
        if self._bar is not None:
            self._bar.close()

    def _log_line_if_due(self, row: Mapping[str, Any], status: str) -> None:
        """Log the job's first batch, and then one batch every `LINE_SECONDS`."""
        now = time.monotonic()
        batch = row["batch"]
        batches_in_job = batch - self._done_before
        if batches_in_job != 1 and now - self._last_line_at < LINE_SECONDS:
            return
        self._last_line_at = now
        seconds_per_batch = (now - self._started_at) / batches_in_job
        time_left = tqdm.format_interval(seconds_per_batch * (self._total - batch))
        speed = row["time/samples_per_second"]
        shown_speed = f"{speed:,.0f}" if speed >= 10 else f"{speed:.2g}"
        log.info(f"batch {batch}/{self._total}, {status}, {shown_speed} samples/s, {time_left} left")


def _describe_batch(row: Mapping[str, Any]) -> str:
    """Return the epoch, the feed-forward loss if there is one, and the energy."""
    parts = [f"epoch {row['epoch']}"]
    if "train/loss" in row:
        parts.append(f"loss {row['train/loss']:.4g}")
    # A nudged loss enters the energy times β, whose sign may flip between batches. Dividing by β undoes that.
    if ENERGY_OVER_BETA in row:
        parts.append(f"energy/beta {row[ENERGY_OVER_BETA]:.4g}")
    else:
        parts.append(f"energy {row['train/energy']:.4g}")
    return ", ".join(parts)


def _describe_inference(row: Mapping[str, Any]) -> str:
    """Return what inference did. The figures of a centred nudge's negative sign stand in brackets."""
    parts = []
    for key, name in ((RESIDUAL, "residual"), (DISTANCE, "distance from backprop"), (COSINE, "lowest cosine")):
        if key not in row:
            continue
        text = f"{name} {row[key]:.3g}"
        if NEGATIVE_NUDGE + key in row:
            text += f" ({row[NEGATIVE_NUDGE + key]:.3g})"
        parts.append(text)
    if NEGATIVE_NUDGE + RESIDUAL in row:
        parts.append("with the negative nudge in brackets")
    return ", ".join(parts)


def _describe_scores(row: Mapping[str, Any]) -> str:
    parts = []
    for key, value in row.items():
        if is_score(key):
            parts.append(f"{key} {value:.2%}" if is_share(key) else f"{key} {value:.4g}")
    text = ", ".join(parts)
    if "label_fed" in text:
        text += f" ({LABEL_FED_NOTE})"
    return text
