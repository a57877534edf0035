"""Turns a YAML file, a recipe's name or a dict into a checked `Config`.

A *recipe* is a config file that ships with the package. An *override* is text such as `train.epochs=3`, which replaces
one value. A *raw* config is the nested dict as YAML gives it, before any check.
"""

import copy
import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from functools import partial
from pathlib import Path
from typing import Any

from pcn_dist.config.coerce import build
from pcn_dist.config.overrides import apply_overrides
from pcn_dist.config.yaml_text import read_yaml
from pcn_dist.data.config import CALLERS, USUAL_CONTEXT
from pcn_dist.data.sources import resolve_source
from pcn_dist.data.text import can_only_be_text
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.errors import InputError, suggest
from pcn_dist.module.defaults import with_defaults
from pcn_dist.network.build import find_builder
from pcn_dist.network.network import Network
from pcn_dist.runs.folder import RunFolder
from pcn_dist.templates import recipes
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.earlier_recipes import config_of_earlier_run
from pcn_dist.training.pretrained.data_keys import with_pretrained_keys

# The keys of `model` that still apply when the caller passes a network.
_KEYS_OF_STARTING_WEIGHTS = ("weights", "partial_weights")

# The keys that were added after runs had been named by their settings. Every new key belongs here.
_LATE_KEYS = {
    "data": (
        *("test_share", "text_column", "skip_corrupt", "mean", "std"),
        *("crop", "crop_share", "crop_rounding", "resize", "interpolation"),
        *("messages_column", "prompt_column", "answer_column", "start_token"),
    ),
    "model": ("pretrained", "pool_temperature", "lora"),
    "inference": ("hold_gates",),
    "learning": (
        *("beta2", "decay_vectors", "label_smoothing"),
        *("shard_over", "keep_gathered", "stages", "optimizer_args"),
    ),
    "train": ("evaluate_batches", "evaluate_samples"),
}


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """Return the config in a YAML file, with the overrides applied."""
    raw = _read_raw(path)
    apply_overrides(raw, overrides)
    return _build_config(raw, str(path), has_overrides=bool(overrides))


def config_for_training(
    given: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Sequence[str] = (),
    has_data: bool = False,
    network: Network | None = None,
) -> Config:
    """Return the config for a job, with `data.source` resolved and `run.dir` filled in.

    Both of those depend on where and how the job was started. The `data` keys that `model.pretrained` brings are
    filled in too. A run that began before its recipe changed gets the recipe as it was then.

    Args:
        given: The path of a YAML file, the name of a recipe, or a dict of sections.
        overrides: Values that replace the config's.
        has_data: Whether a Python caller passes data, in place of `data.source`.
        network: A Python caller's network, in place of the one that `model` describes.
    """
    complete = partial(_complete_for_training, overrides=overrides, has_data=has_data, network=network)
    if isinstance(given, Mapping):
        return complete(None, copy.deepcopy(dict(given)))
    path = _find_file(os.fspath(given))
    raw = _read_raw(path)
    return config_of_earlier_run(path, raw, partial(complete, path)) or complete(path, raw)


def config_for_resuming(run_dir: str, overrides: Sequence[str] = ()) -> Config:
    """Return the config that is stored in a run's folder, with the overrides applied."""
    folder = RunFolder.existing(run_dir)
    config = config_for_training(folder.config, overrides)
    if Path(config.run.dir or "").resolve() != folder.path.resolve():
        raise InputError(
            f"resume goes on in {folder.path}, so it takes no other run.dir. Copy the folder to branch off."
        )
    return config


def _complete_for_training(
    path: Path | None, raw: dict[str, Any], overrides: Sequence[str], has_data: bool, network: Network | None
) -> Config:
    """Do the work of `config_for_training` on a raw config, which it alters. `path` is the file that it is from."""
    apply_overrides(raw, overrides)
    given_data_keys = _keys_given(raw.get("data"))
    if has_data:
        apply_overrides(raw, [f"data.source={CALLERS}"])
    if network is not None:
        model = raw.get("model") or {}
        raw["model"] = {key: value for key, value in model.items() if key in _KEYS_OF_STARTING_WEIGHTS}
        raw["model"]["kind"] = CALLERS  # the value that stands for something passed from Python
    if network is not None and adapter_for(network).wraps_model:
        _add_module_defaults(raw)

    config = _build_config(raw, str(path or "The config"), has_overrides=bool(overrides))
    if config.model.kind not in (CALLERS, "module"):
        find_builder(config.model.kind)  # an unknown kind fails now, before any data is read
    config = config.with_values("data", source=resolve_source(config.data.source))
    if config.run.dir is None:
        config = config.with_values("run", dir=_default_run_dir(config, path.stem if path else None))
    return with_pretrained_keys(config, given_data_keys)


def _find_file(name: str) -> Path:
    """Return the config file of this name or, failing that, the recipe."""
    # pathlib would raise on an unknown `~user`, and on a name that is too long.
    path = os.path.expanduser(name)  # noqa: PTH111
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112
        return Path(path)
    if name in recipes():
        return recipes()[name]
    if os.path.isfile(os.path.join(path, "config.yaml")):  # noqa: PTH113, PTH118
        hint = f"To go on with that run: pcn-dist resume {name}"
    else:
        hint = suggest(name, recipes())
    raise InputError(f"There is no config file {name}, and no recipe of that name. {hint}")


def _read_raw(path: Path) -> dict[str, Any]:
    raw = read_yaml(path)
    if raw is None:  # or a failed copy would silently train the defaults
        raise InputError(f"{path} is empty.")
    if not isinstance(raw, dict):
        raise InputError(f"{path} must hold sections such as `data:` and `model:`, with `key: value` lines.")

    # A run's own config belongs to the folder that it is in, wherever that has moved.
    real_path = path.resolve()
    folder = RunFolder(real_path.parent if path.is_symlink() else path.parent)
    is_config_of_run = real_path.name == folder.config.name and folder.is_run()
    if is_config_of_run and isinstance(raw.get("run"), dict):
        raw["run"]["dir"] = str(folder.path)
    return raw


def _keys_given(section: Any) -> set[str]:
    """Return the keys of a raw section that have a value."""
    if not isinstance(section, dict):
        return set()
    return {key for key, value in section.items() if value is not None}


def _build_config(raw: dict[str, Any], origin: str, *, has_overrides: bool) -> Config:
    """Check a raw config and return it as a `Config`. An error begins with `origin`, such as the file's path."""
    model = raw.get("model")
    if "pretrained" in _keys_given(model) and "kind" not in _keys_given(model):
        raw["model"]["kind"] = "module"
    if isinstance(model, dict) and str(model.get("kind")).strip().lower() == "module":
        _add_module_defaults(raw)
    try:
        return build(Config, raw)
    except InputError as error:
        if has_overrides:
            origin += " with the given overrides"
        raise InputError(f"{origin}: {error}") from error


def _add_module_defaults(raw: dict[str, Any]) -> None:
    """Fill in the keys whose defaults differ when the model is an ordinary `nn.Module`.

    A section that is no dict is left alone, for `_build_config` to report.
    """
    data = raw.get("data")
    if isinstance(data, dict) and data.get("source") and data.get("context") is None:
        source = Path(os.path.expanduser(str(data["source"])))  # noqa: PTH111 (pathlib raises on an unknown `~user`)
        if can_only_be_text(source, has_targets=data.get("target_column") not in (None, [], ())):
            data["context"] = USUAL_CONTEXT
    inference = raw.get("inference") or {}
    learning = raw.get("learning") or {}
    if isinstance(inference, dict) and isinstance(learning, dict):
        raw["inference"], raw["learning"] = with_defaults(inference, learning)


def _naming_text(config: Config) -> str:
    """Return the config's `repr`, less the late keys that have their defaults. So a new key renames no run's folder."""
    sections = []
    for section in fields(config):
        settings = getattr(config, section.name)
        shown = []
        for key in fields(settings):
            value = getattr(settings, key.name)
            default = key.default if key.default_factory is MISSING else key.default_factory()
            if key.name not in _LATE_KEYS.get(section.name, ()) or value != default:
                shown.append(f"{key.name}={value!r}")
        sections.append(f"{section.name}={type(settings).__name__}({', '.join(shown)})")
    return f"Config({', '.join(sections)})"


def _default_run_dir(config: Config, name: str | None) -> str:
    """Return `runs/` and the config's name, followed by the id of a W&B sweep's run or of a Slurm job."""
    if not name:
        # A dict has no name, so its settings name it. The same settings then resume the same run.
        digest = hashlib.sha256(_naming_text(config).encode()).hexdigest()
        name = f"run-{digest[:8]}"
    if "WANDB_SWEEP_ID" in os.environ and os.environ.get("WANDB_RUN_ID"):
        return f"runs/{name}-{os.environ['WANDB_RUN_ID']}"
    if os.environ.get("SLURM_JOB_ID"):
        return f"runs/{name}-{os.environ['SLURM_JOB_ID']}"
    return f"runs/{name}"
