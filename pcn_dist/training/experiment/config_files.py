"""From a YAML file, a recipe's name or a dict, and overrides, to a checked config."""

import copy
import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pcn_dist.config.coerce import build
from pcn_dist.config.overrides import apply_overrides
from pcn_dist.config.yaml_text import read_yaml
from pcn_dist.data.config import CALLERS, USUAL_CONTEXT
from pcn_dist.data.sources import resolve_source
from pcn_dist.data.text import is_text
from pcn_dist.engine.hooked.defaults import with_defaults
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.errors import InputError, suggest
from pcn_dist.network.build import find_builder
from pcn_dist.network.network import Network
from pcn_dist.runs.folder import RunFolder
from pcn_dist.templates import recipes
from pcn_dist.training.experiment.config import Config


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    return _checked(_read(path), overrides, str(path))


def config_for_training(
    given: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Sequence[str] = (),
    has_data: bool = False,
    network: Network | None = None,
) -> Config:
    """Also settles what depends on where and how the job was started. The caller may have its own data or network."""
    if isinstance(given, Mapping):
        raw, origin, name = copy.deepcopy(dict(given)), "The config", None
    else:
        path = _find(os.fspath(given))
        raw, origin, name = _read(path), str(path), path.stem
    apply_overrides(raw, overrides)
    if has_data:
        apply_overrides(raw, [f"data.source={CALLERS}"])
    if network is not None:
        kept = {key: value for key, value in (raw.get("model") or {}).items() if key in ("weights", "partial_weights")}
        raw["model"] = kept | {"kind": CALLERS}
    if isinstance(network, HookedNetwork):
        _give_defaults(raw)
    config = _checked(raw, (), origin + " with the given overrides" * bool(overrides))
    if config.model.kind not in (CALLERS, "module"):
        find_builder(config.model.kind)
    config = config.with_values("data", source=resolve_source(config.data.source))
    if config.run.dir is None:
        # A dict has no name, so its settings name it. The same ones then resume.
        name = name or "run-" + hashlib.sha256(repr(config).encode()).hexdigest()[:8]
        sweep_run = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
        job = sweep_run or os.environ.get("SLURM_JOB_ID")
        config = config.with_values("run", dir=f"runs/{name}" + (f"-{job}" if job else ""))
    return config


def config_for_resuming(run_dir: str, overrides: Sequence[str] = ()) -> Config:
    folder = RunFolder.existing(run_dir)
    config = config_for_training(folder.config, overrides)
    if Path(config.run.dir or "").resolve() != folder.path.resolve():
        raise InputError(
            f"resume goes on in {folder.path}, so it takes no other run.dir. Copy the folder to branch off."
        )
    return config


def _read(path: Path) -> dict[str, Any]:
    raw = read_yaml(path)
    if raw is None:  # or a failed copy would silently train the defaults
        raise InputError(f"{path} is empty.")
    if not isinstance(raw, dict):
        raise InputError(f"{path} must hold sections such as `data:` and `model:`, with `key: value` lines.")
    folder = RunFolder(path.resolve().parent if path.is_symlink() else path.parent)
    if path.resolve().name == folder.config.name and folder.is_run() and isinstance(raw.get("run"), dict):
        raw["run"]["dir"] = str(folder.path)  # a run's own config belongs to its folder, wherever that has moved
    return raw


def _checked(raw: dict[str, Any], overrides: Sequence[str], origin: str) -> Config:
    apply_overrides(raw, overrides)
    if isinstance(model := raw.get("model"), dict) and str(model.get("kind")).strip().lower() == "module":
        _give_defaults(raw)
    try:
        return build(Config, raw)
    except InputError as error:
        raise InputError(f"{origin}{' with the given overrides' if overrides else ''}: {error}") from error


def _give_defaults(raw: dict[str, Any]) -> None:
    if isinstance(data := raw.get("data"), dict) and is_text(Path(str(data.get("source")))):
        data["context"] = USUAL_CONTEXT if data.get("context") is None else data["context"]
    inference, learning = raw.get("inference") or {}, raw.get("learning") or {}
    if isinstance(inference, dict) and isinstance(learning, dict):
        raw["inference"], raw["learning"] = with_defaults(inference, learning)


def _find(name: str) -> Path:
    path = os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 (nor may a long name raise)
        return Path(path)
    if name in recipes():
        return recipes()[name]
    is_run = os.path.isfile(os.path.join(path, "config.yaml"))  # noqa: PTH113, PTH118
    hint = f"To go on with that run: pcn-dist resume {name}" if is_run else suggest(name, recipes())
    raise InputError(f"There is no config file {name}, and no recipe of that name. {hint}")
