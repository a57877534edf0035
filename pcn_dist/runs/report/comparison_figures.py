"""Draws a comparison's figures at a paper's size: mean curves, the score against a setting, and distances by layer.

A *series* is what one entry of a legend stands for. Each has its own marker and dashes as well as its colour, so the
figures can be read in grey. Where there are many, a figure gets a *panel* for each value of one setting.
"""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter
from matplotlib.transforms import ScaledTranslation

from pcn_dist.files import durable
from pcn_dist.runs.report import html
from pcn_dist.runs.report.axes import choose_y_scale, evenly_spaced, short_path, without_math
from pcn_dist.runs.report.comparison import Comparison, Row, Spread
from pcn_dist.runs.report.mean_curves import MeanCurve, mean_curves
from pcn_dist.runs.report.names import explain_layers, short_keys
from pcn_dist.runs.report.numbers import (
    COSINE,
    DISTANCE,
    ENERGY_OVER_BETA,
    NEGATIVE_NUDGE,
    RESIDUAL,
    as_number,
    is_score,
    is_share,
    score_title,
)
from pcn_dist.text_table import printable

# In inches. The width is that of the text in a one-column paper.
_WIDTH = 5.5
_PANEL_HEIGHT = 1.7
_MARGIN_HEIGHT = 0.7
_TEXT_LINE = 0.15
_DODGE = 0.025  # between the error bars of neighbouring series

_PAPER_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # publishers refuse matplotlib's default, Type 3
}
_PNG_DPI = 300
_LETTERS_IN_A_LINE = 85

# Okabe and Ito's colours, which colour-blind readers can tell apart, less those that fade in grey.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_BACKPROP_COLOURS = ("black", "#555555", "#888888")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)), (0, (8, 2)))

_MAX_SERIES_IN_A_PANEL = 6
_MAX_PANELS = 12
_MAX_LAYER_NAMES = 24  # over the figure's width
_MARKERS_ON_A_CURVE = 6
_LOGARITHMIC_SPAN = 10

_RULE = "learning.rule"
_TITLES = {
    "train/loss": "training loss",
    "train/energy": "energy after inference",
    "train/energy_before_inference": "energy before inference",
    ENERGY_OVER_BETA: "energy after inference, over β",
    RESIDUAL: "residual",
    DISTANCE: "distance from backprop",
    COSINE: "lowest cosine",
}

Style = dict[str, Any]


class _Series(NamedTuple):
    label: str
    style: Style
    rows: list[Row]  # one, or one for each value of the key that the x axis shows


class _Picture(NamedTuple):
    name: str  # of its files
    caption: str
    figure: Figure


def draw_all(comparison: Comparison, against: str | None, folder: Path | None) -> str:
    """Return the HTML of every figure, and write each into `folder`, if given, as a PDF and a PNG.

    The main score is plotted against the key `against`, or by default against each setting that is a number.
    """
    keys = [against] if against else [key for key in comparison.keys if _numbers_of(comparison, key)]
    figures = []
    # The warnings are of glyphs that the font lacks.
    with matplotlib.rc_context(_PAPER_STYLE), warnings.catch_warnings(action="ignore"):
        for name, caption, figure in (*_against(comparison, keys), *_curves(comparison), *_by_layer(comparison)):
            figures.append(html.figure(caption, html.png(figure)))
            if folder is not None:
                figure.set_layout_engine("none")  # it is laid out now, and doing so again takes as long as drawing
                stem = re.sub(r"[^\w.]+", "-", name)
                _save(figure, folder / f"{stem}.pdf", metadata={"CreationDate": None})
                _save(figure, folder / f"{stem}.png", dpi=_PNG_DPI)
    return "".join(figures)


def _save(figure: Figure, path: Path, **options: Any) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:], **options)
    with durable(path) as file:
        file.write(content.getvalue())


# The score against a setting.


def _against(comparison: Comparison, keys: Sequence[str]) -> Iterator[_Picture]:
    for key in keys:
        for score in comparison.main_scores():
            rows = [row for row in comparison.rows if row.spread(score)]
            plot = partial(_plot_against, key=key, score=score, places=_places_of(comparison, key))
            figure = _new_figure(comparison, rows, plot, x_label=_short_key(comparison, key), y_key=score, x_key=key)
            caption = f"{score} against {key}: the mean over seeds, and one standard deviation"
            if any(row.settings[key] is None for row in rows):
                caption += ". A level line stands for runs on which that key has no effect"
            yield _Picture(f"{score}-against-{key}", caption, figure)


class _Places(NamedTuple):
    """Where a setting's values lie on an axis."""

    by_value: dict[str, float]
    scale: str


def _numbers_of(comparison: Comparison, key: str) -> dict[str, float]:
    """Return a setting's values as numbers, by their text, or nothing unless all are numbers."""
    values = [value for row in comparison.rows if (value := row.settings[key]) is not None]
    numbers = {value: number for value in values if (number := as_number(value)) is not None}
    return numbers if numbers.keys() == set(values) else {}


def _places_of(comparison: Comparison, key: str) -> _Places:
    """Place numbers on a linear or a logarithmic axis. Words, and numbers that suit neither, are evenly spaced."""
    numbers = _numbers_of(comparison, key)
    sizes = [abs(number) for number in numbers.values() if number]
    if sizes and max(sizes) < _LOGARITHMIC_SPAN * min(sizes):
        return _Places(numbers, "linear")
    if numbers and min(numbers.values()) > 0:
        return _Places(numbers, "log")
    values = list(dict.fromkeys(value for row in comparison.rows if (value := row.settings[key]) is not None))
    if numbers:
        values.sort(key=lambda value: numbers[value])
    return _Places({value: place for place, value in enumerate(values)}, "linear")


def _plot_against(axes: Axes, all_series: Sequence[_Series], *, key: str, score: str, places: _Places) -> None:
    axes.set_xscale(places.scale)
    sloped = [series for series in all_series if series.rows[0].settings[key] is not None]
    for series in all_series:
        points = [(row.settings[key], spread) for row in series.rows if (spread := row.spread(score))]
        placed = [(places.by_value[value], spread) for value, spread in points if value is not None]
        placed.sort(key=lambda point: point[0])
        if placed:
            _plot_error_bars(axes, placed, series, among=sloped or all_series)
        for value, spread in points:
            if value is None:
                _plot_level(axes, spread, series.style)
    labels = [short_path(printable(value) or "unset") for value in places.by_value]
    axes.set_xticks(list(places.by_value.values()), labels)
    axes.xaxis.set_minor_locator(NullLocator())
    # A value at which every run diverged keeps its place.
    axes.update_datalim([(place, 0) for place in places.by_value.values()], updatey=False)
    axes.margins(x=0.1)
    _slant_if_crowded(axes, labels)


def _plot_level(axes: Axes, spread: Spread, style: Style) -> None:
    """Draw a line across the axes, in a band. Its markers are at the ends, where none can pass for a measured point."""
    axes.plot([0.02, 0.98], [spread.mean] * 2, transform=axes.get_yaxis_transform(), **style)
    deviation = spread.std or 0
    axes.axhspan(spread.mean - deviation, spread.mean + deviation, color=style["color"], alpha=0.12, linewidth=0)


def _plot_error_bars(
    axes: Axes, points: Sequence[tuple[float, Spread]], series: _Series, among: Sequence[_Series]
) -> None:
    """Plot means with their standard deviations, a little to one side, so that no series hides another's bars."""
    labels = [other.label for other in among]
    place = labels.index(series.label) - (len(labels) - 1) / 2 if series.label in labels else 0
    shift = ScaledTranslation(
        place * _DODGE * min(_MAX_SERIES_IN_A_PANEL / len(labels), 1), 0, axes.figure.dpi_scale_trans
    )
    x = [x for x, _ in points]
    means = np.array([spread.mean for _, spread in points])
    deviations = np.array([spread.std or 0 for _, spread in points])
    axes.errorbar(x, means, deviations, elinewidth=0.7, transform=axes.transData + shift, **series.style)
    # Shifted points do not count toward the limits.
    axes.update_datalim([*zip(x, means - deviations, strict=True), *zip(x, means + deviations, strict=True)])
    axes.autoscale_view()


def _slant_if_crowded(axes: Axes, labels: Sequence[str]) -> None:
    """Slant the labels of the x axis, if they would touch."""
    if len(labels) * (max(map(len, labels)) + 1) > _LETTERS_IN_A_LINE * 0.8 / _panels_across(axes):
        for label in axes.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def _panels_across(axes: Axes) -> int:
    grid = axes.get_gridspec()
    assert grid is not None
    return grid.ncols


# Curves over the batches.


def _curves(comparison: Comparison) -> Iterator[_Picture]:
    curves_by_row = {row: mean_curves(row) for row in comparison.rows}
    keys = list(dict.fromkeys(key for curves in curves_by_row.values() for key in curves))
    has_signs = any(key.startswith(NEGATIVE_NUDGE) for key in keys)
    for key in sorted(keys, key=_place_on_page):
        curves = {row: curves[key] for row, curves in curves_by_row.items() if key in curves}
        is_final_score = key.startswith("test/") and all(len(curve.batches) == 1 for curve in curves.values())
        if is_final_score and key.replace("test/", "validation/") in keys:
            continue
        plot = partial(_plot_curves, curves=curves)
        figure = _new_figure(comparison, list(curves), plot, x_label="batch", y_key=key, has_signs=has_signs)
        if not is_score(key) and not key.endswith(COSINE):
            choose_y_scale(figure.axes[0], np.concatenate([curve.mean for curve in curves.values()]))
        title = _title(key, has_signs=has_signs)
        yield _Picture(key, f"{title}: the mean over seeds, in a band of one standard deviation", figure)


def _place_on_page(key: str) -> int:
    """Return a sort key that puts the training loss first, then the scores, what inference did, and the energies."""
    if key == "train/loss":
        return 0
    if is_score(key):
        return 1
    return 3 if key.startswith("train/") else 2


def _plot_curves(axes: Axes, all_series: Sequence[_Series], *, curves: dict[Row, MeanCurve]) -> None:
    alpha = min(0.15, 0.4 / len(all_series))  # bands that lie on each other must not hide the curves in grey
    for number, series in enumerate(all_series):
        curve = curves[series.rows[0]]
        stride = max(len(curve.batches) // _MARKERS_ON_A_CURVE, 1)
        first_marker = number * stride // len(all_series)  # staggered, for curves that lie on each other
        axes.plot(curve.batches, curve.mean, markevery=(first_marker, stride), **series.style)
        axes.fill_between(curve.batches, curve.low, curve.high, color=series.style["color"], alpha=alpha, linewidth=0)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.update_datalim([(0, 0)], updatey=False)  # so that a lone point shows its place


# Distances by layer.


def _by_layer(comparison: Comparison) -> Iterator[_Picture]:
    has_signs = NEGATIVE_NUDGE + DISTANCE in comparison.result_keys
    for key in (DISTANCE, NEGATIVE_NUDGE + DISTANCE):
        prefix = f"{key}/"
        layers = [name.removeprefix(prefix) for name in comparison.result_keys if name.startswith(prefix)]
        rows = [row for row in comparison.rows if any(row.spread(prefix + layer) for layer in layers)]
        if not rows:
            continue
        explanation = " ".join(dict.fromkeys(explain_layers(row.kind, layers) for row in rows)).strip()
        plot = partial(_plot_layers, prefix=prefix, layers=layers)
        figure = _new_figure(comparison, rows, plot, x_label="layer", y_key=key, has_signs=has_signs, note=explanation)
        figure.axes[0].set_ylim(bottom=0)
        caption = f"{_title(key, has_signs=has_signs)} in each layer, at the final weights: the mean over seeds"
        yield _Picture(f"{key}-by-layer", f"{caption}, and one standard deviation", figure)


def _plot_layers(axes: Axes, all_series: Sequence[_Series], *, prefix: str, layers: Sequence[str]) -> None:
    for series in all_series:
        spreads = [series.rows[0].spread(prefix + layer) for layer in layers]
        points = [(float(place), spread) for place, spread in enumerate(spreads) if spread]
        _plot_error_bars(axes, points, series, among=all_series)
    named = evenly_spaced(len(layers), _MAX_LAYER_NAMES // _panels_across(axes))
    labels = [short_path(printable(layers[place])) for place in named]
    axes.set_xticks(named, labels)
    axes.margins(x=0.1)
    _slant_if_crowded(axes, labels)


# What all figures share.


def _new_figure(
    comparison: Comparison,
    rows: Sequence[Row],
    plot: Callable[[Axes, Sequence[_Series]], None],
    *,
    x_label: str,
    y_key: str,
    x_key: str | None = None,
    has_signs: bool = False,
    note: str = "",
) -> Figure:
    """Return a figure of these rows, with its panels, labels and legend.

    Args:
        comparison: All rows. They decide the panels and styles, which are thus the same from figure to figure.
        rows: Those that have something to show.
        plot: Draws the series of one panel.
        x_label: Of the x axis.
        y_key: The metric on the y axis.
        x_key: The setting on the x axis, if that is what it shows.
        has_signs: Whether a measure of inference must say which sign of the nudge it is for.
        note: Sentences to print with the legend.
    """
    panels = _panels(comparison, rows, x_key)
    legend = {series.label: series.style for all_series in panels.values() for series in all_series}
    labels = [textwrap.fill(label, _LETTERS_IN_A_LINE - 10) for label in legend]
    columns = min(max(_LETTERS_IN_A_LINE // (max(map(len, labels)) + 9), 1), 4)
    footnote = textwrap.wrap(f"{note} {_runs_left_out(comparison)}".strip(), _LETTERS_IN_A_LINE + 10)
    text_lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns) + len(footnote)

    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    height = down * _PANEL_HEIGHT + _MARGIN_HEIGHT + text_lines * _TEXT_LINE
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    for number, (title, all_series) in enumerate(panels.items()):
        first = figure.axes[0] if figure.axes else None
        axes = figure.add_subplot(down, across, number + 1, sharex=first, sharey=first, title=title, xlabel=x_label)
        plot(axes, all_series)
        if number % across:
            axes.tick_params(axis="y", which="both", labelleft=False)
        else:
            axes.set_ylabel(_title(y_key, has_signs=has_signs))
    if is_share(y_key):
        figure.axes[0].yaxis.set_major_formatter(PercentFormatter(1))

    handles = [Line2D([], [], **style) for style in legend.values()]
    title = "\n".join(footnote)
    options = {"ncols": columns, "frameon": False, "handlelength": 3.5, "title_fontsize": 7}
    figure.legend(handles, labels, loc="outside lower center", title=title or None, **options)
    return figure


def _panels(comparison: Comparison, rows: Sequence[Row], x_key: str | None) -> dict[str, list[_Series]]:
    """Return the series of each panel, by its title. A row on which the panels' key has no effect is in all."""
    keys = [key for key in comparison.keys if key != x_key]
    panel_key = _panel_key(comparison.rows, keys)
    series_keys = [key for key in keys if key != panel_key]
    all_series: dict[tuple, _Series] = {}
    for row in comparison.rows:
        values = _values(row, series_keys)
        if values not in all_series:
            is_backprop = row.is_backprop and x_key != _RULE
            same_rule = sum(series.style["color"] in _BACKPROP_COLOURS for series in all_series.values())
            number = same_rule if is_backprop else len(all_series) - same_rule
            style = _style(number, is_backprop=is_backprop)
            all_series[values] = _Series(_label(comparison, row, series_keys, x_key), style, rows=[])
        if row in rows:
            all_series[values].rows.append(row)
    shown = [series for series in all_series.values() if series.rows]
    if panel_key is None:
        return {"": shown}

    panel_values = dict.fromkeys(value for row in rows if (value := row.settings[panel_key]) is not None)
    panels: dict[str, list[_Series]] = {}
    for value in sorted(panel_values, key=lambda value: as_number(value) or 0):
        title = f"{_short_key(comparison, panel_key)} = {short_path(printable(value) or 'unset')}"
        if title in panels:  # two long values have the same ending
            title += f" ({len(panels) + 1})"
        panels[title] = []
        for series in shown:
            own_rows = [row for row in series.rows if row.settings[panel_key] in (value, None)]
            if own_rows:
                panels[title].append(series._replace(rows=own_rows))
    return panels or {"": shown}


def _panel_key(rows: Sequence[Row], keys: Sequence[str]) -> str | None:
    """Return the key that leaves the fewest series when each of its values gets a panel, or None if one will do."""

    def count_series(without: str | None) -> int:
        return len({_values(row, [key for key in keys if key != without]) for row in rows})

    if count_series(without=None) <= _MAX_SERIES_IN_A_PANEL:
        return None
    candidates = [key for key in keys if key != _RULE and len({row.settings[key] for row in rows}) <= _MAX_PANELS]
    # A sweep of one key would leave a single line in each panel, and nothing to compare it with.
    candidates = [key for key in candidates if 1 < count_series(without=key) < count_series(without=None)]
    return min(candidates, key=count_series, default=None)


def _values(row: Row, keys: Sequence[str]) -> tuple[str | None, ...]:
    return tuple(row.settings[key] for key in keys)


def _style(number: int, *, is_backprop: bool) -> Style:
    """Return the look of a rule's series of this number. Backprop's are black or grey, with hollow markers."""
    colours = _BACKPROP_COLOURS if is_backprop else _COLOURS
    colour = colours[number % len(colours)]
    dashes = _DASHES[(number if is_backprop else number + 1) % len(_DASHES)]
    fill = "white" if is_backprop else colour
    return {"color": colour, "linestyle": dashes, "marker": _MARKERS[number % len(_MARKERS)], "markerfacecolor": fill}


def _label(comparison: Comparison, row: Row, keys: Sequence[str], x_key: str | None) -> str:
    """Return a legend's entry, which gives the row's values of these keys."""
    parts = []
    for key in keys:
        value = row.settings[key]
        if key != _RULE and value is not None:
            parts.append(f"{_short_key(comparison, key)}={without_math(printable(value)) or 'unset'}")
    if x_key == _RULE:
        return ", ".join(parts) or "all runs"
    if not parts:
        return "backprop" if row.is_backprop else "predictive coding"
    if _RULE in comparison.keys:
        parts.insert(0, "backprop" if row.is_backprop else "PC")
    return ", ".join(parts)


def _short_key(comparison: Comparison, key: str) -> str:
    return "β" if key == "learning.beta" else without_math(printable(short_keys(comparison.keys)[key]))


def _title(key: str, *, has_signs: bool) -> str:
    """Return what a metric is called on its axis."""
    measure = key.removeprefix(NEGATIVE_NUDGE)
    title = _TITLES.get(measure) or score_title(key).replace("/", " ")
    if has_signs and measure in (RESIDUAL, DISTANCE, COSINE):
        title += ", +β" if key == measure else ", \N{MINUS SIGN}β"
    return title


def _runs_left_out(comparison: Comparison) -> str:
    """Return a sentence that counts the runs that have not finished, if there are any."""
    diverged = sum(row.count("diverged") for row in comparison.rows)
    unfinished = sum(row.count("stopped", "unfinished") for row in comparison.rows)
    sentences = []
    if diverged:
        sentences.append(f"Runs that diverged are left out: {diverged}.")
    if unfinished:
        sentences.append(f"Unfinished runs: {unfinished}. They are left out, except in curves with no finished seed.")
    return " ".join(sentences)
