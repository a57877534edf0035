"""A network as a table, with one row for each prediction."""

from collections.abc import Mapping

from pcn_dist.inference.nodes import Shape
from pcn_dist.network.activations import IDENTITY
from pcn_dist.network.config import Prior
from pcn_dist.network.prediction import Prediction
from pcn_dist.text_table import aligned


def as_table(shapes: Mapping[str, Shape], predictions: Mapping[str, Prediction], priors: Mapping[str, Prior]) -> str:
    rows = [("prediction", "type", "from", "to", "activation", "weights", "")]
    for name, p in predictions.items():
        sources = [
            f"{node if f is IDENTITY else f'{f.name}({node})'} {list(shapes[node])}"
            for node, f in zip(p.sources, p.source_activations, strict=True)
        ]
        weights = sum(weight.numel() for weight in p.parameters())
        target = f"{p.target} {list(shapes[p.target])}"
        rows.append((name, type(p).__name__, ", ".join(sources), target, p.activation.name, f"{weights:,}", _notes(p)))
    lines = aligned(rows)
    lines += [f"prior on {node}: l1 {prior.l1:g}, l2 {prior.l2:g}" for node, prior in priors.items()]
    return "\n".join(lines)


def _notes(p: Prediction) -> str:
    learns = [weight.requires_grad for weight in p.parameters()]
    notes = {
        f"skip from {p.skip}": p.skip is not None,
        f"{type(p.error_model).__name__} error": p.error_model is not None,
        f"energy x {p.precision_weight:g}": p.precision_weight != 1,
        "amortised": p.amortised,
        "partly frozen" if any(learns) else "frozen": not all(learns),
    }
    return ", ".join(note for note, applies in notes.items() if applies)
