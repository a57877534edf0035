"""`model.weights`: a new run that starts from another's weights."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.network import Network
from pcn_dist.network.paper import assign_weights
from pcn_dist.runs.weights import StoredWeights, read_weights
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.config_files import read_config

# These change what a weight means, but not its shape.
_MEANINGS = {
    "model": "kind activation activate scaling input_activation label_error input_error skips pool predictions",
    "data": "normalize scale",
}

log = logging.getLogger(__name__)


def load_starting_weights(network: Network, config: Config, description: Description) -> None:
    stored = _load(network, config.model)
    _warn(config.model, _of_settings(stored, config.as_dict()) + _of_data(stored, config, description))


def load_weights_alone(network: Network, model: ModelConfig) -> None:
    """Where there is no data to compare."""
    _warn(model, _of_settings(_load(network, model), {"model": json.loads(json.dumps(asdict(model)))}))


def _load(network: Network, model: ModelConfig) -> StoredWeights:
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


def _of_settings(stored: StoredWeights, own: dict[str, Any]) -> list[str]:
    settings = stored.config or (read_config(stored.config_file).as_dict() if stored.config_file else {})
    pairs = [(section, key) for section, keys in _MEANINGS.items() for key in keys.split() if section in own]
    before = {(section, key): settings.get(section, {}).get(key, own[section][key]) for section, key in pairs}
    return [
        f"{s}.{key} was {value} and is now {own[s][key]}" for (s, key), value in before.items() if value != own[s][key]
    ]


def _of_data(stored: StoredWeights, config: Config, now: Description) -> list[str]:
    found: list[str] = []
    then = stored.description
    if then is None:
        return found
    if config.data.scale is None and (then.white is None) != (now.white is None):
        found.append(f"data.scale was {then.white or 'none'} and is now {now.white or 'none'}")
    if config.data.normalize and len(then.mean) == len(now.mean):
        rows = zip(then.mean, now.mean, then.deviation, now.deviation, strict=True)
        if any(
            abs(mean - other) > 0.1 * spread or abs(spread - wide) > 0.1 * spread for mean, other, spread, wide in rows
        ):
            found.append("data.normalize now uses other statistics")
    if len(then.classes) == len(now.classes) and then.classes != now.classes:
        found.append(f"the outputs stood for {', '.join(then.classes[:5])}, and now for {', '.join(now.classes[:5])}")
    return found
