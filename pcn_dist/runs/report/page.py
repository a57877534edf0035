"""Writes a run's `report.html`: its results, figures and config, in one file that opens offline."""

import warnings
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import yaml
from matplotlib.figure import Figure

from pcn_dist.files import write_text
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics, read_traces
from pcn_dist.runs.report import energy_figures, figures, html
from pcn_dist.runs.report.grid import grid_png
from pcn_dist.runs.report.names import explain_layers
from pcn_dist.runs.report.numbers import (
    COSINE,
    DISTANCE,
    ENERGY_OVER_BETA,
    INFERENCE_MEASURES,
    NEGATIVE_NUDGE,
    RESIDUAL,
    SETTLED,
    by_sign,
    is_label_fed,
    is_measure,
    is_share,
)
from pcn_dist.runs.tensor_file import read_tensors

# By the name of each picture, in the order of the page.
_CAPTIONS = {
    "losses": "The label's loss on training batches. A wide gap under a high feed-forward loss is collapse",
    "loss": "Loss in nats a token, label-free",
    "accuracy": "Accuracy, label-free",
    "error": "Squared error",
    "r2": "Share of the targets' variance that is explained",
    "residual": "Residual: the share of the energy's gradient that inference leaves. At 0 it has settled",
    "distance": "Distance of the weights' update from backprop's, over the length of backprop's",
    "cosine": "Cosine between the weights' update and backprop's, in the layer where it is lowest",
    "distance_by_layer": "Distance from backprop's update in each layer, at the final weights",
    "energy_by_epoch": "Energy within a batch: each epoch's mean and one standard deviation",
    "energy_by_batch": "Energy within a batch: single batches, coloured by epoch",
    "energy_by_layer": "Energy of each prediction: the cost of one layer's error",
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
    SETTLED,
    *INFERENCE_MEASURES,
    *(NEGATIVE_NUDGE + key for key in INFERENCE_MEASURES),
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


class _Method(NamedTuple):
    """What a report must know of the run's config."""

    kind: str = ""
    nudging: str = "none"
    has_inference: bool = True


def write_report(folder: RunFolder, summary: Mapping[str, Any]) -> dict[str, bytes]:
    """Write the report of the run in `folder`, and return its pictures as PNGs by name.

    `summary` is empty for a run that is still training, or was killed.
    """
    config = folder.config.read_text(errors="replace")
    method = _method_of(config)
    rows = [by_sign(row, method.nudging) for row in _read_rows(folder)]
    summary = by_sign(summary, method.nudging)
    if not method.has_inference:
        summary = {key: value for key, value in summary.items() if not is_measure(key)}
    with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
        plots = _plot_metrics(rows, summary, has_inference=method.has_inference)
        if method.has_inference:  # backprop's energy is only its loss
            plots |= _plot_energies(folder, rows)
        pictures = {name: html.png(figure) for name, figure in plots.items() if figure is not None}
        exhibit_pictures, classes = _draw_exhibits(folder)
    pictures |= exhibit_pictures

    headline = {key: value for key, value in summary.items() if _is_headline(key)}
    job = {key: value for key, value in summary.items() if key not in headline}
    captions = _captions(folder, method)
    captioned = "".join(html.figure(caption, pictures[name]) for name, caption in captions.items() if name in pictures)
    sections = [
        _table(headline or {"status": "training, or killed"}),
        f"<main>{captioned}</main>",
        _class_list(classes, summary),
        f"<details><summary>Job</summary>{_table(job)}</details>",
        f"<details><summary>Config</summary><pre>{escape(config)}</pre></details>",
    ]
    write_text(folder.report, html.page(folder.path.resolve().name, "\n".join(sections)))
    return pictures


def _method_of(config_text: str) -> _Method:
    try:
        config = yaml.safe_load(config_text)
        learning = config["learning"]
        return _Method(config["model"]["kind"], learning["nudging"], has_inference=learning["rule"] != "backprop")
    except (yaml.YAMLError, LookupError, TypeError):  # it was edited, and the metrics can still be drawn
        return _Method()


def _captions(folder: RunFolder, method: _Method) -> dict[str, str]:
    """Return the caption of each picture. Those of the figures by layer say what the layers' names mean."""
    if not method.has_inference:
        return _CAPTIONS | {"losses": "The label's loss on training batches"}
    stored = read_traces(folder.traces)
    explanation = explain_layers(method.kind, stored[0].predictions if stored else ())
    by_layer = ("distance_by_layer", "energy_by_layer")
    return _CAPTIONS | {name: f"{_CAPTIONS[name]}. {explanation}".strip() for name in by_layer}


def _read_rows(folder: RunFolder) -> list[dict[str, Any]]:
    """Return the rows of `metrics.jsonl`. A long run has many, so the entries that are not plotted are left out."""
    if not folder.metrics.exists():
        return []
    unplotted = ("energy/", "time/", *(f"{sign}{key}/" for sign in ("", NEGATIVE_NUDGE) for key in (COSINE, DISTANCE)))
    rows = read_metrics(folder.metrics)
    return [{key: value for key, value in row.items() if not key.startswith(unplotted)} for row in rows]


def _plot_metrics(
    rows: Sequence[Mapping[str, Any]], summary: Mapping[str, Any], *, has_inference: bool
) -> dict[str, Figure | None]:
    """Return the figures of the losses, scores, inference and time, by their names in `_CAPTIONS`."""
    evaluations = [row for row in rows if "test/count" in row or "validation/count" in row]
    return {
        "losses": figures.losses(rows, has_inference=has_inference),
        "loss": figures.score_curves(evaluations, lambda key: key.endswith("/loss"), "loss"),
        "accuracy": figures.score_curves(evaluations, is_share, "share correct"),
        "error": figures.score_curves(evaluations, lambda key: key.endswith("mse"), "mean squared error"),
        "r2": figures.score_curves(evaluations, lambda key: key.endswith("r2"), "R²"),
        "residual": figures.inference_measure(evaluations, RESIDUAL, "residual"),
        "distance": figures.inference_measure(evaluations, DISTANCE, "relative distance"),
        "cosine": figures.inference_measure(evaluations, COSINE, "lowest cosine"),
        "distance_by_layer": figures.distance_by_layer(summary),
        "time": figures.time_split(summary),
    }


def _plot_energies(folder: RunFolder, rows: Sequence[Mapping[str, Any]]) -> dict[str, Figure | None]:
    """Return the figures of the trace file, which holds each batch's energies step by step."""
    stored = read_traces(folder.traces)
    if stored is None:
        return {}
    layout, traces = stored
    # A run of an earlier release shows its nudged loss only by the energy's sign.
    is_nudged = any(ENERGY_OVER_BETA in row or row["train/energy_before_inference"] < 0 for row in rows)
    return {
        "energy_by_epoch": energy_figures.energy_by_epoch(layout, traces, is_nudged=is_nudged),
        "energy_by_batch": energy_figures.energy_by_batch(layout, traces, is_nudged=is_nudged),
        "energy_by_layer": energy_figures.energy_by_layer(layout, traces),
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


def _class_list(classes: Sequence[str], summary: Mapping[str, Any]) -> str:
    """Return the section that gives each class's number. A language model's tokens are no classes, and get none."""
    is_language_model = "test/loss" in summary
    if is_language_model or not classes:
        return ""
    numbered_classes = {str(number): name for number, name in enumerate(classes)}
    return f"<details><summary>Classes</summary>{_table(numbered_classes)}</details>"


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
