"""The table that printing a network shows."""

from collections.abc import Mapping

from pcn_dist.inference.nodes import Shape
from pcn_dist.network.activations import IDENTITY
from pcn_dist.network.config import Prior
from pcn_dist.network.prediction import Prediction
from pcn_dist.text_table import aligned

_HEADER = ("prediction", "type", "from", "to", "activation", "weights", "")  # the last column holds notes


def as_table(shapes: Mapping[str, Shape], predictions: Mapping[str, Prediction], priors: Mapping[str, Prior]) -> str:
    """Return a table with a row for each prediction, followed by a line for each prior."""
    rows = [_row(name, prediction, shapes) for name, prediction in predictions.items()]
    lines = aligned([_HEADER, *rows])
    lines += [f"prior on {node}: l1 {prior.l1:g}, l2 {prior.l2:g}" for node, prior in priors.items()]
    return "\n".join(lines)


def _row(name: str, prediction: Prediction, shapes: Mapping[str, Shape]) -> tuple[str, ...]:
    sources = []
    for node, activation in zip(prediction.sources, prediction.source_activations, strict=True):
        activated = node if activation is IDENTITY else f"{activation.name}({node})"
        sources.append(f"{activated} {list(shapes[node])}")
    weights = sum(weight.numel() for weight in prediction.parameters())
    return (
        name,
        type(prediction).__name__,
        ", ".join(sources),
        f"{prediction.target} {list(shapes[prediction.target])}",
        prediction.activation.name,
        f"{weights:,}",
        ", ".join(_notes(prediction)),
    )


def _notes(prediction: Prediction) -> list[str]:
    """Describe each way in which a prediction differs from the default."""
    notes = []
    if prediction.skip is not None:
        notes.append(f"skip from {prediction.skip}")
    if prediction.error_model is not None:
        notes.append(f"{type(prediction.error_model).__name__} error")
    if prediction.precision_weight != 1:
        notes.append(f"energy x {prediction.precision_weight:g}")
    if prediction.amortised:
        notes.append("amortised")
    is_frozen = [not weight.requires_grad for weight in prediction.parameters()]
    if any(is_frozen):
        notes.append("frozen" if all(is_frozen) else "partly frozen")
    return notes
