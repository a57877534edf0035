"""`pcn-dist compare`: finds runs, groups those that differ only in their seed, and sums up each group's scores."""

import json
import logging
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from pcn_dist.errors import InputError
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.report.comparison import Comparison
from pcn_dist.runs.report.numbers import INFERENCE_MEASURES, is_share, score_title
from pcn_dist.training.experiment.config_files import read_config

# Prefixes of the settings that say where and how fast a run went, and not what it computed.
_INCIDENTAL_SETTINGS = (
    "run.",
    "wandb.",
    "checkpoint.",
    "data.cache",
    "data.root",
    "data.workers",
    "learning.sync",
    "train.threads",
    "train.compile",
    "train.track_energy",
    "train.evaluate_",
)
_SCORE_PREFIXES = ("validation/", "test/", "no_steps/")  # the last are test scores with no steps of inference
_OTHER_METRICS = (*INFERENCE_MEASURES, "train_seconds")
_MAX_REPEATS_SPELT_OUT = 3

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Run:
    folder: RunFolder
    settings: dict[str, str]  # as text, by dotted key
    seed: int
    summary: dict[str, Any]  # empty unless the run has finished


def compare_runs(paths: Sequence[str]) -> Comparison:
    """Compare the runs at `paths`. Each is a run, or a folder with runs somewhere below it."""
    runs = [_read_run(folder) for folder in _find_runs(paths)]
    setting_keys = _differing_settings(runs)
    metric_keys = _metrics_to_show(runs)

    runs_by_values: dict[tuple[str, ...], list[_Run]] = {}
    for run in runs:
        values = tuple(run.settings.get(key, "") for key in setting_keys)
        runs_by_values.setdefault(values, []).append(run)

    rows = []
    groups = {}
    for values, group in runs_by_values.items():
        metrics = [_format_over_seeds(key, group) for key in metric_keys]
        rows.append([*values, _format_seeds(group), *metrics])
        label = ", ".join(f"{key}={value}" for key, value in zip(setting_keys, values, strict=True))
        groups[label or "all runs"] = [run.folder for run in group]
    header = [*setting_keys, "seeds", *map(score_title, metric_keys)]
    return Comparison(header, rows, groups)


# Finding and reading runs.


def _find_runs(paths: Sequence[str]) -> list[RunFolder]:
    """Return each run at or below `paths` once, even if several of them lead to it."""
    runs_by_real_path = {}
    for path in paths:
        runs = list(_runs_below(Path(path).expanduser()))
        if not runs:
            raise InputError(f"{path} is no run, and has none below it.")
        for run in runs:
            runs_by_real_path[run.path.resolve()] = run
    return list(runs_by_real_path.values())


def _runs_below(path: Path) -> Iterator[RunFolder]:
    folder = RunFolder(path)
    if folder.is_run():
        yield folder
    elif path.is_dir():
        for child in sorted(path.iterdir(), key=_counting_order):
            # A link is followed only to a run, since any other could lead in a circle.
            if not child.is_symlink() or RunFolder(child).is_run():
                yield from _runs_below(child)


def _counting_order(path: Path) -> tuple[int, str]:
    """Return a sort key that puts a sweep's folder `9` before its `10`."""
    digits = len(path.name) if path.name.isdecimal() else 0
    return digits, path.name


def _read_run(folder: RunFolder) -> _Run:
    config = read_config(folder.config)
    summary = folder.read_summary()
    settings = {key: text for key, text in _flatten(config.as_dict()) if not key.startswith(_INCIDENTAL_SETTINGS)}
    if summary.get("changes"):
        batches = dict.fromkeys(str(change["batch"]) for change in summary["changes"])
        settings["changed after batch"] = ", ".join(batches)
    if summary.get("status") != "finished":
        log.warning(f"{folder.path} has no scores: it is {summary.get('status', 'still training, or was killed')}.")
        summary = {}
    return _Run(folder, settings, config.run.seed, summary)


def _flatten(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted key of each setting in nested dicts, with its value as text."""
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield prefix + key, _format_list(value)
        elif isinstance(value, str):
            yield prefix + key, value
        else:
            yield prefix + key, json.dumps(value)


def _format_list(items: list[Any]) -> str:
    """Return a list as text, with long repeats shortened, as in `[512 x 8, 10]`."""
    parts = []
    for item, repeats in groupby(items):
        count = len(list(repeats))
        if count > _MAX_REPEATS_SPELT_OUT:
            parts.append(f"{item} x {count}")
        else:
            parts += [str(item)] * count
    return f"[{', '.join(parts)}]"


# The table's columns and cells.


def _differing_settings(runs: Sequence[_Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    return [key for key in keys if len({run.settings.get(key) for run in runs}) > 1]


def _metrics_to_show(runs: Sequence[_Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.summary)
    scores = [key for key in keys if key.startswith(_SCORE_PREFIXES) and not key.endswith(("/count", "top3"))]
    return scores + [key for key in _OTHER_METRICS if key in keys]


def _format_seeds(runs: Sequence[_Run]) -> str:
    return ", ".join(str(run.seed) if run.summary else f"{run.seed} (no scores)" for run in runs)


def _format_over_seeds(key: str, runs: Sequence[_Run]) -> str:
    """Return a metric's mean over the runs that have it and, if there are several, its range."""
    values = [run.summary[key] for run in runs if key in run.summary]
    if not values:
        return ""
    spec = ".2%" if is_share(key) else ".4g"
    mean = format(statistics.fmean(values), spec)
    if len(values) == 1:
        return mean
    return f"{mean} ({min(values):{spec}} to {max(values):{spec}})"
