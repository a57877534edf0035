"""From a YAML file or a recipe's name, and overrides, to a checked config."""

import os
from collections.abc import Sequence
from pathlib import Path

from pcn_dist.config.coerce import build
from pcn_dist.config.overrides import apply_overrides
from pcn_dist.config.yaml_text import read_yaml
from pcn_dist.data.sources import resolve_source
from pcn_dist.errors import InputError, suggest
from pcn_dist.experiment.config import Config
from pcn_dist.model.build import find_builder
from pcn_dist.templates import recipes


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    raw = read_yaml(path)
    if raw is None:  # or a failed copy would silently train the defaults
        raise InputError(f"{path} is empty.")
    if not isinstance(raw, dict):
        raise InputError(f"{path} must hold sections such as `data:` and `model:`, with `key: value` lines.")
    apply_overrides(raw, overrides)
    try:
        return build(Config, raw)
    except InputError as error:
        raise InputError(f"{path}{' with the given overrides' if overrides else ''}: {error}") from error


def config_for_training(name: str, overrides: Sequence[str] = ()) -> Config:
    """Also settles what depends on where and how the job was started."""
    path = _find(name)
    config = read_config(path, overrides)
    find_builder(config.model.kind)
    config = config.with_values("data", source=resolve_source(config.data.source))
    if config.run.dir is None:
        sweep_run = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
        job = sweep_run or os.environ.get("SLURM_JOB_ID")
        config = config.with_values("run", dir=f"runs/{path.stem}" + (f"-{job}" if job else ""))
    return config


def _find(name: str) -> Path:
    path = os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 (nor may a long name raise)
        return Path(path)
    if name in recipes():
        return recipes()[name]
    raise InputError(f"There is no config file {name}, and no recipe of that name. {suggest(name, recipes())}")
