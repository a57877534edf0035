"""Draws the report's figures of losses, scores, inference and predictions.

A function that may return None does so where the run has nothing to show. `rows` are the lines of the run's
`metrics.jsonl`. Those and the `summary` have their keys as `by_sign` gives them.

The *residual* is the share of the energy's gradient that inference leaves. The *cosine* and the *distance* compare the
weights' update with backprop's. A *prediction*, in a figure by layer, is one layer of the network.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pcn_dist.runs.report.axes import (
    MAX_POINTS,
    batch_axes,
    choose_y_scale,
    evenly_spaced,
    figure_of,
    legend_above,
    new_axes,
    short_name,
    short_path,
    without_math,
)
from pcn_dist.runs.report.numbers import COSINE, DISTANCE, NEGATIVE_NUDGE, is_label_fed, is_score, is_share, score_title

_SQUARE_HEIGHT = 5.4  # in inches
_BAR_COLOUR = "#3b6ea5"

# The legend's entry for each sign of the nudge, with the prefix of its keys. One colour is dark and the other light.
_POSITIVE = "positive nudge"
_NEGATIVE = "negative nudge"
_SIGNS = {_POSITIVE: "", _NEGATIVE: NEGATIVE_NUDGE}
_SIGN_COLOURS = {_POSITIVE: _BAR_COLOUR, _NEGATIVE: "#f0a030"}

# The most that one figure shows of each.
_MAX_NAMES = 30
_MAX_CLASSES_WITH_COUNTS = 15
_MAX_TARGETS = 10


# Losses, scores and time.


def losses(rows: Sequence[Mapping[str, Any]], *, has_inference: bool) -> Figure | None:
    """Plot the loss of training batches, before inference (feed-forward) and after it (settled).

    A centred nudge pushes toward the label in one batch and away from it in another. The settled loss then lies on
    both sides of the other, so it is drawn as points.
    """
    rows = [row for row in rows if "train/loss" in row]
    if not rows:
        return None
    rows = [rows[index] for index in evenly_spaced(len(rows), MAX_POINTS)]
    batches = [row["batch"] for row in rows]
    axes = batch_axes("loss")
    axes.plot(batches, [row["train/loss"] for row in rows], linewidth=0.8, label="feed-forward")
    if has_inference:
        axes.plot(batches, [row["train/settled_loss"] for row in rows], ".", markersize=2, label="settled, label fed")
    return legend_above(axes)


def score_curves(rows: Sequence[Mapping[str, Any]], is_wanted: Callable[[str], bool], unit: str) -> Figure | None:
    """Plot each test or validation score whose key `is_wanted`, on an axis labelled `unit`."""
    all_keys = dict.fromkeys(key for row in rows for key in row)
    keys = [key for key in all_keys if is_score(key) and is_wanted(key)]
    if not keys:
        return None
    axes = batch_axes(unit)
    for key in keys:
        batches, scores = np.array([(row["batch"], row[key]) for row in rows if key in row]).T
        line_style = "x:" if is_label_fed(key) else "o-"
        axes.plot(batches, scores, line_style, markersize=4, label=score_title(key))
    if is_share(keys[0]):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return legend_above(axes)


def time_split(summary: Mapping[str, Any]) -> Figure | None:
    """Plot the seconds that a run's summary gives for each phase."""
    phases = {key.removeprefix("seconds/"): value for key, value in summary.items() if key.startswith("seconds/")}
    if not phases:
        return None
    total = sum(phases.values())
    axes = new_axes("seconds on rank 0", "", height=2.4)
    bars = axes.barh(list(phases), list(phases.values()), color=_BAR_COLOUR)
    axes.bar_label(bars, [f" {seconds / total:.0%}" for seconds in phases.values()])
    axes.invert_yaxis()
    axes.margins(x=0.1)
    return figure_of(axes)


# What inference did.


def inference_measure(rows: Sequence[Mapping[str, Any]], key: str, unit: str) -> Figure | None:
    """Plot the residual, the cosine or the distance over the run, with a curve for each sign of the nudge."""
    curves = {}
    for label, prefix in _SIGNS.items():
        points = [(row["batch"], row[prefix + key]) for row in rows if prefix + key in row]
        if points:
            curves[label] = np.array(points)
    if not curves:
        return None
    axes = batch_axes(unit)
    for label, curve in curves.items():
        style = "s--" if label == _NEGATIVE else "o-"
        axes.plot(*curve.T, style, color=_SIGN_COLOURS[label], markersize=3, linewidth=1, label=label)
    if key != COSINE:
        choose_y_scale(axes, np.concatenate(list(curves.values()))[:, 1])
        if axes.get_yscale() == "linear":
            axes.set_ylim(bottom=0)
    return legend_above(axes) if _NEGATIVE in curves else figure_of(axes)


def distance_by_layer(summary: Mapping[str, Any]) -> Figure | None:
    """Draw each layer's distance from backprop, with a bar for each sign of the nudge. Of many, only some are named."""
    distances_by_sign = {}
    for label, sign_prefix in _SIGNS.items():
        prefix = f"{sign_prefix}{DISTANCE}/"
        distances = {key.removeprefix(prefix): value for key, value in summary.items() if key.startswith(prefix)}
        if distances:
            distances_by_sign[label] = distances
    if not distances_by_sign:
        return None
    names = list(next(iter(distances_by_sign.values())))
    named = evenly_spaced(len(names), _MAX_NAMES)
    axes = new_axes("relative distance from backprop's update", "", height=max(1.2 + 0.17 * len(named), 2.4))
    thickness = 0.8 / len(distances_by_sign)
    for number, (label, distances) in enumerate(distances_by_sign.items()):
        places = np.arange(len(names)) - 0.4 + (number + 0.5) * thickness
        axes.barh(places, list(distances.values()), thickness, color=_SIGN_COLOURS[label], label=label)
    axes.set_yticks(named, [short_path(names[index]) for index in named], fontsize=8)
    axes.invert_yaxis()
    return legend_above(axes) if _NEGATIVE in distances_by_sign else figure_of(axes)


# Predictions on the test data.


def confusion_matrix(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """Draw `counts`, which is [true class, predicted class], with as many names and numbers as fit."""
    axes = new_axes("predicted class", "true class", height=_SQUARE_HEIGHT)
    image = axes.imshow(counts, cmap="Blues")
    figure_of(axes).colorbar(image, ax=axes, label="test samples")
    if len(classes) <= _MAX_NAMES:
        names = [short_name(name) for name in classes]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
    if len(classes) <= _MAX_CLASSES_WITH_COUNTS:
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if count > counts.max() / 2 else "black"
            axes.text(column, row, str(count or ""), ha="center", va="center", fontsize=7, color=colour)
    return figure_of(axes)


def against_true(values: np.ndarray, names: Sequence[str]) -> Figure:
    """Plot a regression's predicted targets against the true ones. `values` is [2, samples, targets], true first."""
    true, predicted = values
    names = names[:_MAX_TARGETS]
    axes = new_axes("true", "predicted", height=_SQUARE_HEIGHT)
    for target, name in enumerate(names):
        label = without_math(short_name(name))
        axes.plot(true[:, target], predicted[:, target], ".", markersize=3, alpha=0.6, label=label)
    middle = float(true[:, : len(names)].mean())
    axes.axline((middle, middle), slope=1, color="grey", linewidth=1)
    return legend_above(axes, columns=3)


def label_outcomes(counts: np.ndarray, names: Sequence[str]) -> Figure:
    """Draw a bar for each label of a multi-label task. `counts` is [3, labels]: found, wrongly claimed and missed."""
    counts = counts[:, :_MAX_NAMES]
    label_count = counts.shape[1]
    axes = new_axes("test samples", "", height=1.6 + 0.22 * label_count)
    left_edges = 0
    for widths, outcome in zip(counts, ("found", "wrongly claimed", "missed"), strict=True):
        axes.barh(range(label_count), widths, left=left_edges, label=outcome)
        left_edges = left_edges + widths
    axes.set_yticks(range(label_count), [short_name(name) for name in names[:_MAX_NAMES]], parse_math=False)
    axes.invert_yaxis()
    return legend_above(axes, columns=3)
