"""Shortens the names of config keys, and explains those of layers, for a reader who has only the figure."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

# What the names mean in the built-in chains, by pattern. A graph's names are the user's own.
_NAMES_IN_CHAINS = {
    r"up\d+": "up0 is the layer that reads the input, up1 the next, and so on.",
    r"down\d+": "down0 is the layer that predicts the input from above, down1 the one above it, and so on.",
    "readout": "readout predicts the label from the top latent.",
    "transition": "transition predicts the top latent from the frame before.",
    "prior/.*": "prior/x1 is the prior on the first latent, and so on.",
}
_CHAINS = ("readout", "unsupervised", "generative", "discriminative", "hybrid", "bidirectional", "temporal")
_NAMES_IN_MODULES = "A layer is named after the module whose output is its latent, and label is the rest of the model."


def short_keys(keys: Sequence[str]) -> dict[str, str]:
    """Map each dotted key to its last part, or to itself where that alone would not tell it from another."""
    last_parts = {key: key.rpartition(".")[2] for key in keys}
    uses = Counter(last_parts.values())
    # Both sections have a `rate` and `steps`, so those keep their section even alone.
    return {key: key if uses[part] > 1 or part in ("rate", "steps") else part for key, part in last_parts.items()}


def explain_layers(kind: str, names: Collection[str]) -> str:
    """Return sentences that say what these names of layers stand for under this `model.kind`. There may be none."""
    if kind == "module":
        return _NAMES_IN_MODULES
    if kind not in _CHAINS:
        return ""
    sentences = []
    for pattern, sentence in _NAMES_IN_CHAINS.items():
        if any(re.fullmatch(pattern, name) for name in names):
            sentences.append(sentence)
    return " ".join(sentences)
