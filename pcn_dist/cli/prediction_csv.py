"""Predictions as CSV."""

import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from torch import Tensor

from pcn_dist.api import answers, language
from pcn_dist.api.stored_run import StoredRun

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_predictions(run: StoredRun, path: Path, top_k: int, out: TextIO) -> None:
    data = run.experiment.description
    given: Any = language.read_prompts(run, path) if data.targets == "tokens" else run.read(path)
    scores, outputs = answers.scores(run, given), [_as_text(name) for name in data.classes]
    rows = (
        _best_classes(scores, outputs, top_k)
        if data.targets in ("classes", "tokens")
        else _all_outputs(scores, outputs, data.targets)
    )
    names = ["input", *(_as_text(str(name)) for name in getattr(given, "names", given))]
    csv.writer(out, lineterminator="\n").writerows([name, *row] for name, row in zip(names, rows, strict=True))


def _best_classes(scores: Tensor, classes: Sequence[str], top_k: int) -> Iterator[list[str]]:
    best, ranked = (part[:, :top_k].tolist() for part in scores.sort(dim=1, descending=True, stable=True))
    yield [
        "prediction",
        "score",
        *(f"{column}_{k}" for k in range(2, len(best[0]) + 1) for column in ("prediction", "score")),
    ]
    for numbers, values in zip(ranked, best, strict=True):
        yield [
            cell for number, value in zip(numbers, values, strict=True) for cell in (classes[number], f"{value:.6g}")
        ]


def _all_outputs(scores: Tensor, names: Sequence[str], kind: str) -> Iterator[list[str]]:
    """Real values have a column each. Multi-label targets have those that apply, and then each one's score."""
    has_labels = kind == "multi_label"
    yield ["prediction"] * has_labels + list(names if has_labels or len(names) > 1 else ["prediction"])
    for values in scores.tolist():
        chosen = ";".join(name for name, value in zip(names, values, strict=True) if value > 0.5)
        yield [chosen] * has_labels + [f"{value:.7g}" for value in values]


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    name = os.fsencode(name).decode(errors="backslashreplace").replace("\r", "\\r")
    is_number = name.removeprefix("-").isdecimal()
    is_formula = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith("\t")
    return f"'{name}" if is_formula and not is_number else name
