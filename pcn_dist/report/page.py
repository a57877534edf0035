"""`report.html`: one file that opens offline."""

import base64
import io
import warnings
from collections.abc import Mapping
from html import escape
from typing import Any

from matplotlib.figure import Figure

from pcn_dist.files import write_text
from pcn_dist.report import figures
from pcn_dist.report.grid import grid_png
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.logs import read_metrics, read_traces
from pcn_dist.runs.tensor_file import read_tensors

_CAPTIONS = {
    "energy_by_epoch": "Energy within a batch: each epoch's mean and one standard deviation",
    "energy_by_batch": "Energy within a batch: single batches, coloured by epoch",
    "energy_by_layer": "Energy of each prediction",
    "accuracy": "Accuracy, label-free",
    "error": "Error of the predicted input",
    "confusion": "Confusion matrix of the test data, label-free",
    "time": "Where the time went",
    "class_images": "Images generated from the labels",
    "reconstructions": "Test images, above their reconstructions",
    "forecasts": "Frames of a test sequence, above their predictions from the frames before",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1320px; margin: 2rem auto; padding: 0 1rem }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(480px, 100%), 1fr)); gap: 2rem }
main, details { margin-top: 1rem }
figure { margin: 0 } figcaption, summary { font-weight: 600 } img { width: 100%; max-width: 760px }
th { text-align: left; font-weight: 400; color: #556; padding-right: 2rem } td { font-variant-numeric: tabular-nums }
pre { background: #f4f5f7; padding: 1rem; overflow-x: auto }
"""
_HEADLINE = ("status", "message", "batches", "epochs", "train_seconds", "world_size", "device", "precision")


def write_report(folder: RunFolder, summary: Mapping[str, Any]) -> dict[str, bytes]:
    """Returns the page's figures as PNGs, by name."""
    with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks, and of empty log axes
        pictures, classes = _draw(folder, summary)
    headline = {k: v for k, v in summary.items() if k in _HEADLINE or k.startswith(("test/", "validation/"))}
    name = escape(folder.path.resolve().name)
    sections = "".join(
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" '
        f'src="data:image/png;base64,{base64.b64encode(pictures[key]).decode()}"></figure>\n'
        for key, caption in _CAPTIONS.items()
        if key in pictures
    )
    write_text(
        folder.report,
        f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{name}</title><style>{_STYLE}</style></head><body>
<h1>{name}</h1>
{_table(headline or {"status": "training, or killed"})}
<main>{sections}</main>
<details><summary>Classes</summary>{_table({str(number): label for number, label in enumerate(classes)})}</details>
<details><summary>Job</summary>{_table({k: v for k, v in summary.items() if k not in headline})}</details>
<details><summary>Config</summary><pre>{escape(folder.config.read_text(errors="replace"))}</pre></details>
</body></html>
""",
    )
    return pictures


def _draw(folder: RunFolder, summary: Mapping[str, Any]) -> tuple[dict[str, bytes], list[str]]:
    rows = read_metrics(folder.metrics) if folder.metrics.exists() else []
    scores = [row for row in rows if "test/count" in row or "validation/count" in row]
    drawn = {
        "accuracy": figures.score_curves(scores, "top"),
        "error": figures.score_curves(scores, "mse"),
        "time": figures.time_split(summary),
    }
    if traces := read_traces(folder.traces):
        for plot in (figures.energy_by_epoch, figures.energy_by_batch, figures.energy_by_layer):
            drawn[plot.__name__] = plot(*traces)
    exhibits, record = read_tensors(folder.exhibits) if folder.exhibits.exists() else ({}, {"classes": []})
    if "confusion" in exhibits:
        drawn["confusion"] = figures.confusion_matrix(exhibits.pop("confusion").numpy(), record["classes"])
    pictures = {name: _png(figure) for name, figure in drawn.items() if figure is not None}
    pictures |= {name: grid_png(images.numpy(), record["is_pixels"]) for name, images in exhibits.items()}
    return pictures, record["classes"]


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=120, metadata={"Software": None})
    return file.getvalue()


def _table(values: Mapping[str, Any]) -> str:
    rows = (f"<tr><th>{escape(key)}</th><td>{escape(_shown(key, value))}</td></tr>" for key, value in values.items())
    return f"<table>{''.join(rows)}</table>"


def _shown(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if "label_fed" in key:
        return f"{value:.2%}, not an accuracy: the true label was fed into inference"
    return f"{value:.2%}" if "top" in key else f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
