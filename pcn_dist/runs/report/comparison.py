"""Shows several runs as one table, and as a page with their curves laid over each other."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics
from pcn_dist.runs.report import figures, html
from pcn_dist.runs.report.numbers import is_label_fed, is_score

_TRAINING_METRICS = ("train/energy_before_inference", "train/energy")
_MAX_POINTS = 100
_LEGEND_LINE_INCHES = 0.17

Curves = dict[str, np.ndarray]  # by a metric's key, the [points, 2] of batch and value


@dataclass(frozen=True)
class Comparison:
    """Groups of runs side by side. The runs of one group have the same settings, apart from their seeds.

    Attributes:
        header: The title of each column of the table.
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
        """Write a page with the table, and a figure for each metric."""
        table = _html_row(self.header, tag="th") + "".join(_html_row(cells, tag="td") for cells in self.rows)
        pictures = "".join(html.figure(caption, html.png(figure)) for caption, figure in self._captioned_figures())
        body = f'<table class="grid">{table}</table>\n<main>{pictures}</main>'
        write_text(path, html.page("Comparison", body))

    def _captioned_figures(self) -> Iterator[tuple[str, Figure]]:
        curves_by_group = {label: [_read_curves(run) for run in runs] for label, runs in self.groups.items()}
        every_run = [curves for group in curves_by_group.values() for curves in group]
        for key in dict.fromkeys(key for curves in every_run for key in curves):
            caption = f"{key}, not an accuracy" if is_label_fed(key) else key
            yield caption, _plot_metric(key, curves_by_group)


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _plot_metric(key: str, curves_by_group: Mapping[str, Sequence[Curves]]) -> Figure:
    """Plot one metric of every run that has it, with a colour for each group."""
    axes = figures.new_axes("batch", key, height=figures.HEIGHT + _LEGEND_LINE_INCHES * len(curves_by_group))
    palette = colormaps["tab10"]
    line_style = "o-" if is_score(key) else "-"
    is_positive = True
    for group_number, (label, group) in enumerate(curves_by_group.items()):
        colour = palette(group_number % palette.N)
        legend_entry: str | None = figures.without_math(label)
        for curves in group:
            if key not in curves:
                continue
            batches, values = curves[key].T
            axes.plot(
                batches, values, line_style, label=legend_entry, color=colour, linewidth=1, markersize=3, alpha=0.8
            )
            legend_entry = None  # a group has one entry, however many seeds it has
            is_positive = is_positive and values.min() > 0
    if is_positive and not is_score(key):
        axes.set_yscale("log")
    figure = figures.figure_of(axes)
    figure.legend(loc="outside lower left", fontsize=7, frameon=False)
    return figure


def _read_curves(folder: RunFolder) -> Curves:
    """Return the curves of a run's energy and scores."""
    if not folder.metrics.exists():
        return {}
    points_by_key: dict[str, list[tuple[int, float]]] = {}
    for row in read_metrics(folder.metrics):
        for key, value in row.items():
            if key in _TRAINING_METRICS or (is_score(key) and not key.endswith("top3")):
                points_by_key.setdefault(key, []).append((row["batch"], value))
    return {key: _averaged(np.array(points)) for key, points in points_by_key.items()}


def _averaged(points: np.ndarray) -> np.ndarray:
    """Shorten a long curve, by replacing each stretch of neighbouring points with its mean."""
    stretches = np.array_split(points, min(len(points), _MAX_POINTS))
    return np.array([stretch.mean(axis=0) for stretch in stretches])
