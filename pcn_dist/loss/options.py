"""The settings of inference in an `nn.Module`: their defaults, and those that it cannot take."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from pcn_dist.config.coerce import build
from pcn_dist.errors import InputError, suggest
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.snapshot import can_be_saved
from pcn_dist.inference.solvers import find_solver, with_solver_named

_ORDERS_OF_STATES = ("alternate", "sweep", "random")
_SOLVER_KEYS = ("optimizer", "rate", "momentum", "order", "multipliers", "temperature")


def with_inference_defaults(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the `inference` keys that are not given, each so that it goes with those that are.

    The values may still be text, as an override on the command line is.
    """
    keys = {key: value for key, value in keys.items() if value is not None}
    is_ordered = keys.get("order") in _ORDERS_OF_STATES
    keys.setdefault("method", "state" if is_ordered or is_nonzero(keys.get("multipliers")) else "error")
    is_state = keys["method"] == "state"
    keys.setdefault("relative", True)
    keys.setdefault("steps", 20 if is_state else 3)
    if keys["method"] == "inversion":
        return keys
    has_rate = str(keys.get("rate", "auto")) != "auto"
    needs_plain_steps = any(is_nonzero(keys.get(key)) for key in ("momentum", "multipliers", "temperature"))
    keys.setdefault("optimizer", "sgd" if is_ordered or has_rate or needs_plain_steps else "secant")
    if keys["optimizer"] == "adam":
        keys.setdefault("rate", 1e-3)
    elif keys["optimizer"] != "secant":
        keys.setdefault("rate", 0.2 if is_state else 0.5)
    return keys


def is_nonzero(value: Any) -> bool:
    """Whether a key is set to something other than zero. Its value may still be text."""
    return value is not None and str(value) not in ("0", "0.0")


def check_module_inference(config: InferenceConfig) -> None:
    """Refuse the `inference` keys that a *hooked* model, a user's own `nn.Module` with latents, cannot take."""
    if config.finds_rate:
        raise InputError("inference.rate auto knows no hooked model's curvature. Use inference.optimizer secant.")
    if config.tolerance:
        raise InputError("A hooked model's samples pass through it together, so it takes no inference.tolerance.")
    if config.start == "noise":
        raise InputError("A hooked model starts from its forward pass, so it takes no inference.start noise.")


def inference_config(
    method: str, steps: int, solver_keys: Mapping[str, Any], *, relative: bool, hold_gates: bool
) -> InferenceConfig:
    """Check the loss's keywords for inference, and return them as a config."""
    for key in solver_keys:
        if key not in _SOLVER_KEYS:
            known = [*_SOLVER_KEYS, "method", "steps", "beta", "reach", "nudging", "relative", "hold_gates"]
            known += ["precisions", "energy", "restore"]
            raise InputError(f"PredictiveCodingLoss takes no {key}. {suggest(key, known)}")
    keys = {"method": method, "steps": steps, "relative": relative, "hold_gates": hold_gates, **solver_keys}
    config = build(InferenceConfig, with_inference_defaults(with_solver_named(keys)), "inference")
    check_module_inference(config)
    find_solver(config)
    if not config.steps:
        raise InputError("With steps=0 no error reaches a latent, and only the last layer would learn. Take 1 or more.")
    if solver_keys.get("rate") is not None and (config.method == "inversion" or config.optimizer == "secant"):
        raise InputError("Inversion and the secant optimizer find their own rate. Leave rate unset.")
    return config


def checked_nudging(nudging: str, beta: float | None, reach: float) -> tuple[str, float, float]:
    """Check the loss's keywords for the nudge. Returns the nudging, the most that β may be, and the reach."""
    nudging = build(LearningConfig, {"nudging": nudging}, "learning").nudging
    if not (isinstance(reach, Real) and 0 <= reach < math.inf):
        raise InputError(f"reach is a share of the loss, 0 or more, not {reach!r}.")
    if beta is not None and not (isinstance(beta, Real) and 0 < beta < math.inf):
        raise InputError(f"beta must be above 0, not {beta!r}. For the other sign, pass nudging='negative'.")
    if nudging == "none":
        if beta is not None:
            raise InputError("nudging='none' lets the loss pull with β = 1, so it takes no beta.")
        return nudging, 1.0, 0.0
    if beta is None and not reach:
        raise InputError("With reach=0 nothing chooses β, so give beta. It must fall as the model gets deeper.")
    return nudging, math.inf if beta is None else float(beta), float(reach)


def checked_restore(restore: Any) -> list[Any]:
    """Check the loss's keyword `restore`, and return its objects."""
    if not isinstance(restore, list | tuple):
        raise InputError(f"restore is a list of objects, as in restore=[logger], and not a {type(restore).__name__}.")
    for other in restore:
        if not can_be_saved(other):
            raise InputError(
                f"restore cannot look into a {type(other).__name__}. List the object, list or dict that holds it."
            )
    return list(restore)
