"""`report.html`: one file that opens offline."""

import warnings
from collections.abc import Mapping
from html import escape
from typing import Any

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics, read_traces
from pcn_dist.runs.report import figures, html
from pcn_dist.runs.report.grid import grid_png
from pcn_dist.runs.report.numbers import is_share
from pcn_dist.runs.tensor_file import read_tensors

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
_HEADLINE: tuple[str, ...] = (
    "status",
    "message",
    "batches",
    "epochs",
    "train_seconds",
    "world_size",
    "device",
    "precision",
)
_HEADLINE += ("inference_residual", "energy_raised_batches", "changes")


def write_report(folder: RunFolder, summary: Mapping[str, Any]) -> dict[str, bytes]:
    """Returns the page's figures as PNGs, by name."""
    with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks, and of empty log axes
        pictures, classes = _draw(folder, summary)
    headline = {
        k: v
        for k, v in summary.items()
        if k in _HEADLINE or k.startswith(("test/", "validation/", "no_steps/", "best/"))
    }
    sections = "".join(html.figure(caption, pictures[key]) for key, caption in _CAPTIONS.items() if key in pictures)
    body = f"""{_table(headline or {"status": "training, or killed"})}
<main>{sections}</main>
<details><summary>Classes</summary>{_table({str(number): label for number, label in enumerate(classes)})}</details>
<details><summary>Job</summary>{_table({k: v for k, v in summary.items() if k not in headline})}</details>
<details><summary>Config</summary><pre>{escape(folder.config.read_text(errors="replace"))}</pre></details>"""
    write_text(folder.report, html.page(folder.path.resolve().name, body))
    return pictures


def _draw(folder: RunFolder, summary: Mapping[str, Any]) -> tuple[dict[str, bytes], list[str]]:
    every_row = read_metrics(folder.metrics) if folder.metrics.exists() else []
    rows = [{key: value for key, value in row.items() if not key.startswith(("energy/", "time/"))} for row in every_row]
    scores = [row for row in rows if "test/count" in row or "validation/count" in row]
    drawn = {
        "losses": figures.losses(rows),
        "loss": figures.score_curves(scores, lambda key: key.endswith("/loss"), "loss"),
        "accuracy": figures.score_curves(scores, is_share, "share correct"),
        "error": figures.score_curves(scores, lambda key: key.endswith("mse"), "mean squared error"),
        "r2": figures.score_curves(scores, lambda key: key.endswith("r2"), "R²"),
        "time": figures.time_split(summary),
    }
    if traces := read_traces(folder.traces):
        for plot in (figures.energy_by_epoch, figures.energy_by_batch, figures.energy_by_layer):
            drawn[plot.__name__] = plot(*traces)
    exhibits, record = read_tensors(folder.exhibits) if folder.exhibits.exists() else ({}, {"classes": []})
    plots = {
        "confusion": figures.confusion_matrix,
        "predicted_against_true": figures.against_true,
        "outcomes": figures.label_outcomes,
    }
    drawn |= {
        name: draw(exhibits.pop(name).numpy(), record["classes"]) for name, draw in plots.items() if name in exhibits
    }
    pictures = {name: html.png(figure) for name, figure in drawn.items() if figure is not None}
    pictures |= {name: grid_png(images.numpy(), record["is_pixels"]) for name, images in exhibits.items()}
    return pictures, record["classes"]


def _table(values: Mapping[str, Any]) -> str:
    rows = (f"<tr><th>{escape(key)}</th><td>{escape(_shown(key, value))}</td></tr>" for key, value in values.items())
    return f"<table>{''.join(rows)}</table>"


def _shown(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if "label_fed" in key:
        return f"{value:.2%}, not an accuracy: the true label was fed into inference"
    return f"{value:.2%}" if is_share(key) else f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
