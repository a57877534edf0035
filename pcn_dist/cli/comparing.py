"""`pcn-dist compare`: reads runs, groups them into rows, pairs each row with its baseline, and writes the files."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pcn_dist.cli.finding_runs import runs_below
from pcn_dist.cli.run_settings import PRECISION, RULE, RunSettings, settings_of
from pcn_dist.errors import InputError, suggest
from pcn_dist.files import write_text, writing
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.report import comparison_figures, comparison_tables, html
from pcn_dist.runs.report.comparison import Comparison, Row, Run
from pcn_dist.runs.report.numbers import SETTLED, as_number, by_sign, is_measure, is_score
from pcn_dist.training.evaluation.best_score import is_better
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.config_files import read_config

# Columns that stand among the settings, but are no keys of the config.
_CHANGED = "changed after batch"
_REPEAT = "repeat"
_KEYS_OF_VALIDATION_DATA = ("data.source", "data.subset", "data.validation", "data.target_column", "data.tokenizer")

log = logging.getLogger(__name__)


@dataclass
class _Found:
    """A run with its config."""

    run: Run
    config: Config
    settings: RunSettings


def compare_runs(paths: Sequence[str]) -> Comparison:
    """Compare the runs at `paths`. Each is a run, or a folder with runs somewhere below it."""
    found = [_read_run(folder) for folder in _find_runs(paths)]
    _tell_apart_by_incidental_keys(found)
    groups = _group_by_settings(found)

    all_keys = dict.fromkeys(key for group in groups for key in group[0].settings.deciding)
    keys = [key for key in all_keys if len({group[0].settings.value(key) for group in groups} - {None}) > 1]
    keys.sort(key=lambda key: key != RULE)
    groups = _in_table_order(groups, keys)

    rows = {_as_row(group, keys): group[0].settings for group in groups}
    for row, settings in rows.items():
        if not row.is_backprop:
            row.baseline = _find_baseline(settings, rows)
    comparison = Comparison(keys, list(rows))
    validation_data = {tuple(map(settings.value, _KEYS_OF_VALIDATION_DATA)) for settings in rows.values()}
    if len(validation_data) == 1:
        _choose_on_validation(comparison)
    return comparison


def write_files(
    comparison: Comparison,
    page: Path,
    against: str | None,
    *,
    csv: Path | None = None,
    latex: Path | None = None,
    figures: Path | None = None,
) -> None:
    """Write the page, and those of the other files that were asked for. `against` is a key to plot the score over."""
    files = [path for path in (page, csv, latex) if path is not None]
    _check_outputs(comparison, files, figures)
    if against is not None and against not in comparison.keys:
        hint = suggest(against, comparison.keys) if comparison.keys else "These runs differ only in their seeds."
        raise InputError(f"--against needs a key in which the runs differ, and {against} is none. {hint}")

    for folder in (*(path.parent for path in files), figures):
        if folder is not None:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
    if csv is not None:
        write_text(csv, comparison_tables.as_csv(comparison))
    if latex is not None:
        write_text(latex, comparison_tables.as_latex(comparison))
    pictures = comparison_figures.draw_all(comparison, against, figures)
    write_text(page, html.page("Comparison", f"{comparison_tables.as_html(comparison)}\n<main>{pictures}</main>"))


def _check_outputs(comparison: Comparison, files: Sequence[Path], figures: Path | None) -> None:
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("--output, --csv and --latex each need a file of their own.")
    if figures is not None and figures.exists() and not figures.is_dir():
        raise InputError(f"--figures needs a folder, and {figures} is a file.")
    folders = [run.folder for row in comparison.rows for run in row.runs]
    for path in files:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if any(folder.owns(path) for folder in folders):
            raise InputError(f"{path} is one of a run's own files. Choose another name.")


# Finding and reading runs.


def _find_runs(paths: Sequence[str]) -> list[RunFolder]:
    """Return each run at or below `paths` once, even if several of them lead to it."""
    runs_by_real_path = {}
    for path in paths:
        runs = list(runs_below(Path(path).expanduser()))
        if not runs:
            raise InputError(f"{path} is no run, and has none below it.")
        for run in runs:
            runs_by_real_path[run.path.resolve()] = run
    return list(runs_by_real_path.values())


def _read_run(folder: RunFolder) -> _Found:
    config = read_config(folder.config)
    summary = folder.read_summary()
    settings = settings_of(config)
    if summary.get("changes"):
        batches = dict.fromkeys(str(change["batch"]) for change in summary["changes"])
        settings.deciding[_CHANGED] = ", ".join(batches)

    status = summary.get("status", "unfinished")
    if status != "finished":
        state = "is still training, or was killed" if status == "unfinished" else status
        log.warning(f"{folder.path} has no scores: it {state}.")
        summary = {}
    return _Found(Run(folder, config.run.seed, status, _results(summary, config)), config, settings)


def _results(summary: Mapping[str, Any], config: Config) -> dict[str, float]:
    """Return a summary's scores and time and, unless it is backprop's, its measures of inference."""
    results = {}
    for key, value in summary.items():
        is_of_inference = (is_measure(key) or key == SETTLED) and config.learning.rule != "backprop"
        if is_of_inference or is_score(key) or key.startswith("no_steps/") or key == "train_seconds":
            results[key] = value
    return by_sign(results, config.learning.nudging)


# Making rows.


def _tell_apart_by_incidental_keys(found: Sequence[_Found]) -> None:
    """Count a key such as `train.compile` among the settings, if two runs differ in nothing else."""
    twins: dict[tuple, list[RunSettings]] = {}
    for each in found:
        twins.setdefault((each.run.seed, frozenset(each.settings.deciding.items())), []).append(each.settings)
    keys: dict[str, None] = {}
    for group in twins.values():
        for key in group[0].incidental:
            if len({settings.value(key) for settings in group} - {None}) > 1:
                keys[key] = None
    for each in found:
        each.settings.deciding.update({key: text for key, text in each.settings.incidental.items() if key in keys})


def _group_by_settings(found: Sequence[_Found]) -> list[list[_Found]]:
    """Return the groups of runs that have the same settings. No seed occurs twice in one, or it would count twice."""
    twins: dict[tuple, list[_Found]] = {}
    groups: dict[frozenset, list[_Found]] = {}
    for each in sorted(found, key=lambda each: each.run.status != "finished"):
        earlier = twins.setdefault((each.run.seed, frozenset(each.settings.deciding.items())), [])
        if earlier:
            is_copy = not each.run.results or any(_scores(other.run) == _scores(each.run) for other in earlier)
            outcome = "is left out" if is_copy else "has other scores, so it gets a row of its own"
            log.warning(
                f"{each.run.folder.path} has the settings and seed of {earlier[0].run.folder.path}, and {outcome}."
            )
            if is_copy:
                continue
            each.settings.deciding[_REPEAT] = str(len(earlier) + 1)
        earlier.append(each)
        groups.setdefault(frozenset(each.settings.deciding.items()), []).append(each)
    # Back in the order in which they were found, which does not depend on what has finished.
    place = {id(each): number for number, each in enumerate(found)}
    return sorted(groups.values(), key=lambda group: min(place[id(each)] for each in group))


def _scores(run: Run) -> dict[str, float]:
    return {key: value for key, value in run.results.items() if is_score(key)}


def _in_table_order(groups: Sequence[list[_Found]], keys: Sequence[str]) -> list[list[_Found]]:
    """Sort the groups column by column: backprop first, numbers by size, and other values as they were found."""
    values_found = {key: [group[0].settings.value(key) for group in groups] for key in keys}

    def place(group: list[_Found]) -> list[tuple[float, int]]:
        places = []
        for key in keys:
            value = group[0].settings.value(key)
            number = as_number(value)
            if not value or (key, value) == (RULE, "backprop"):
                number = -math.inf
            places.append((math.inf if number is None else number, values_found[key].index(value)))
        return places

    return sorted(groups, key=place)


def _as_row(group: Sequence[_Found], keys: Sequence[str]) -> Row:
    config = group[0].config
    learning = config.learning
    return Row(
        settings={key: group[0].settings.value(key) for key in keys},
        kind=config.model.kind,
        is_backprop=learning.rule == "backprop",
        nudging=learning.nudging,
        nudges_loss=learning.nudges_loss,
        is_layer_local=_is_layer_local(config),
        holds_gates=group[0].settings.value("inference.hold_gates") == "true",
        runs=sorted((each.run for each in group), key=lambda run: run.seed),
    )


def _is_layer_local(config: Config) -> bool:
    """Whether inference takes no sum over the layers: for its steps, for its rate or for β."""
    inference = config.inference
    if inference.method == "error" or (config.learning.reach and config.learning.nudges_loss):
        return False
    return inference.method == "inversion" or not (inference.optimizer == "secant" or inference.finds_rate)


def _find_baseline(settings: RunSettings, rows: Mapping[Row, RunSettings]) -> Row | None:
    """Return the backprop row that suits these settings. Of several, it is the one that agrees in the most others."""
    candidates = [row for row in rows if row.is_backprop and rows[row].of_baseline == settings.of_baseline]

    def agreement(row: Row) -> tuple[bool, int]:
        has_same_precision = rows[row].value(PRECISION) == settings.value(PRECISION)
        return has_same_precision, len(rows[row].deciding.items() & settings.deciding.items())

    return max(candidates, key=agreement, default=None)


def _choose_on_validation(comparison: Comparison) -> None:
    """Mark each rule's row with the best validation score. A row takes part only if all of its runs have finished."""
    key = next(iter(comparison.main_scores()), "")
    if not key.startswith("validation/"):
        return
    best_by_rule: dict[bool, tuple[Row, float]] = {}
    for row in comparison.rows:
        score = row.spread(key)
        if score is None or score.seeds < len(row.runs):
            continue
        best = best_by_rule.get(row.is_backprop)
        if best is None or is_better(key, score.mean, best[1]):
            best_by_rule[row.is_backprop] = (row, score.mean)
    has_choice = len(comparison.rows) > len(best_by_rule)
    for row, _ in best_by_rule.values():
        row.is_chosen = has_choice
