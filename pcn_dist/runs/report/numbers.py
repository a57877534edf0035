"""Tells from a metric's key, such as `test/top1`, what kind of number it is and so how to show it.

To *nudge* is to let the label pull on the network only weakly, with a strength β. A *centred* nudge uses both signs of
β. The *settled* energy is the sum of the prediction errors after inference.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

# What inference did. `training.evaluation.inference_effect` defines and measures these.
RESIDUAL = "inference_residual"
COSINE = "backprop_cosine"
DISTANCE = "backprop_distance"
INFERENCE_MEASURES = (RESIDUAL, COSINE, DISTANCE)
NEGATIVE_NUDGE = "negative_nudge/"  # before each of those, for the batches in which a centred nudge is negative
SETTLED = "settled"  # in the summary: whether the final residuals are small

# The settled energy over β, in the units of the loss. Only a run with a nudged loss has it.
ENERGY_OVER_BETA = "train/energy_over_beta"

# The scores that can stand for a whole run. The first that it has is its *main* score.
_MAIN_SCORES = ("loss", "top1", "f1", "r2", "probe_top1", "next_frame_mse", "reconstruction_mse")


def is_share(key: str) -> bool:
    """Whether the metric lies between 0 and 1, and is shown as a percentage."""
    return key.endswith(("top1", "top3", "/accuracy", "/exact_match", "/f1"))


def is_score(key: str) -> bool:
    """Whether the metric measures the model on test or validation data."""
    return key.startswith(("test/", "validation/")) and not key.endswith("/count")


def is_measure(key: str) -> bool:
    """Whether the metric tells what inference did, under either sign, in the whole network or in one layer."""
    return key.removeprefix(NEGATIVE_NUDGE).partition("/")[0] in INFERENCE_MEASURES


def by_sign(metrics: Mapping[str, Any], nudging: str) -> dict[str, Any]:
    """Return a run's metrics with `NEGATIVE_NUDGE` before every measure of a negative β.

    A run stores them so only under a centred nudge. If all of its nudges are negative, they have the plain keys.
    """
    if nudging != "negative":
        return dict(metrics)
    return {NEGATIVE_NUDGE + key if is_measure(key) else key: value for key, value in metrics.items()}


def main_score(keys: Collection[str]) -> str | None:
    """Return the key of the score that stands for a run with these metrics: on validation data, if it has that."""
    candidates = [f"{split}/{name}" for name in _MAIN_SCORES for split in ("validation", "test")]
    return next((key for key in candidates if key in keys), None)


def format_number(key: str, value: float, sign: str = "") -> str:
    """Return a metric's value as text. With `sign="+"`, a positive one shows its sign too."""
    if is_share(key):
        return f"{value:{sign}.2%}"
    digits = 3 if key.endswith((RESIDUAL, DISTANCE)) else 4
    return f"{value:{sign}.{digits}g}"


def as_number(text: str | None) -> float | None:
    """Return the finite number that a setting's text spells, or None if it spells none."""
    try:
        number = float(text or "")
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def is_label_fed(key: str) -> bool:
    """Whether the true label took part in the inference that was scored. Such a score is not an accuracy."""
    return "label_fed" in key


def score_title(key: str) -> str:
    """Return the key as the title of a curve or a column, with a warning if it is label-fed."""
    if is_label_fed(key):
        return f"{key} (not an accuracy)"
    return key
