"""Averages the metrics of a comparison's row over its seeds, batch by batch."""

import math
from typing import NamedTuple

import numpy as np

from pcn_dist.runs.logs import read_metrics
from pcn_dist.runs.report.comparison import Row, Run
from pcn_dist.runs.report.numbers import (
    COSINE,
    ENERGY_OVER_BETA,
    INFERENCE_MEASURES,
    NEGATIVE_NUDGE,
    by_sign,
    is_score,
    is_share,
)

_MAX_POINTS = 100


class MeanCurve(NamedTuple):
    """A metric's mean over seeds, in a band of one standard deviation."""

    batches: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def mean_curves(row: Row) -> dict[str, MeanCurve]:
    """Return each metric's curve over the finished runs or, if there are none yet, those that have not diverged.

    A curve has only the batches that all of those runs have logged, so that it does not jump where one of them ends.
    """
    runs = [run for run in row.runs if run.status == "finished"]
    runs = runs or [run for run in row.runs if run.status != "diverged"]
    points_of_runs = [_read_points(run, row) for run in runs]
    curves = {}
    for key in dict.fromkeys(key for points in points_of_runs for key in points):
        seeds = [points[key] for points in points_of_runs if key in points]
        batches = sorted(set.intersection(*map(set, seeds)))
        if not batches:
            continue
        values = np.array([_shortened([seed[batch] for batch in batches]) for seed in seeds])
        mean = values.mean(axis=0)
        deviation = values.std(axis=0, ddof=1) if len(seeds) > 1 else np.zeros_like(mean)
        # The band of a positive metric ends at the lowest seed if it would reach zero, where no logarithmic axis goes.
        lowest = values.min(axis=0)
        low = np.where((mean <= deviation) & (lowest > 0), lowest, mean - deviation)
        ceiling = 1 if is_share(key) or key.endswith(COSINE) else math.inf
        curves[key] = MeanCurve(_shortened(batches), mean, low, np.minimum(mean + deviation, ceiling))
    return curves


def _read_points(run: Run, row: Row) -> dict[str, dict[int, float]]:
    """Return the value at each batch of a run's loss, energy and scores, and of what its inference did."""
    wanted = {"train/loss"}
    if not row.is_backprop:  # whose energy is only its loss
        wanted |= {prefix + key for key in INFERENCE_MEASURES for prefix in ("", NEGATIVE_NUDGE)}
        # Under a nudged loss the energy itself has the size and the sign of β.
        wanted |= {ENERGY_OVER_BETA} if row.nudges_loss else {"train/energy_before_inference", "train/energy"}

    points: dict[str, dict[int, float]] = {}
    if not run.folder.metrics.exists():
        return points
    first_counts: dict[str, int] = {}  # the samples of each split's first evaluation
    for metrics in read_metrics(run.folder.metrics):
        kept = {key: value for key, value in metrics.items() if key in wanted}
        for key in filter(is_score, metrics):
            count_key = key.partition("/")[0] + "/count"
            first_counts.setdefault(count_key, metrics[count_key])
            # Under `train.evaluate_samples` the final score is of other samples, and the curve would jump to it.
            if metrics[count_key] == first_counts[count_key] and not key.endswith("top3"):
                kept[key] = metrics[key]
        for key, value in by_sign(kept, row.nudging).items():
            points.setdefault(key, {})[metrics["batch"]] = value
    return points


def _shortened(values: list[float] | list[int]) -> np.ndarray:
    """Shorten a long curve, by replacing each stretch of neighbouring points with its mean."""
    if len(values) <= _MAX_POINTS:
        return np.array(values)
    length = 2 * math.ceil(len(values) / (2 * _MAX_POINTS))  # even, so that both signs of a centred nudge count alike
    return np.array([np.mean(values[first : first + length]) for first in range(0, len(values), length)])
