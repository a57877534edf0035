"""`pcn-dist predict`: writes a run's predictions as CSV, with a row for each input."""

import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from torch import Tensor

from pcn_dist.api import answers, language
from pcn_dist.api.stored_run import StoredRun

_FORMULA_STARTS = ("=", "+", "-", "@")
_LABEL_THRESHOLD = 0.5  # a label applies if its score is above this


def write_predictions(run: StoredRun, path: Path, top_k: int, out: TextIO) -> None:
    """Write the predictions for the inputs in `path`. A classifier lists its `top_k` best classes for each."""
    description = run.experiment.description
    input_names: Sequence[str | int]
    if description.targets == "tokens":
        input_names = language.read_prompts(run, path)  # a prompt is its own name
        scores = answers.scores(run, input_names)
    else:
        inputs = run.read(path)
        input_names = inputs.names
        scores = answers.scores(run, inputs)

    output_names = [_safe_cell(name) for name in description.classes]
    if description.targets in ("classes", "tokens"):
        rows = _class_rows(scores, output_names, top_k)
    elif description.targets == "multi_label":
        rows = _multi_label_rows(scores, output_names)
    else:
        rows = _regression_rows(scores, output_names)

    first_column = ["input", *(_safe_cell(str(name)) for name in input_names)]
    writer = csv.writer(out, lineterminator="\n")
    for first_cell, row in zip(first_column, rows, strict=True):
        writer.writerow([first_cell, *row])


def _class_rows(scores: Tensor, classes: Sequence[str], top_k: int) -> Iterator[list[str]]:
    """Yield a header, and then each input's best classes, each followed by its score."""
    ranking = scores.sort(dim=1, descending=True, stable=True)
    best_scores = ranking.values[:, :top_k]
    best_classes = ranking.indices[:, :top_k]

    header = ["prediction", "score"]
    for place in range(2, best_scores.shape[1] + 1):
        header += [f"prediction_{place}", f"score_{place}"]
    yield header

    for numbers, values in zip(best_classes.tolist(), best_scores.tolist(), strict=True):
        row = []
        for number, value in zip(numbers, values, strict=True):
            row += [classes[number], f"{value:.6g}"]
        yield row


def _multi_label_rows(scores: Tensor, labels: Sequence[str]) -> Iterator[list[str]]:
    """Yield a header, and then for each input the labels that apply, followed by every label's score."""
    yield ["prediction", *labels]
    for values in scores.tolist():
        chosen = [label for label, value in zip(labels, values, strict=True) if value > _LABEL_THRESHOLD]
        yield [";".join(chosen), *(f"{value:.7g}" for value in values)]


def _regression_rows(predictions: Tensor, targets: Sequence[str]) -> Iterator[list[str]]:
    """Yield a header, and then each input's predicted value of every target."""
    yield list(targets) if len(targets) > 1 else ["prediction"]
    for values in predictions.tolist():
        yield [f"{value:.7g}" for value in values]


def _safe_cell(name: str) -> str:
    """Return a name from the user's data as a cell that is valid Unicode, and that a spreadsheet shows as text.

    A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
    """
    name = os.fsencode(name).decode(errors="backslashreplace").replace("\r", "\\r")
    is_number = name.removeprefix("-").isdecimal()
    is_formula = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith("\t")
    if is_formula and not is_number:
        return f"'{name}"
    return name
