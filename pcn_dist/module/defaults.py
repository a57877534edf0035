"""The settings under which a hooked model trains, for the keys that are not given."""

from collections.abc import Mapping
from typing import Any

from pcn_dist.loss.options import is_nonzero, with_inference_defaults


def with_defaults(inference: Mapping[str, Any], learning: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Fill in the `inference` and `learning` keys, each so that it goes with those given. Values may still be text."""
    learning = _without_unset(learning)
    if learning.get("optimizer") != "sgd":
        learning.setdefault("optimizer", "adamw")
        learning.setdefault("rate", 1e-3)
    if learning.get("rule") == "backprop":
        return _without_unset(inference), learning
    if learning.setdefault("nudging", "centred") != "none":
        learning.setdefault("nudged", "loss")
        learning.setdefault("reach", 0.03 if learning["nudged"] == "loss" else 0)
        learning.setdefault("beta", 1.0 if is_nonzero(learning["reach"]) else 0.1)
    return with_inference_defaults(inference), learning


def _without_unset(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
