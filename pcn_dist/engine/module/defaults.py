"""The settings under which a hooked model trains, for the keys that are not given."""

from collections.abc import Mapping
from typing import Any

_ORDERS_OF_STATES = ("alternate", "sweep", "random")


def with_defaults(inference: Mapping[str, Any], learning: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each default gives way to the given keys that it would not go with. Values may still be text."""
    inference, learning = ({k: v for k, v in keys.items() if v is not None} for keys in (inference, learning))
    given = {key for key, value in (inference | learning).items() if str(value) not in ("0", "0.0")}
    is_sgd, is_ordered = learning.get("optimizer") == "sgd", inference.get("order") in _ORDERS_OF_STATES
    learning = ({} if is_sgd else {"optimizer": "adamw", "rate": 1e-3}) | learning
    if learning.get("rule") == "backprop":
        return inference, learning
    if learning.setdefault("nudging", "centred") != "none":
        learning.setdefault("reach", 0.03 if learning.setdefault("nudged", "loss") == "loss" else 0)
        learning.setdefault("beta", 0.1 if str(learning["reach"]) in ("0", "0.0") else 1.0)
    is_local = inference.setdefault("method", "state" if is_ordered or "multipliers" in given else "error") == "state"
    has_rate = str(inference.get("rate", "auto")) != "auto"
    takes_rate = is_ordered or has_rate or given & inference.keys() & {"momentum", "multipliers", "temperature"}
    if inference.setdefault("optimizer", "sgd" if takes_rate else "secant") != "secant":
        inference.setdefault("rate", 1e-3 if inference["optimizer"] == "adam" else 0.2 if is_local else 0.5)
    return {"relative": True, "steps": 20 if is_local else 3} | inference, learning
