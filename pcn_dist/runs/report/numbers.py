"""Tells from a metric's key, such as `test/top1`, what kind of number it is and so how to show it.

To *nudge* is to let the label pull on the network only weakly, with a strength β. A *centred* nudge uses both signs of
β. The *settled* energy is the sum of the prediction errors after inference.
"""

# What inference did. `training.evaluation.inference_effect` defines and measures these.
RESIDUAL = "inference_residual"
COSINE = "backprop_cosine"
DISTANCE = "backprop_distance"
INFERENCE_MEASURES = (RESIDUAL, COSINE, DISTANCE)
NEGATIVE_NUDGE = "negative_nudge/"  # before each of those, for the batches in which a centred nudge is negative

# The settled energy over β, in the units of the loss. Only a run with a nudged loss has it.
ENERGY_OVER_BETA = "train/energy_over_beta"


def is_share(key: str) -> bool:
    """Whether the metric lies between 0 and 1, and is shown as a percentage."""
    return key.endswith(("top1", "top3", "/accuracy", "/exact_match", "/f1"))


def is_score(key: str) -> bool:
    """Whether the metric measures the model on test or validation data."""
    return key.startswith(("test/", "validation/")) and not key.endswith("/count")


def is_label_fed(key: str) -> bool:
    """Whether the true label took part in the inference that was scored. Such a score is not an accuracy."""
    return "label_fed" in key


def score_title(key: str) -> str:
    """Return the key as the title of a curve or a column, with a warning if it is label-fed."""
    if is_label_fed(key):
        return f"{key} (not an accuracy)"
    return key
