"""Writes a run's `report.html`: its results, figures and config, in one file that opens offline."""

import warnings
from collections.abc import Mapping
from html import escape
from typing import Any

from matplotlib.figure import Figure

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics, read_traces
from pcn_dist.runs.report import figures, html
from pcn_dist.runs.report.grid import grid_png
from pcn_dist.runs.report.numbers import is_label_fed, is_share
from pcn_dist.runs.tensor_file import read_tensors

# By the name of each picture, in the order of the page.
_CAPTIONS = {
    "energy_by_epoch": "Energy within a batch: each epoch's mean and one standard deviation",
    "energy_by_batch": "Energy within a batch: single batches, coloured by epoch",
    "energy_by_layer": "Energy of each prediction",
    "losses": "The label's loss on training batches. A wide gap under a high feed-forward loss is collapse",
    "loss": "Loss in nats a token, label-free",
    "accuracy": "Accuracy, label-free",
    "error": "Squared error",
    "r2": "Share of the targets' variance that is explained",
    "predicted_against_true": "Predicted against true targets, on test data",
    "outcomes": "Each label on the test data",
    "confusion": "Confusion matrix of the test data, label-free",
    "time": "Where the time went",
    "class_images": "Images generated from the labels",
    "reconstructions": "Test images, above their reconstructions",
    "forecasts": "Frames of a test sequence, above their predictions from the frames before",
}

# The entries of the summary that stand at the top of the page. The others are folded away under "Job".
_HEADLINE_KEYS = (
    "status",
    "message",
    "batches",
    "epochs",
    "train_seconds",
    "world_size",
    "device",
    "precision",
    "inference_residual",
    "energy_raised_batches",
    "changes",
)
_HEADLINE_PREFIXES = ("test/", "validation/", "no_steps/", "best/")

# An exhibit is a tensor that a run stores for its report. These are plotted, and any other is a grid of images.
_EXHIBIT_PLOTS = {
    "confusion": figures.confusion_matrix,
    "predicted_against_true": figures.against_true,
    "outcomes": figures.label_outcomes,
}


def write_report(folder: RunFolder, summary: Mapping[str, Any]) -> dict[str, bytes]:
    """Write the report of the run in `folder`, and return its pictures as PNGs by name.

    `summary` is empty for a run that is still training, or was killed.
    """
    with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks, and of empty log axes
        plots = _plot_metrics(folder, summary) | _plot_energies(folder)
        pictures = {name: html.png(figure) for name, figure in plots.items() if figure is not None}
        exhibits, classes = _draw_exhibits(folder)
    pictures |= exhibits

    headline = {key: value for key, value in summary.items() if _is_headline(key)}
    job = {key: value for key, value in summary.items() if key not in headline}
    numbered_classes = {str(number): name for number, name in enumerate(classes)}
    captioned = "".join(html.figure(caption, pictures[name]) for name, caption in _CAPTIONS.items() if name in pictures)
    config = escape(folder.config.read_text(errors="replace"))
    sections = [
        _table(headline or {"status": "training, or killed"}),
        f"<main>{captioned}</main>",
        f"<details><summary>Classes</summary>{_table(numbered_classes)}</details>",
        f"<details><summary>Job</summary>{_table(job)}</details>",
        f"<details><summary>Config</summary><pre>{config}</pre></details>",
    ]
    write_text(folder.report, html.page(folder.path.resolve().name, "\n".join(sections)))
    return pictures


def _plot_metrics(folder: RunFolder, summary: Mapping[str, Any]) -> dict[str, Figure | None]:
    rows = []
    if folder.metrics.exists():
        for row in read_metrics(folder.metrics):
            # A long run has many rows, so the entries that are not plotted here are not held.
            rows.append({key: value for key, value in row.items() if not key.startswith(("energy/", "time/"))})
    evaluations = [row for row in rows if "test/count" in row or "validation/count" in row]
    return {
        "losses": figures.losses(rows),
        "loss": figures.score_curves(evaluations, lambda key: key.endswith("/loss"), "loss"),
        "accuracy": figures.score_curves(evaluations, is_share, "share correct"),
        "error": figures.score_curves(evaluations, lambda key: key.endswith("mse"), "mean squared error"),
        "r2": figures.score_curves(evaluations, lambda key: key.endswith("r2"), "R²"),
        "time": figures.time_split(summary),
    }


def _plot_energies(folder: RunFolder) -> dict[str, Figure | None]:
    stored = read_traces(folder.traces)
    if stored is None:
        return {}
    layout, traces = stored
    return {
        "energy_by_epoch": figures.energy_by_epoch(layout, traces),
        "energy_by_batch": figures.energy_by_batch(layout, traces),
        "energy_by_layer": figures.energy_by_layer(layout, traces),
    }


def _draw_exhibits(folder: RunFolder) -> tuple[dict[str, bytes], list[str]]:
    """Return the run's exhibits as PNGs by name, and the names of its classes, which are stored with them."""
    if not folder.exhibits.exists():
        return {}, []
    exhibits, record = read_tensors(folder.exhibits)
    classes = record["classes"]
    pictures = {}
    for name, plot in _EXHIBIT_PLOTS.items():
        if name in exhibits:
            pictures[name] = html.png(plot(exhibits[name].numpy(), classes))
    for name, images in exhibits.items():
        if name not in _EXHIBIT_PLOTS:
            pictures[name] = grid_png(images.numpy(), is_pixels=record["is_pixels"])
    return pictures, classes


def _is_headline(key: str) -> bool:
    return key in _HEADLINE_KEYS or key.startswith(_HEADLINE_PREFIXES)


def _table(values: Mapping[str, Any]) -> str:
    rows = [f"<tr><th>{escape(key)}</th><td>{escape(_format(key, value))}</td></tr>" for key, value in values.items()]
    return f"<table>{''.join(rows)}</table>"


def _format(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if is_label_fed(key):
        return f"{value:.2%}, not an accuracy: the true label was fed into inference"
    if is_share(key):
        return f"{value:.2%}"
    if value >= 1000:
        return f"{value:,.0f}"
    return f"{value:.4g}"
