"""Shows several runs as one table, and as a page with their curves laid over each other."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics
from pcn_dist.runs.report import html
from pcn_dist.runs.report.axes import HEIGHT, batch_axes, choose_y_scale, figure_of, short_path, without_math
from pcn_dist.runs.report.numbers import COSINE, ENERGY_OVER_BETA, INFERENCE_MEASURES, is_label_fed, is_score, is_share

_ENERGIES = ("train/energy_before_inference", "train/energy")
_TRAINING_METRICS = ("train/loss", *_ENERGIES, ENERGY_OVER_BETA)
_MAX_POINTS = 100
_LEGEND_LINE_INCHES = 0.17
_MAX_LEGEND_LETTERS = 80  # a longer line would be wider than the figure
_LINE_STYLES = ("-", "--", ":", "-.")  # for the groups that must share a colour

Curves = dict[str, np.ndarray]  # by a metric's key, the [points, 2] of batch and value


@dataclass(frozen=True)
class Comparison:
    """Groups of runs side by side. The runs of one group have the same settings, apart from their seeds.

    Attributes:
        header: The title of each column of the table: the settings that differ, `seeds`, and the scores.
        rows: The cells of each group.
        groups: The runs of each group, by the settings that set it apart.
    """

    header: list[str]
    rows: list[list[str]]
    groups: Mapping[str, Sequence[RunFolder]]

    def as_text(self) -> str:
        """Return the table in Markdown, padded so that it also lines up as plain text."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = ["-" * width for width in widths]
        lines = []
        for cells in (self.header, rule, *self.rows):
            padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
            lines.append(f"| {' | '.join(padded)} |")
        return "\n".join(lines)

    def write_page(self, path: Path) -> None:
        """Write a page with the table, and a figure for each metric. The legends refer to the table's row numbers."""
        # The scores come before the settings, which may be too many for the screen.
        seeds_column = self.header.index("seeds")
        table = _html_row(["row", *self.header[seeds_column:], *self.header[:seeds_column]], tag="th")
        for number, cells in enumerate(self.rows, start=1):
            table += _html_row([str(number), *cells[seeds_column:], *cells[:seeds_column]], tag="td")
        pictures = "".join(html.figure(caption, html.png(figure)) for caption, figure in self._captioned_figures())
        body = f'<div class="grid"><table>{table}</table></div>\n<main>{pictures}</main>'
        write_text(path, html.page("Comparison", body))

    def _captioned_figures(self) -> Iterator[tuple[str, Figure]]:
        curves_by_group = {}
        for label, runs in zip(self._legend_entries(), self.groups.values(), strict=True):
            curves_by_group[label] = [_read_curves(run) for run in runs]
        every_run = [curves for group in curves_by_group.values() for curves in group]
        for key in sorted(dict.fromkeys(key for curves in every_run for key in curves), key=_place_on_page):
            caption = f"{key}, not an accuracy" if is_label_fed(key) else key
            yield caption, _plot_metric(key, curves_by_group)

    def _legend_entries(self) -> list[str]:
        """Return each group's row number with its settings or, if any are too long for a legend, its first folder."""
        if max(map(len, self.groups)) <= _MAX_LEGEND_LETTERS:
            names = [without_math(settings) for settings in self.groups]
        else:
            names = [short_path(str(runs[0].path)) for runs in self.groups.values()]
        return [f"{number}: {name}" for number, name in enumerate(names, start=1)]


def _html_row(cells: Sequence[str], tag: str) -> str:
    texts = [escape(cell) for cell in cells]
    if tag == "th":  # a key may wrap between its words, so that more columns fit on the screen
        texts = [re.sub(r"[._/]", r"\g<0><wbr>", text) for text in texts]
    return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"


def _place_on_page(key: str) -> int:
    """Return a sort key that puts the training loss first, then the scores, what inference did, and the energies."""
    if key == "train/loss":
        return 0
    if is_score(key):
        return 1
    return 2 if key in INFERENCE_MEASURES else 3


def _plot_metric(key: str, curves_by_group: Mapping[str, Sequence[Curves]]) -> Figure:
    """Plot one metric of every run that has it, with a colour for each group."""
    axes = batch_axes(key, height=HEIGHT + _LEGEND_LINE_INCHES * len(curves_by_group))
    palette = colormaps["tab10"]
    marker = "" if key in _TRAINING_METRICS else "o"
    plotted = []
    for group_number, (label, group) in enumerate(curves_by_group.items()):
        style_number, colour_number = divmod(group_number, palette.N)
        style = marker + _LINE_STYLES[style_number % len(_LINE_STYLES)]
        colour = palette(colour_number)
        legend_entry: str | None = label
        for curves in group:
            if key not in curves:
                continue
            batches, values = curves[key].T
            axes.plot(batches, values, style, label=legend_entry, color=colour, linewidth=1, markersize=3, alpha=0.8)
            legend_entry = None  # a group has one entry, however many seeds it has
            plotted.append(values)
    if is_share(key):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif not is_score(key) and key != COSINE:
        choose_y_scale(axes, np.concatenate(plotted))
    figure = figure_of(axes)
    figure.legend(loc="outside lower left", fontsize=7, frameon=False)
    return figure


def _read_curves(folder: RunFolder) -> Curves:
    """Return the curves of a run's loss, energy and scores, and of what its inference did."""
    if not folder.metrics.exists():
        return {}
    points_by_key: dict[str, list[tuple[int, float]]] = {}
    for row in read_metrics(folder.metrics):
        for key, value in row.items():
            if key in _TRAINING_METRICS or key in INFERENCE_MEASURES or (is_score(key) and not key.endswith("top3")):
                points_by_key.setdefault(key, []).append((row["batch"], value))
    # Under `learning.nudging: centred` the energy may flip its sign at every batch. Its curve would show nothing else.
    first_energies = [energy for _, energy in points_by_key.get(_ENERGIES[0], [])[:2]]
    if math.prod(first_energies) < 0:
        for key in _ENERGIES:
            del points_by_key[key]
    return {key: _averaged(np.array(points)) for key, points in points_by_key.items()}


def _averaged(points: np.ndarray) -> np.ndarray:
    """Shorten a long curve, by replacing each stretch of neighbouring points with its mean."""
    if len(points) <= _MAX_POINTS:
        return points
    length = 2 * math.ceil(len(points) / (2 * _MAX_POINTS))  # even, so that both signs of a centred nudge count alike
    return np.array([points[first : first + length].mean(axis=0) for first in range(0, len(points), length)])
