"""Interprets `checkpoint.best`: the score by which the best checkpoint is chosen, and early stopping decides."""

import logging

from pcn_dist.data.dataset import Dataset
from pcn_dist.data.description import Description
from pcn_dist.errors import InputError, suggest
from pcn_dist.network.network import Network
from pcn_dist.training.evaluation.probe import needs_probe
from pcn_dist.training.evaluation.scores import split_scored_in_training
from pcn_dist.training.experiment.config import Config

# By `data.targets`, for a network that predicts its label.
_SCORES_OF_LABEL = {
    "classes": ["top1", "top3"],
    "values": ["mse", "r2"],
    "multi_label": ["accuracy", "exact_match", "f1"],
    "tokens": ["loss", "top1"],
}

log = logging.getLogger(__name__)


def resolve_best(config: Config, network: Network, dataset: Dataset) -> str | None:
    """Return `checkpoint.best` with its split, as in `validation/top1`, after checking that the run scores it."""
    key = config.checkpoint.best
    if key is None:
        return None
    split = split_scored_in_training(dataset)
    if "/" not in key:
        key = f"{split}/{key}"
    known_keys = [f"{split}/{name}" for name in _score_names(network, dataset.description)]
    if key not in known_keys:
        message = f"checkpoint.best: this run does not score {key} as it trains. {suggest(key, known_keys)}"
        if key.startswith("validation") and split == "test":
            message += " Hold out validation data with data.validation."
        raise InputError(message)
    if split == "test":
        log.warning("checkpoint.best chooses on the test data, so its score is no fair test. Set data.validation.")
    return key


def is_better(key: str, value: float, than: float) -> bool:
    """Whether one value of the score `key` is strictly better than another."""
    if key.endswith(("mse", "loss")):
        return value < than
    return value > than


def _score_names(network: Network, data: Description) -> list[str]:
    """Return the scores of `evaluate` that a checkpoint may be chosen by."""
    names = []
    if network.classifies:
        names += _SCORES_OF_LABEL[data.targets]
    if needs_probe(network, data):
        names += ["probe_top1", "probe_top3"]
    if network.remembered:
        names.append("next_frame_mse")
    elif network.predicts_input:
        names.append("reconstruction_mse")
    return names
