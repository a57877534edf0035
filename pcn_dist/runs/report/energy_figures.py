"""Draws the report's figures of the energy. A function that may return None does so where there is nothing to show.

The *energy* is the cost of all layers' prediction errors. In each batch inference lowers it by moving the hidden
activities, and learning then by moving the weights.

`traces` is an array of [batches, steps, predictions]: the energy of each prediction after each step of inference and
then of learning, as `layout` describes.

Under a *nudged loss* the energy holds the label's loss times β, and so has the sign of β, which a centred nudge flips
at every batch. It is also nearly all loss, of which inference removes only a little. So the figures of a batch's steps
then show the energy's change, as a share of its size before inference.
"""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pcn_dist.runs.logs import TraceLayout
from pcn_dist.runs.report.axes import (
    MAX_POINTS,
    batch_axes,
    choose_y_scale,
    evenly_spaced,
    figure_of,
    new_axes,
    short_path,
)

# The most that one figure shows of each.
_MAX_EPOCHS = 12
_MAX_BATCHES = 200
_MAX_LEGEND_ROWS = 16


def energy_by_epoch(layout: TraceLayout, traces: np.ndarray, *, is_nudged: bool = False) -> Figure | None:
    """Plot the total energy over the steps of a batch: each epoch's mean, in a band of one standard deviation."""
    if not _has_every_step(layout, traces):
        return None
    axes, epoch_colours = _step_axes(layout, traces, is_nudged=is_nudged)
    first_epoch = layout.first_batch // layout.batches_per_epoch
    epochs_in_file = _epochs_begun(layout, traces) - first_epoch
    band_edges = []
    for epoch in first_epoch + evenly_spaced(epochs_in_file, _MAX_EPOCHS):
        start = epoch * layout.batches_per_epoch - layout.first_batch  # negative if the file begins within the epoch
        energies = _totals(traces[max(start, 0) : start + layout.batches_per_epoch], is_nudged=is_nudged)
        mean = energies.mean(axis=0)
        deviation = energies.std(axis=0)
        # The band stays within what occurred, or it could reach below zero.
        low = np.maximum(mean - deviation, energies.min(axis=0))
        high = np.minimum(mean + deviation, energies.max(axis=0))
        colour = epoch_colours.to_rgba(epoch + 1)
        axes.plot(mean, color=colour)
        axes.fill_between(np.arange(len(mean)), low, high, color=colour, alpha=0.15, linewidth=0)
        band_edges += [low, high]
    if not is_nudged:
        choose_y_scale(axes, np.array(band_edges))
    return figure_of(axes)


def energy_by_batch(layout: TraceLayout, traces: np.ndarray, *, is_nudged: bool = False) -> Figure | None:
    """Plot the total energy over the steps of single batches, coloured by epoch."""
    if not _has_every_step(layout, traces):
        return None
    axes, epoch_colours = _step_axes(layout, traces, is_nudged=is_nudged)
    batches = evenly_spaced(len(traces), _MAX_BATCHES)
    energies = _totals(traces[batches], is_nudged=is_nudged)
    for batch, energy in zip(batches, energies, strict=True):
        epoch = (layout.first_batch + batch) // layout.batches_per_epoch
        axes.plot(energy, color=epoch_colours.to_rgba(epoch + 1), alpha=0.5, linewidth=0.7)
    if not is_nudged:
        choose_y_scale(axes, energies)
    return figure_of(axes)


def energy_by_layer(layout: TraceLayout, traces: np.ndarray) -> Figure | None:
    """Plot the size of each prediction's energy after inference, over the batches of the run.

    The colours follow the depth, so the legend of a deep network names only some of the curves.
    """
    indices = evenly_spaced(len(traces), MAX_POINTS)
    settled = traces[indices, layout.inference_rows - 1]
    curves = [(name, energy) for name, energy in zip(layout.predictions, settled.T, strict=True) if energy.any()]
    if not curves:
        return None
    axes = batch_axes("energy after inference")
    batches = layout.first_batch + indices + 1
    shades = np.linspace(0.05, 0.9, len(curves))
    for (name, energy), shade in zip(curves, shades, strict=True):
        label = short_path(name)
        if (energy < 0).any():
            label = f"|{label}|"
        colour = colormaps["turbo"](shade)
        axes.plot(batches, np.abs(energy), ".-", label=label, color=colour, linewidth=0.8, markersize=2)
    choose_y_scale(axes, np.abs([energy for _, energy in curves]))

    figure = figure_of(axes)
    named_lines = [axes.lines[index] for index in evenly_spaced(len(curves), _MAX_LEGEND_ROWS)]
    figure.legend(handles=named_lines, loc="outside right upper", fontsize=8, frameon=False)
    return figure


def _totals(traces: np.ndarray, *, is_nudged: bool) -> np.ndarray:
    """Return [batches, steps] of the total energy or, under a nudged loss, of its relative change."""
    totals = traces.sum(axis=2, dtype=np.float64)
    if not is_nudged:
        return totals
    before = totals[:, :1]
    return np.divide(totals - before, np.abs(before), out=np.zeros_like(totals), where=before != 0)


def _has_every_step(layout: TraceLayout, traces: np.ndarray) -> bool:
    """Whether a batch has steps to plot, and the energy was tracked at all of them."""
    steps, _ = layout.shape
    return steps >= 2 and not np.isnan(traces[-1]).any()


def _step_axes(layout: TraceLayout, traces: np.ndarray, *, is_nudged: bool) -> tuple[Axes, ScalarMappable]:
    """Return axes for the energy over the steps of a batch, and the colour of each epoch, counted from 1."""
    axes = new_axes("step" if layout.learning_rows else "step of inference", "energy, batch mean")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if is_nudged:
        axes.set_ylabel("change in the energy since step 0")
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    if layout.learning_rows:
        boundary = layout.inference_rows - 1
        axes.axvline(boundary, color="grey", linestyle="--", linewidth=1)
        for text, side in (("inference ", "right"), (" learning", "left")):
            axes.text(boundary, 1.01, text, ha=side, color="dimgrey", fontsize=9, transform=axes.get_xaxis_transform())

    epochs = _epochs_begun(layout, traces)
    epoch_colours = ScalarMappable(Normalize(0.5, epochs + 0.5), colormaps["viridis"].resampled(max(epochs, 1)))
    if epochs > 1:
        figure_of(axes).colorbar(epoch_colours, ax=axes, label="epoch", ticks=MaxNLocator(integer=True))
    return axes, epoch_colours


def _epochs_begun(layout: TraceLayout, traces: np.ndarray) -> int:
    return math.ceil((layout.first_batch + len(traces)) / layout.batches_per_epoch)
