"""Several runs as one table, and as a page with their curves laid over each other."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics
from pcn_dist.runs.report import figures, html
from pcn_dist.runs.report.numbers import is_score

_OF_TRAINING = ("train/energy_before_inference", "train/energy")
_MOST_POINTS = 100

Curves = dict[str, np.ndarray]  # [points, 2] by key


@dataclass(frozen=True)
class Comparison:
    header: list[str]
    rows: list[list[str]]
    groups: Mapping[str, Sequence[RunFolder]]  # by what sets them apart

    def as_text(self) -> str:
        """Markdown that is also lined up."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = [self.header, ["-" * width for width in widths], *self.rows]
        return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)

    def write_page(self, path: Path) -> None:
        lines = [[f"<th>{escape(cell)}</th>" for cell in self.header]]
        lines += [[f"<td>{escape(cell)}</td>" for cell in row] for row in self.rows]
        table = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
        pictures = "".join(html.figure(caption, html.png(figure)) for caption, figure in self._figures())
        write_text(path, html.page("Comparison", f'<table class="grid">{table}</table>\n<main>{pictures}</main>'))

    def _figures(self) -> Iterator[tuple[str, Figure]]:
        curves = {label: [_curves(folder) for folder in folders] for label, folders in self.groups.items()}
        for key in dict.fromkeys(key for runs in curves.values() for run in runs for key in run):
            axes = figures.new_axes("batch", key, height=3.8 + 0.17 * len(curves))
            for number, (label, runs) in enumerate(curves.items()):
                for seed, points in enumerate(run[key] for run in runs if key in run):
                    style: dict[str, Any] = {
                        "color": colormaps["tab10"](number % 10),
                        "linewidth": 1,
                        "markersize": 3,
                        "alpha": 0.8,
                    }
                    axes.plot(
                        *points.T,
                        "o-" if is_score(key) else "-",
                        label=None if seed else label.replace("$", r"\$"),
                        **style,
                    )
            if not is_score(key) and all(
                run[key][:, 1].min() > 0 for runs in curves.values() for run in runs if key in run
            ):
                axes.set_yscale("log")
            figure = figures.figure_of(axes)
            figure.legend(loc="outside lower left", fontsize=7, frameon=False)
            yield key + ", not an accuracy" * ("label_fed" in key), figure


def _curves(folder: RunFolder) -> Curves:
    points: dict[str, list[tuple[int, float]]] = {}
    for row in read_metrics(folder.metrics) if folder.metrics.exists() else ():
        for key in row:
            if key in _OF_TRAINING or (is_score(key) and not key.endswith("top3")):
                points.setdefault(key, []).append((row["batch"], row[key]))
    parts = {key: np.array_split(np.array(own), min(len(own), _MOST_POINTS)) for key, own in points.items()}
    return {key: np.array([part.mean(0) for part in own]) for key, own in parts.items()}
