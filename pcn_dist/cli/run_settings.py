"""Tells which settings decide a run's result, so that `sweep` and `compare` agree on when two runs are the same.

A run's *baseline* is the run under backprop that has the same seed, and the same value of each key that matters to
backprop.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import groupby
from typing import Any

from pcn_dist.engine.options import keys_made_idle
from pcn_dist.inference.config import LearningConfig
from pcn_dist.training.experiment.config import Config

RULE = "learning.rule"
PRECISION = "train.precision"

# In these lists a `*` stands for any ending.
# The keys that only name a run and its files. The seed is kept apart too.
_NAMING_KEYS = ("run.*", "wandb.*", "data.cache", "data.root")
# The keys that decide how fast a run goes and what it records, but not what it computes.
_INCIDENTAL_KEYS = (
    "checkpoint.*",
    "data.workers",
    "learning.sync",
    "learning.shard_over",
    "learning.keep_gathered",
    "learning.stages",
    "train.threads",
    "train.compile",
    "train.track_energy",
    "train.evaluate_*",
)
_KEYS_OF_EARLY_STOPPING = ("checkpoint.best", "train.evaluate_*")
# The keys that only predictive coding reads.
_LEARNING_KEYS_OF_LATENTS = ("nudging", "nudged", "beta", "reach", "steps", "incremental")
_MODEL_KEYS_OF_LATENTS = ("priors", "precision_weights")
_KEYS_OF_LATENTS = (
    "inference",
    "inference.*",
    *(f"learning.{name}" for name in _LEARNING_KEYS_OF_LATENTS),
    *(f"model.{name}*" for name in _MODEL_KEYS_OF_LATENTS),
)
_MAX_REPEATS_SPELT_OUT = 3


@dataclass(frozen=True)
class RunSettings:
    """A run's settings as text, by dotted key.

    Attributes:
        deciding: Those that decide its result, apart from the seed.
        of_baseline: Those of `deciding` that backprop reads too, apart from the rule and the precision.
        incidental: Those that decide only how fast it goes, and what it records.
        idle: Patterns of the keys that have no effect on this run, as β has none under backprop.
    """

    deciding: dict[str, str]
    of_baseline: dict[str, str]
    incidental: dict[str, str]
    idle: tuple[str, ...]

    def value(self, key: str) -> str | None:
        """Return a key's value: None if it has no effect on this run, and empty if the config lacks it."""
        if _matches(key, self.idle):
            return None
        return self.deciding.get(key, self.incidental.get(key, ""))


def settings_of(config: Config) -> RunSettings:
    """Sort a config's keys by what they decide."""
    values = dict(_flatten(config.as_dict()))
    values["checkpoint.best"] = values["checkpoint.best"].rpartition("/")[2]  # a job adds the split's name

    unread_by_backprop = _KEYS_OF_LATENTS
    if config.learning.optimizer != "muon":  # which treats the weights above the last latent differently
        unread_by_backprop += ("model.at",)
    # Only the network knows where latents start by default, so `inference.noise` is taken to matter.
    starts_from_noise = config.inference.starts_from_noise(default=True)
    idle_by_cause = keys_made_idle(config.inference, config.learning, starts_from_noise=starts_from_noise)
    idle = tuple(pattern for patterns in idle_by_cause.values() for pattern in patterns)
    if config.learning.rule == "backprop":
        idle += unread_by_backprop

    settings = RunSettings(deciding={}, of_baseline={}, incidental={}, idle=idle)
    for key, text in values.items():
        if _matches(key, _NAMING_KEYS + idle):
            continue
        ends_run = config.train.early_stopping and _matches(key, _KEYS_OF_EARLY_STOPPING)
        if _matches(key, _INCIDENTAL_KEYS) and not ends_run:
            settings.incidental[key] = text
            continue
        settings.deciding[key] = text
        if not _matches(key, (RULE, PRECISION, *unread_by_backprop)):  # `auto` may give each rule another precision
            settings.of_baseline[key] = text
    return settings


def is_of_latents(key: str) -> bool:
    """Whether only predictive coding reads this key."""
    return _matches(key, _KEYS_OF_LATENTS)


def baseline_overrides(config: Config) -> list[str]:
    """Return the overrides that turn a config into its baseline's. Backprop refuses some keys, so all are reset."""
    overrides = [f"{RULE}=backprop", "inference=null"]
    defaults = LearningConfig()
    for name in _LEARNING_KEYS_OF_LATENTS:
        if getattr(config.learning, name) != getattr(defaults, name):
            overrides.append(f"learning.{name}={getattr(defaults, name)}")
    for name in _MODEL_KEYS_OF_LATENTS:
        if getattr(config.model, name):
            overrides.append(f"model.{name}=null")
    return overrides


def _matches(key: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in patterns)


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
