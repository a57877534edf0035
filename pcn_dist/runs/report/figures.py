"""The report's figures. Each function returns None where the run has nothing to show."""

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
from pcn_dist.runs.report.numbers import is_score, is_share

_MOST_EPOCHS = 12
_MOST_BATCHES = 200
_MOST_POINTS = 1000
_MOST_NAMES = 30
_MOST_TARGETS = 10
_LONGEST_NAME = 20


def energy_by_epoch(layout: TraceLayout, traces: np.ndarray) -> Figure | None:
    if np.isnan(traces[-1]).any() or layout.shape[0] < 2:
        return None
    axes, colours = _step_axes(layout, traces)
    skipped = layout.first_batch // layout.batches_per_epoch
    for epoch in skipped + _spread(_epochs(layout, traces) - skipped, _MOST_EPOCHS):
        first = epoch * layout.batches_per_epoch - layout.first_batch
        energies = traces[max(first, 0) : first + layout.batches_per_epoch].sum(2, dtype=np.float64)
        mean, deviation, colour = energies.mean(0), energies.std(0), colours.to_rgba(epoch + 1)
        axes.plot(mean, color=colour)
        floor = np.maximum(mean - deviation, energies.min(0))  # a log axis has no room below zero
        axes.fill_between(np.arange(len(mean)), floor, mean + deviation, color=colour, alpha=0.15, linewidth=0)
    return figure_of(axes)


def energy_by_batch(layout: TraceLayout, traces: np.ndarray) -> Figure | None:
    if np.isnan(traces[-1]).any() or layout.shape[0] < 2:
        return None
    axes, colours = _step_axes(layout, traces)
    for batch in _spread(len(traces), _MOST_BATCHES):
        colour = colours.to_rgba((layout.first_batch + batch) // layout.batches_per_epoch + 1)
        axes.plot(traces[batch].sum(1), color=colour, alpha=0.5, linewidth=0.7)
    return figure_of(axes)


def energy_by_layer(layout: TraceLayout, traces: np.ndarray) -> Figure | None:
    axes = new_axes("batch", "energy after inference")
    batches = _spread(len(traces), _MOST_POINTS)
    settled = traces[batches, layout.inference_rows - 1]
    shown = [(name, energy) for name, energy in zip(layout.predictions, settled.T, strict=True) if (energy > 0).any()]
    if not shown:
        return None
    for (name, energy), shade in zip(shown, np.linspace(0.05, 0.9, len(shown)), strict=True):
        axes.plot(
            layout.first_batch + batches + 1,
            energy,
            ".-",
            label=name,
            color=colormaps["turbo"](shade),
            linewidth=0.8,
            markersize=2,
        )
    axes.set_yscale("log")
    figure_of(axes).legend(loc="outside right upper", fontsize=8, frameon=False, ncols=-(-len(shown) // 16))
    return figure_of(axes)


def losses(rows: Sequence[Mapping[str, Any]]) -> Figure | None:
    """Under a centred nudge the settled loss lies on both sides of the other, so it is drawn as points."""
    rows = [row for row in rows if "train/loss" in row]
    if not rows:
        return None
    axes, shown = new_axes("batch", "loss"), [rows[number] for number in _spread(len(rows), _MOST_POINTS)]
    batches = [row["batch"] for row in shown]
    axes.plot(batches, [row["train/loss"] for row in shown], linewidth=0.8, label="feed-forward")
    axes.plot(batches, [row["train/settled_loss"] for row in shown], ".", markersize=2, label="settled, label fed")
    axes.legend(fontsize=8, frameon=False)
    return figure_of(axes)


def score_curves(rows: Sequence[Mapping[str, Any]], is_wanted: Callable[[str], bool], unit: str) -> Figure | None:
    keys = list(dict.fromkeys(key for row in rows for key in row if is_score(key) and is_wanted(key)))
    if not keys:
        return None
    axes = new_axes("batch", unit)
    for key in keys:
        is_fed = "label_fed" in key
        points = np.array([(row["batch"], row[key]) for row in rows if key in row])
        axes.plot(*points.T, "x:" if is_fed else "o-", markersize=4, label=key + " (not an accuracy)" * is_fed)
    if is_share(keys[0]):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(fontsize=8, frameon=False)
    return figure_of(axes)


def confusion_matrix(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    axes = new_axes("predicted class", "true class", height=5.4)
    figure_of(axes).colorbar(axes.imshow(counts, cmap="Blues"), ax=axes, label="test samples")
    if len(classes) <= _MOST_NAMES:
        names = [_plain(name) for name in classes]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
    if len(classes) <= _MOST_NAMES // 2:
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if count > counts.max() / 2 else "black"
            axes.text(column, row, str(count or ""), ha="center", va="center", fontsize=7, color=colour)
    return figure_of(axes)


def against_true(values: np.ndarray, names: Sequence[str]) -> Figure:
    """`values` is [true and predicted, samples, targets]."""
    axes, shown = new_axes("true", "predicted", height=5.4), names[:_MOST_TARGETS]
    for number, name in enumerate(shown):
        axes.plot(*values[:, :, number], ".", markersize=3, alpha=0.6, label=_plain(name).replace("$", r"\$"))
    middle = float(values[0, :, : len(shown)].mean())
    axes.axline((middle, middle), slope=1, color="grey", linewidth=1)
    axes.legend(fontsize=8, frameon=False)
    return figure_of(axes)


def label_outcomes(counts: np.ndarray, names: Sequence[str]) -> Figure:
    """`counts` is [found, wrongly claimed and missed, labels]."""
    shown, left = counts[:, :_MOST_NAMES], 0
    axes = new_axes("test samples", "", height=1.6 + 0.22 * shown.shape[1])
    for row, outcome in zip(shown, ("found", "wrongly claimed", "missed"), strict=True):
        axes.barh(range(len(row)), row, left=left, label=outcome)
        left = left + row
    axes.set_yticks(range(shown.shape[1]), [_plain(name) for name in names[:_MOST_NAMES]], parse_math=False)
    axes.invert_yaxis()
    figure_of(axes).legend(loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    return figure_of(axes)


def time_split(summary: Mapping[str, Any]) -> Figure | None:
    phases = {key.removeprefix("seconds/"): value for key, value in summary.items() if key.startswith("seconds/")}
    if not phases:
        return None
    axes = new_axes("seconds on rank 0", "", height=2.4)
    shares = [f" {seconds / sum(phases.values()):.0%}" for seconds in phases.values()]
    axes.bar_label(axes.barh(list(phases), list(phases.values()), color="#3b6ea5"), shares)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    return figure_of(axes)


def new_axes(x_label: str, y_label: str, height: float = 3.8) -> Axes:
    axes = Figure(figsize=(6.4, height), layout="constrained").add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _step_axes(layout: TraceLayout, traces: np.ndarray) -> tuple[Axes, ScalarMappable]:
    axes, epochs = new_axes("step", "energy, batch mean"), _epochs(layout, traces)
    axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    boundary = layout.inference_rows - 1
    axes.axvline(boundary, color="grey", linestyle="--", linewidth=1)
    for text, side in (("inference ", "right"), (" learning", "left")):
        axes.text(boundary, 1.01, text, ha=side, color="dimgrey", fontsize=9, transform=axes.get_xaxis_transform())
    colours = ScalarMappable(Normalize(0.5, epochs + 0.5), colormaps["viridis"].resampled(max(epochs, 1)))
    figure_of(axes).colorbar(colours, ax=axes, label="epoch", ticks=MaxNLocator(integer=True, min_n_ticks=1))
    return axes, colours


def figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _epochs(layout: TraceLayout, traces: np.ndarray) -> int:
    return -(-(layout.first_batch + len(traces)) // layout.batches_per_epoch)


def _spread(count: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced numbers below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _plain(name: str) -> str:
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
