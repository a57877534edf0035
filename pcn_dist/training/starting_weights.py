"""Loads `model.weights`, with which a new run starts from the weights of another.

Weights can fit by shape and still compute something else, as under another activation or another scaling of the data.
Where their file tells how they were trained, a warning names each such difference.
"""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pcn_dist.data.config import DataConfig
from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.network import Network
from pcn_dist.network.paper import assign_weights
from pcn_dist.runs.weights import StoredWeights, read_weights
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.config_files import read_config

# By section, the keys that change what a weight means, but not its shape.
_KEYS_OF_MEANING = {
    "model": (
        "kind",
        "activation",
        "activate",
        "scaling",
        "input_activation",
        "label_error",
        "input_error",
        "skips",
        "pool",
        "pool_temperature",
        "predictions",
    ),
    "data": ("normalize", "scale"),
}
# A channel's mean or deviation counts as another once it has moved by this share of the deviation.
_STATISTICS_TOLERANCE = 0.1
_CLASSES_SHOWN = 5

log = logging.getLogger(__name__)


def load_starting_weights(network: Network, config: Config, description: Description) -> None:
    """Load `model.weights` into the network, and warn of settings or data that differ from their run's."""
    stored = _load(network, config.model)
    differences = _differences_in_settings(stored, config.as_dict())
    if stored.description is not None:
        differences += _differences_in_data(stored.description, description, config.data)
    _warn(config.model, differences)


def load_weights_alone(network: Network, model: ModelConfig) -> None:
    """Load `model.weights` into a network that has no data yet, and warn of model settings that differ."""
    stored = _load(network, model)
    plain_model = json.loads(json.dumps(asdict(model)))  # with lists for tuples, as in a stored config
    _warn(model, _differences_in_settings(stored, {"model": plain_model}))


def _load(network: Network, model: ModelConfig) -> StoredWeights:
    """Copy the weights that `model.weights` names into the network, and return all that their file holds."""
    assert model.weights is not None
    stored = read_weights(Path(model.weights))
    try:
        left_out = assign_weights(network, stored.tensors, model.weights, model.partial_weights)
    except InputError as error:
        if model.partial_weights:
            raise
        raise InputError(f"{error} To load those that fit, set model.partial_weights=true.") from error
    if left_out:
        log.warning(f"Left out of {model.weights}, and so freshly initialised: {'; '.join(left_out)}.")
    return stored


def _warn(model: ModelConfig, differences: list[str]) -> None:
    if differences:
        log.warning(
            f"The weights of {model.weights} will not compute here what they did there: {'; '.join(differences)}."
        )


def _differences_in_settings(stored: StoredWeights, settings: dict[str, Any]) -> list[str]:
    """Describe the keys whose stored values differ from `settings`. A key that was not stored counts as the same."""
    stored_settings = stored.config or {}
    if not stored_settings and stored.config_file:
        stored_settings = read_config(stored.config_file).as_dict()
    differences = []
    for section, keys in _KEYS_OF_MEANING.items():
        if section not in settings:
            continue
        for key in keys:
            now = settings[section][key]
            before = stored_settings.get(section, {}).get(key, now)
            if before != now:
                differences.append(f"{section}.{key} was {before} and is now {now}")
    return differences


def _differences_in_data(before: Description, now: Description, config: DataConfig) -> list[str]:
    """Describe how the inputs are now scaled differently, or the outputs stand for other classes."""
    differences = []
    # `white` is the value that inputs are divided by, such as 255, or None if they are fed as they are.
    if config.scale is None and (before.white is None) != (now.white is None):
        differences.append(f"data.scale was {before.white or 'none'} and is now {now.white or 'none'}")
    if config.normalize and len(before.mean) == len(now.mean) and _have_statistics_moved(before, now):
        differences.append("data.normalize now uses other statistics")
    if len(before.classes) == len(now.classes) and before.classes != now.classes:
        old_classes = ", ".join(before.classes[:_CLASSES_SHOWN])
        new_classes = ", ".join(now.classes[:_CLASSES_SHOWN])
        differences.append(f"the outputs stood for {old_classes}, and now for {new_classes}")
    return differences


def _have_statistics_moved(before: Description, now: Description) -> bool:
    channels = zip(before.mean, now.mean, before.deviation, now.deviation, strict=True)
    for old_mean, new_mean, old_deviation, new_deviation in channels:
        tolerance = _STATISTICS_TOLERANCE * old_deviation
        if abs(old_mean - new_mean) > tolerance or abs(old_deviation - new_deviation) > tolerance:
            return True
    return False
