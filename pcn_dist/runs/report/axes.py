"""What all figures share: their size, their axes and legends, and the thinning of long curves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from pcn_dist.text_table import printable

# In inches.
_WIDTH = 6.4
HEIGHT = 3.8

MAX_POINTS = 1000  # of one curve
_MAX_NAME_LENGTH = 20
_MAX_PATH_LENGTH = 26
_LOGARITHMIC_SPAN = 10  # values that lie within this factor of each other read better on a linear axis


def new_axes(x_label: str, y_label: str, height: float = HEIGHT) -> Axes:
    """Return the axes of a new figure. It is made without pyplot, so it needs no display and no closing."""
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def batch_axes(y_label: str, height: float = HEIGHT) -> Axes:
    """Return axes for a metric over the batches of a run. They begin at batch 0, so a lone point shows its place."""
    axes = new_axes("batch", y_label, height)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.update_datalim([(0, 0)], updatey=False)
    return axes


def figure_of(axes: Axes) -> Figure:
    """Return the figure that holds `axes`, which matplotlib types as possibly a subfigure."""
    assert isinstance(axes.figure, Figure)
    return axes.figure


def choose_y_scale(axes: Axes, values: np.ndarray) -> None:
    """Make the y axis logarithmic if the plotted `values` span orders of magnitude, in a way that drops none of them.

    A logarithmic axis has no place for zero or below. Such values get one that is linear near zero.
    """
    values = values[np.isfinite(values)]
    magnitudes = np.abs(values[values != 0])
    if not len(magnitudes) or magnitudes.max() < _LOGARITHMIC_SPAN * magnitudes.min():
        return
    if values.min() > 0:
        axes.set_yscale("log")
        if values.max() < _LOGARITHMIC_SPAN**2 * values.min():  # matplotlib would label so many ticks that they touch
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        return
    smallest_decade = 10 ** np.floor(np.log10(float(magnitudes.min())))
    decades = np.log10(float(magnitudes.max()) / smallest_decade)
    # The linear part takes a tenth of the axis, or its ticks would overlap.
    axes.set_yscale("symlog", linthresh=smallest_decade, linscale=max(decades / 10, 1))


def legend_above(axes: Axes, columns: int = 2) -> Figure:
    """Put the legend above the axes, where it covers no point, and return the figure."""
    figure = figure_of(axes)
    figure.legend(loc="outside upper center", ncols=columns, fontsize=8, frameon=False)
    return figure


def evenly_spaced(count: int, limit: int) -> np.ndarray:
    """Return up to `limit` evenly spaced indices below `count`, among them the first and the last."""
    positions = np.linspace(0, count - 1, min(count, limit))
    return np.unique(positions.round().astype(int))


def without_math(text: str) -> str:
    """Escape the dollar signs between which matplotlib would read a formula."""
    return text.replace("$", r"\$")


def short_name(name: str) -> str:
    """Return a name from the user's data as one short line of printable text."""
    name = printable(name)
    if len(name) > _MAX_NAME_LENGTH:
        return name[: _MAX_NAME_LENGTH - 1] + "…"
    return name


def short_path(name: str) -> str:
    """Return the end of a long name such as `model.encoder.layers.11`, since that is what tells it from the others."""
    if len(name) > _MAX_PATH_LENGTH:
        name = "…" + name[1 - _MAX_PATH_LENGTH :]
    return without_math(name)
