"""Predictions as CSV."""

import csv
import os
from pathlib import Path
from typing import TextIO

from pcn_dist.use.stored_run import StoredRun
from pcn_dist.use.trained import TrainedModel

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_predictions(run: StoredRun, path: Path, top_k: int, out: TextIO) -> None:
    given, classes = run.read(path), [_as_text(name) for name in run.experiment.description.classes]
    best_first = TrainedModel(run).scores(given).sort(dim=1, descending=True, stable=True)
    scores, ranked = (part[:, :top_k].tolist() for part in best_first)
    writer = csv.writer(out, lineterminator="\n")
    others = [f"{column}_{k}" for k in range(2, len(scores[0]) + 1) for column in ("prediction", "score")]
    writer.writerow(["input", "prediction", "score", *others])
    for name, numbers, values in zip(given.names, ranked, scores, strict=True):
        pairs = [(classes[number], f"{value:.6g}") for number, value in zip(numbers, values, strict=True)]
        writer.writerow([_as_text(str(name)), *(cell for pair in pairs for cell in pair)])


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    name = os.fsencode(name).decode(errors="backslashreplace").replace("\r", "\\r")
    is_number = name.removeprefix("-").isdecimal()
    is_formula = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith("\t")
    return f"'{name}" if is_formula and not is_number else name
