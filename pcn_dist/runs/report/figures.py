"""Draws the report's figures. A function that may return None does so where the run has nothing to show.

`traces` is an array of [batches, steps, predictions]: the energy of each prediction after each step of inference and
then of learning, as `layout` describes. `rows` are the lines of the run's `metrics.jsonl`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pcn_dist.runs.logs import TraceLayout
from pcn_dist.runs.report.numbers import is_label_fed, is_score, is_share, score_title

# In inches.
_WIDTH = 6.4
HEIGHT = 3.8
_SQUARE_HEIGHT = 5.4

# The most that one figure shows of each.
_MAX_EPOCHS = 12
_MAX_BATCHES = 200
_MAX_POINTS = 1000
_MAX_NAMES = 30
_MAX_CLASSES_WITH_COUNTS = 15
_MAX_TARGETS = 10
_MAX_LEGEND_ROWS = 16
_MAX_NAME_LENGTH = 20


# Energies.


def energy_by_epoch(layout: TraceLayout, traces: np.ndarray) -> Figure | None:
    """Plot the total energy over the steps of a batch: each epoch's mean, in a band of one standard deviation."""
    if not _has_every_step(layout, traces):
        return None
    axes, epoch_colours = _step_axes(layout, traces)
    first_epoch = layout.first_batch // layout.batches_per_epoch
    epochs_in_file = _epochs_begun(layout, traces) - first_epoch
    for epoch in first_epoch + _evenly_spaced(epochs_in_file, _MAX_EPOCHS):
        start = epoch * layout.batches_per_epoch - layout.first_batch  # negative if the file begins within the epoch
        energies = traces[max(start, 0) : start + layout.batches_per_epoch].sum(axis=2, dtype=np.float64)
        mean = energies.mean(axis=0)
        deviation = energies.std(axis=0)
        colour = epoch_colours.to_rgba(epoch + 1)
        axes.plot(mean, color=colour)
        floor = np.maximum(mean - deviation, energies.min(axis=0))  # a log axis has no room below zero
        axes.fill_between(np.arange(len(mean)), floor, mean + deviation, color=colour, alpha=0.15, linewidth=0)
    return figure_of(axes)


def energy_by_batch(layout: TraceLayout, traces: np.ndarray) -> Figure | None:
    """Plot the total energy over the steps of single batches, coloured by epoch."""
    if not _has_every_step(layout, traces):
        return None
    axes, epoch_colours = _step_axes(layout, traces)
    for batch in _evenly_spaced(len(traces), _MAX_BATCHES):
        epoch = (layout.first_batch + batch) // layout.batches_per_epoch
        axes.plot(traces[batch].sum(axis=1), color=epoch_colours.to_rgba(epoch + 1), alpha=0.5, linewidth=0.7)
    return figure_of(axes)


def energy_by_layer(layout: TraceLayout, traces: np.ndarray) -> Figure | None:
    """Plot each prediction's energy after inference, over the batches of the run."""
    indices = _evenly_spaced(len(traces), _MAX_POINTS)
    settled = traces[indices, layout.inference_rows - 1]
    curves = [(name, energy) for name, energy in zip(layout.predictions, settled.T, strict=True) if (energy > 0).any()]
    if not curves:
        return None
    axes = new_axes("batch", "energy after inference")
    batches = layout.first_batch + indices + 1
    shades = np.linspace(0.05, 0.9, len(curves))
    for (name, energy), shade in zip(curves, shades, strict=True):
        axes.plot(batches, energy, ".-", label=name, color=colormaps["turbo"](shade), linewidth=0.8, markersize=2)
    axes.set_yscale("log")
    figure = figure_of(axes)
    figure.legend(loc="outside right upper", fontsize=8, frameon=False, ncols=math.ceil(len(curves) / _MAX_LEGEND_ROWS))
    return figure


def _has_every_step(layout: TraceLayout, traces: np.ndarray) -> bool:
    """Whether a batch has steps to plot, and the energy was tracked at all of them."""
    steps, _ = layout.shape
    return steps >= 2 and not np.isnan(traces[-1]).any()


def _step_axes(layout: TraceLayout, traces: np.ndarray) -> tuple[Axes, ScalarMappable]:
    """Return axes for the energy over the steps of a batch, and the colour of each epoch, counted from 1."""
    axes = new_axes("step", "energy, batch mean")
    axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))

    boundary = layout.inference_rows - 1
    axes.axvline(boundary, color="grey", linestyle="--", linewidth=1)
    for text, side in (("inference ", "right"), (" learning", "left")):
        axes.text(boundary, 1.01, text, ha=side, color="dimgrey", fontsize=9, transform=axes.get_xaxis_transform())

    epochs = _epochs_begun(layout, traces)
    epoch_colours = ScalarMappable(Normalize(0.5, epochs + 0.5), colormaps["viridis"].resampled(max(epochs, 1)))
    figure_of(axes).colorbar(epoch_colours, ax=axes, label="epoch", ticks=MaxNLocator(integer=True, min_n_ticks=1))
    return axes, epoch_colours


def _epochs_begun(layout: TraceLayout, traces: np.ndarray) -> int:
    return math.ceil((layout.first_batch + len(traces)) / layout.batches_per_epoch)


# Losses, scores and time.


def losses(rows: Sequence[Mapping[str, Any]]) -> Figure | None:
    """Plot the loss of training batches, before inference (feed-forward) and after it (settled).

    A centred nudge pushes toward the label in one batch and away from it in another. The settled loss then lies on
    both sides of the other, so it is drawn as points.
    """
    rows = [row for row in rows if "train/loss" in row]
    if not rows:
        return None
    rows = [rows[index] for index in _evenly_spaced(len(rows), _MAX_POINTS)]
    batches = [row["batch"] for row in rows]
    axes = new_axes("batch", "loss")
    axes.plot(batches, [row["train/loss"] for row in rows], linewidth=0.8, label="feed-forward")
    axes.plot(batches, [row["train/settled_loss"] for row in rows], ".", markersize=2, label="settled, label fed")
    axes.legend(fontsize=8, frameon=False)
    return figure_of(axes)


def score_curves(rows: Sequence[Mapping[str, Any]], is_wanted: Callable[[str], bool], unit: str) -> Figure | None:
    """Plot each test or validation score whose key `is_wanted`, on an axis labelled `unit`."""
    all_keys = dict.fromkeys(key for row in rows for key in row)
    keys = [key for key in all_keys if is_score(key) and is_wanted(key)]
    if not keys:
        return None
    axes = new_axes("batch", unit)
    for key in keys:
        batches, scores = np.array([(row["batch"], row[key]) for row in rows if key in row]).T
        line_style = "x:" if is_label_fed(key) else "o-"
        axes.plot(batches, scores, line_style, markersize=4, label=score_title(key))
    if is_share(keys[0]):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(fontsize=8, frameon=False)
    return figure_of(axes)


def time_split(summary: Mapping[str, Any]) -> Figure | None:
    """Plot the seconds that a run's summary gives for each phase."""
    phases = {key.removeprefix("seconds/"): value for key, value in summary.items() if key.startswith("seconds/")}
    if not phases:
        return None
    total = sum(phases.values())
    axes = new_axes("seconds on rank 0", "", height=2.4)
    bars = axes.barh(list(phases), list(phases.values()), color="#3b6ea5")
    axes.bar_label(bars, [f" {seconds / total:.0%}" for seconds in phases.values()])
    axes.invert_yaxis()
    axes.margins(x=0.1)
    return figure_of(axes)


# Predictions on the test data.


def confusion_matrix(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """Draw `counts`, which is [true class, predicted class], with as many names and numbers as fit."""
    axes = new_axes("predicted class", "true class", height=_SQUARE_HEIGHT)
    image = axes.imshow(counts, cmap="Blues")
    figure_of(axes).colorbar(image, ax=axes, label="test samples")
    if len(classes) <= _MAX_NAMES:
        names = [_short_name(name) for name in classes]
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
        label = without_math(_short_name(name))
        axes.plot(true[:, target], predicted[:, target], ".", markersize=3, alpha=0.6, label=label)
    middle = float(true[:, : len(names)].mean())
    axes.axline((middle, middle), slope=1, color="grey", linewidth=1)
    axes.legend(fontsize=8, frameon=False)
    return figure_of(axes)


def label_outcomes(counts: np.ndarray, names: Sequence[str]) -> Figure:
    """Draw a bar for each label of a multi-label task. `counts` is [3, labels]: found, wrongly claimed and missed."""
    counts = counts[:, :_MAX_NAMES]
    label_count = counts.shape[1]
    axes = new_axes("test samples", "", height=1.6 + 0.22 * label_count)
    left_edges = 0
    for widths, outcome in zip(counts, ("found", "wrongly claimed", "missed"), strict=True):
        axes.barh(range(label_count), widths, left=left_edges, label=outcome)
        left_edges = left_edges + widths
    axes.set_yticks(range(label_count), [_short_name(name) for name in names[:_MAX_NAMES]], parse_math=False)
    axes.invert_yaxis()
    figure = figure_of(axes)
    figure.legend(loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    return figure


# Shared by all figures.


def new_axes(x_label: str, y_label: str, height: float = HEIGHT) -> Axes:
    """Return the axes of a new figure. It is made without pyplot, so it needs no display and no closing."""
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def figure_of(axes: Axes) -> Figure:
    """Return the figure that holds `axes`, which matplotlib types as possibly a subfigure."""
    assert isinstance(axes.figure, Figure)
    return axes.figure


def without_math(text: str) -> str:
    """Escape the dollar signs between which matplotlib would read a formula."""
    return text.replace("$", r"\$")


def _evenly_spaced(count: int, limit: int) -> np.ndarray:
    """Return up to `limit` evenly spaced indices below `count`, among them the first and the last."""
    positions = np.linspace(0, count - 1, min(count, limit))
    return np.unique(positions.round().astype(int))


def _short_name(name: str) -> str:
    """Return a name from the user's data as one short line of printable text."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(name) > _MAX_NAME_LENGTH:
        return name[: _MAX_NAME_LENGTH - 1] + "…"
    return name
