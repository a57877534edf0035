"""Turns the `model` section into the keyword arguments of one prediction.

The section speaks of the whole model. What it means for one prediction depends on whether that predicts a latent, the
input or the label.
"""

from collections.abc import Sequence
from typing import Any

from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.initialisation import MuScale
from pcn_dist.network.network import PREVIOUS


def activation_options(
    config: ModelConfig, sources: Sequence[str], target: str, override: str | None = None
) -> dict[str, Any]:
    """Return a prediction's `activation` and, where they are needed, its `source_activation` and `error`.

    `override` is an activation that the config gives to this one prediction, in the place of `model.activation`.
    """
    activation = override or config.activation
    options: dict[str, Any]
    if config.activate == "source":  # W f(x), in place of f(W x)
        latents = [node for node in sources if not _is_data(node)]
        options = {"activation": "identity", "source_activation": dict.fromkeys(latents, activation)}
    else:
        options = {"activation": activation}
        if override:  # it also takes the place of the model's error at the input or the label
            return options

    if target == LABEL:
        options.update(_label_options(config))
    elif target == INPUT:
        options.update(_input_options(config, latent_activation=options["activation"]))
    return options


def weight_options(
    config: ModelConfig, sources: Sequence[str], target: str, *, skip: str | None = None, depth: int = 1
) -> dict[str, Any]:
    """Return the `bias` of a dense or convolutional prediction and, under μPC, its `mu_scale`.

    μPC (`model.scaling: mupc`) keeps deep networks trainable by fixed factors on the weights. It scales a layer by
    1/√fan-in, and an output layer by 1/fan-in. A layer beside a skip connection is also scaled by 1/√depth.
    """
    options: dict[str, Any] = {"bias": config.bias}
    if config.scaling == "mupc":
        reads_latent = not all(_is_data(node) for node in sources)
        is_output = _is_data(target) and reads_latent
        power = 1 if is_output else 0.5
        factor = depth**-0.5 if skip else 1
        options["mu_scale"] = MuScale(power, factor)
    return options


def _label_options(config: ModelConfig) -> dict[str, Any]:
    default_error = "squared" if config.kind == "readout" else "softmax"
    return {"activation": "identity", "error": config.label_error or default_error}


def _input_options(config: ModelConfig, latent_activation: str) -> dict[str, Any]:
    if config.input_error == "bernoulli":
        return {"activation": "bernoulli"}
    # The two kinds from Stenlund (2025) predict the input just as they predict a latent.
    default_activation = latent_activation if config.kind in ("readout", "unsupervised") else "identity"
    options = {"activation": config.input_activation or default_activation}
    if config.input_error != "squared":
        options["error"] = config.input_error
    return options


def _is_data(node: str) -> bool:
    """Whether a node is the input or the label, of this frame or of the one before."""
    return node.removeprefix(PREVIOUS) in (INPUT, LABEL)
