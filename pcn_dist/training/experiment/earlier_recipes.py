"""Lets a run go on whose recipe has changed since it began.

A *recipe* is a config that ships with the package. A released one must never change, but five did. The command that
began such a run, which is also what a requeued job repeats, must still continue it with the settings that it has.
"""

import copy
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pcn_dist.errors import InputError
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.tensor_file import read_record
from pcn_dist.templates import recipes
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.resuming import changes_to_result

Raw = dict[str, Any]  # a config as YAML gives it

# The keys in which each recipe used to differ from today's. None marks one that it did not set.
_EARLIER_KEYS: dict[str, Raw] = {
    # As in 6ee2c84.
    "cifar10-conv-settled": {
        "model": {"precision_weights": {"up1": 0.15, "up2": 0.15, "up3": 0.15}},
        "inference": {
            "method": None,
            "relative": None,
            "steps": 15,
            "rate": "auto",
            "optimizer": "nesterov",
            "momentum": 0.7,
        },
        "learning": {"nudged": None, "nudging": None, "beta": None},
        "train": {"epochs": 7},
    },
    # The others are as in a60c129, and in any release before it.
    "cifar10-conv-local": {
        "model": {"pool_temperature": None},
        "inference": {"method": None, "relative": None, "order": "alternate", "steps": 2, "rate": 0.05},
    },
    "cifar10-resnet18": {"inference": {"method": None}, "learning": {"reach": None}},
    "cifar10-vgg5": {
        "inference": {"method": None, "relative": None, "steps": 7, "rate": 0.023, "momentum": 0.3},
        "learning": {"nudged": None, "nudging": None, "beta": None, "reach": None},
    },
    "text-gpt2": {"inference": {"method": None}, "learning": {"reach": None}},
}

log = logging.getLogger(__name__)


def config_of_earlier_run(path: Path, raw: Raw, complete: Callable[[Raw], Config]) -> Config | None:
    """Return a recipe's config as it used to be, if the run in `run.dir` began with that. Otherwise return None.

    Args:
        path: The config's file. A user's own file never counts as a recipe, whatever its name.
        raw: What the file holds.
        complete: Applies the job's overrides to a raw config, checks it and fills in `run.dir`.
    """
    name = path.stem
    if name not in _EARLIER_KEYS or path.resolve() != recipes()[name].resolve():
        return None
    try:
        earlier = complete(_with_keys(raw, _EARLIER_KEYS[name]))
    except InputError:  # these overrides cannot have begun such a run
        return None
    assert earlier.run.dir is not None
    folder = RunFolder(earlier.run.dir)
    stored = _settings_so_far(folder)
    if stored is None:
        return None

    # The nearer of the two counts, so that an override which the run cannot take is later refused on its own.
    try:
        todays = complete(copy.deepcopy(raw))
    except InputError:  # an override suits only the earlier recipe
        todays = None
    if todays is not None and len(changes_to_result(stored, todays)) <= len(changes_to_result(stored, earlier)):
        return None
    log.warning(
        f"The recipe {name} has changed since the run in {earlier.run.dir} began. The run keeps the settings that it "
        f"began with, which are in {folder.config}. To train by today's recipe, choose another run.dir."
    )
    return earlier


def _settings_so_far(folder: RunFolder) -> Raw | None:
    """Return the settings in a run's newest checkpoint that can be read, or None if it has none."""
    for path in reversed(folder.checkpoints.numbers().values()):
        record = read_record(path)
        if record is not None:
            return record["config"]
    return None


def _with_keys(raw: Raw, keys: Raw) -> Raw:
    """Return a copy of a raw config with these keys of each section set, or removed where they are None."""
    raw = copy.deepcopy(raw)
    for section, values in copy.deepcopy(keys).items():
        merged = (raw.get(section) or {}) | values
        raw[section] = {key: value for key, value in merged.items() if value is not None}
    return raw
