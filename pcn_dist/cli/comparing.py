"""Runs side by side: the settings that differ, and the scores over seeds."""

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
from pcn_dist.runs.report.numbers import is_share
from pcn_dist.training.experiment.config_files import read_config

# These say where and how fast a run went, and not what it computed.
_INCIDENTAL: tuple[str, ...] = (
    "run.",
    "wandb.",
    "checkpoint.",
    "data.cache",
    "data.root",
    "data.workers",
    "learning.sync",
)
_INCIDENTAL += ("train.threads", "train.compile", "train.track_energy", "train.evaluate_every")
_RESULTS = ("validation/", "test/", "no_steps/")
_FIGURES = ("inference_residual", "backprop_cosine", "train_seconds")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Run:
    folder: RunFolder
    settings: dict[str, str]
    seed: int
    summary: dict[str, Any]


def compare(paths: Sequence[str]) -> Comparison:
    """Each path is a run, or a folder with runs somewhere below it."""
    runs = [
        _read(RunFolder(path))
        for path in {path.resolve(): path for given in paths for path in _runs_below(given)}.values()
    ]
    keys = [
        key
        for key in dict.fromkeys(k for run in runs for k in run.settings)
        if len({run.settings.get(key) for run in runs}) > 1
    ]
    groups: dict[tuple[str, ...], list[_Run]] = {}
    for run in runs:
        groups.setdefault(tuple(run.settings.get(key, "") for key in keys), []).append(run)
    named = dict.fromkeys(key for run in runs for key in run.summary if key.startswith(_RESULTS))
    scores = [key for key in named if not key.endswith(("/count", "top3"))] + [
        k for k in _FIGURES if any(k in r.summary for r in runs)
    ]
    header = [*keys, "seeds", *(key + " (not an accuracy)" * ("label_fed" in key) for key in scores)]
    rows = [[*values, _seeds(own), *(_over_seeds(key, own) for key in scores)] for values, own in groups.items()]
    labels = [
        ", ".join(f"{key}={value}" for key, value in zip(keys, values, strict=True)) or "all runs" for values in groups
    ]
    return Comparison(
        header, rows, {label: [run.folder for run in own] for label, own in zip(labels, groups.values(), strict=True)}
    )


def _runs_below(given: str) -> list[Path]:
    def search(folder: Path) -> Iterator[Path]:
        if RunFolder(folder).is_run():
            yield folder
        elif folder.is_dir():
            for child in sorted(folder.iterdir(), key=_in_counting_order):
                yield from search(child) if not child.is_symlink() or RunFolder(child).is_run() else ()

    found = list(search(Path(given).expanduser()))
    if not found:
        raise InputError(f"{given} is no run, and has none below it.")
    return found


def _in_counting_order(path: Path) -> tuple[int, str]:
    return len(path.name) * path.name.isdecimal(), path.name


def _read(folder: RunFolder) -> _Run:
    config, summary = read_config(folder.config), folder.read_summary()
    settings = {key: value for key, value in _flat(config.as_dict()) if not key.startswith(_INCIDENTAL)}
    if summary.get("changes"):
        settings["changed after batch"] = ", ".join(
            dict.fromkeys(str(change["batch"]) for change in summary["changes"])
        )
    if summary.get("status") != "finished":
        log.warning(f"{folder.path} has no scores: it is {summary.get('status', 'still training, or was killed')}.")
    return _Run(folder, settings, config.run.seed, summary if summary.get("status") == "finished" else {})


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            runs = [(item, len(list(equal))) for item, equal in groupby(value)]
            yield (
                prefix + key,
                "[" + ", ".join(f"{item} x {n}" if n > 3 else ", ".join([str(item)] * n) for item, n in runs) + "]",
            )
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


def _seeds(runs: Sequence[_Run]) -> str:
    return ", ".join(f"{run.seed}{'' if run.summary else ' (no scores)'}" for run in runs)


def _over_seeds(key: str, runs: Sequence[_Run]) -> str:
    values = [run.summary[key] for run in runs if key in run.summary]
    if not values:
        return ""
    mean, low, high = (
        f"{v:.2%}" if is_share(key) else f"{v:.4g}" for v in (statistics.fmean(values), min(values), max(values))
    )
    return mean if len(values) == 1 else f"{mean} ({low} to {high})"
