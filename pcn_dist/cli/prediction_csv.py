"""`pcn-dist predict`: writes a run's predictions as CSV, with a row for each input."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from torch import Tensor

from pcn_dist.api import answers, language
from pcn_dist.api.stored_run import StoredRun
from pcn_dist.data.description import Description
from pcn_dist.text_table import spreadsheet_cell

_LABEL_THRESHOLD = 0.5  # a label applies if its score is above this


def write_predictions(run: StoredRun, path: Path, top_k: int, out: TextIO) -> None:
    """Write the predictions for the inputs in `path`. A classifier lists its `top_k` best classes for each."""
    description = run.experiment.description
    input_names: Sequence[str | int]
    if description.targets == "tokens":
        prompts = language.read_prompts(run, path)
        input_names = prompts  # a prompt is its own name
        best_scores, best_tokens = _best(answers.scores(run, prompts), top_k)
        rows = _ranked_rows(language.texts_of_next_tokens(run, prompts, best_tokens), best_scores)
    else:
        inputs = run.read(path)
        input_names = inputs.names
        rows = _rows_for(description, answers.scores(run, inputs), top_k)

    first_column = ["input", *(spreadsheet_cell(str(name)) for name in input_names)]
    writer = csv.writer(out, lineterminator="\n")
    for first_cell, row in zip(first_column, rows, strict=True):
        writer.writerow([first_cell, *row])


def _rows_for(description: Description, scores: Tensor, top_k: int) -> Iterator[list[str]]:
    """Return a header and a row for each input, in the form that suits the kind of targets."""
    if description.targets == "classes":
        best_scores, best_classes = _best(scores, top_k)
        best_names = [[description.classes[number] for number in numbers] for numbers in best_classes]
        return _ranked_rows(best_names, best_scores)
    output_names = [spreadsheet_cell(name) for name in description.classes]
    if description.targets == "multi_label":
        return _multi_label_rows(scores, output_names)
    return _regression_rows(scores, output_names)


def _best(scores: Tensor, top_k: int) -> tuple[Tensor, list[list[int]]]:
    """Return each input's `top_k` highest scores, and the numbers of their classes."""
    ranking = scores.sort(dim=1, descending=True, stable=True)
    return ranking.values[:, :top_k], ranking.indices[:, :top_k].tolist()


def _ranked_rows(best_names: Sequence[Sequence[str]], best_scores: Tensor) -> Iterator[list[str]]:
    """Yield a header, and then each input's best classes or tokens, each followed by its score."""
    header = ["prediction", "score"]
    for place in range(2, best_scores.shape[1] + 1):
        header += [f"prediction_{place}", f"score_{place}"]
    yield header

    for names, values in zip(best_names, best_scores.tolist(), strict=True):
        row = []
        for name, value in zip(names, values, strict=True):
            row += [spreadsheet_cell(name), f"{value:.6g}"]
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
