"""The paper's network, and loading and saving weights under our names or the paper's.

The paper is M. Stenlund, *Introduction to Predictive Coding Networks for Machine Learning* (2025). Its network is our
kind `readout`. What we call `down0.weight`, `down1.weight` and so on, it calls `layers.0.W`, `layers.1.W` and so on.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.network import kinds
from pcn_dist.network.activations import IDENTITY
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.dense import Dense
from pcn_dist.network.network import Network
from pcn_dist.network.prediction import Prediction
from pcn_dist.pickling import picklable

_READOUT_KEY = "readout.weight"  # the same under both namings


@picklable
class PredictiveCodingNetwork(Network):
    """The network of M. Stenlund, *Introduction to Predictive Coding Networks for Machine Learning* (2025).

    Each latent predicts the layer below it through a dense map and a ReLU, and the top latent also predicts the label
    through a linear readout. There are no biases, all errors are squared, and inference starts from noise.

    Args:
        dims: The width of the input, and then that of each latent from the bottom up.
        output_dim: The width of the label, which is usually the number of classes.

    Raises:
        InputError: If there is no latent, or a width is not positive.

    Example:
        >>> net = pcn_dist.PredictiveCodingNetwork(dims=[784, 100, 10], output_dim=10)
    """

    def __init__(self, dims: Sequence[int], output_dim: int) -> None:
        if len(dims) < 2 or min(*dims, output_dim) < 1:
            raise InputError(f"dims needs an input and a latent, and widths are positive: {dims}, {output_dim}.")
        config = ModelConfig(kind="readout", hidden=tuple(dims[1:]))
        # Only the shapes and the predictions are kept. `Network.__init__` draws their weights anew, so this first draw
        # must not advance the generator.
        with torch.random.fork_rng(devices=[]):
            layout = kinds.readout(config, (dims[0],), output_dim)
        super().__init__(layout.shapes, layout.predictions, starts_from_noise=True)


def to_paper_state_dict(network: Network) -> dict[str, Tensor]:
    """Copy a network's weights into a state dict with the keys that Stenlund (2025) uses.

    Args:
        network: A `PredictiveCodingNetwork`, or any dense network of the kind `readout` with no biases, skips, μPC
            scaling or activations on its sources.

    Returns:
        A copy of each weight, under the keys `layers.0.W`, `layers.1.W` and so on, and `readout.weight`.

    Raises:
        InputError: If the network is of another form.

    Example:
        >>> weights = pcn_dist.to_paper_state_dict(pcn_dist.PredictiveCodingNetwork([8, 4], 3))
        >>> {name: list(weight.shape) for name, weight in weights.items()}
        {'layers.0.W': [8, 4], 'readout.weight': [3, 4]}
    """
    weights = network.state_dict()
    return {paper_key: weights[key].clone() for key, paper_key in _paper_keys(network).items()}


def from_paper_state_dict(weights: Mapping[str, Tensor]) -> PredictiveCodingNetwork:
    """Build a network from a state dict with the keys that Stenlund (2025) uses.

    Args:
        weights: The matrices `layers.0.W`, `layers.1.W` and so on, each of [width below, width above], and
            `readout.weight`, of [width of the label, width of the top latent].

    Returns:
        A network with a copy of the weights, on their device. It is in float64 if they are, and otherwise in float32.

    Raises:
        InputError: If a matrix is missing, or their shapes do not fit each other.

    Example:
        >>> net = pcn_dist.from_paper_state_dict({"layers.0.W": torch.ones(8, 4), "readout.weight": torch.ones(3, 4)})
    """
    layer_count = max(len(weights) - 1, 1)
    layer_keys = [_layer_key(index) for index in range(layer_count)]
    for key in [*layer_keys, _READOUT_KEY]:
        if key not in weights or weights[key].dim() != 2:
            raise InputError(f"The paper's state dict needs a matrix {key}. This one has: {', '.join(weights)}.")

    input_width = len(weights[layer_keys[0]])
    latent_widths = [weights[key].shape[1] for key in layer_keys]
    readout = weights[_READOUT_KEY]
    network = PredictiveCodingNetwork([input_width, *latent_widths], output_dim=len(readout))
    network.to(readout.device, torch.promote_types(readout.dtype, torch.float32))
    assign_weights(network, weights, origin="The state dict")
    return network


def assign_weights(network: Network, weights: Mapping[str, Tensor], origin: str, partly: bool = False) -> list[str]:
    """Copy weights into a network, or raise an InputError and leave it as it was.

    Args:
        network: Any network.
        weights: A state dict, with either the network's keys or the paper's.
        origin: Where the weights come from, which begins the error's message.
        partly: Whether to load the weights that fit even if others do not. At least one must fit.

    Returns:
        A description of each weight that is missing, is left over or has the wrong shape.
    """
    current = network.state_dict()
    has_paper_keys = _layer_key(0) in weights
    stored_keys = _paper_keys(network) if has_paper_keys else {key: key for key in current}

    left_over = weights.keys() - stored_keys.values()
    mismatches = [f"{key} {list(weights[key].shape)} is not in the model" for key in left_over]
    fitting = {}
    for key, stored_key in stored_keys.items():
        expected = list(current[key].shape)
        if stored_key not in weights:
            mismatches.append(f"{stored_key} {expected} is missing")
        elif list(weights[stored_key].shape) != expected:
            mismatches.append(f"{stored_key} has the shape {list(weights[stored_key].shape)}, not {expected}")
        else:
            fitting[key] = weights[stored_key]
    mismatches.sort()

    if mismatches and not (partly and fitting):
        raise InputError(f"{origin} does not fit the model: {'; '.join(mismatches)}.")
    network.load_state_dict(fitting, strict=False)
    return mismatches


def _layer_key(index: int) -> str:
    return f"layers.{index}.W"


def _paper_keys(network: Network) -> dict[str, str]:
    """Map each key of the network's state dict to the paper's key. Refuse a network of another form."""
    keys = {f"down{index}.weight": _layer_key(index) for index in range(len(network.latents))}
    keys[_READOUT_KEY] = _READOUT_KEY
    is_plain = all(_is_plain_dense(prediction) for prediction in network.predictions.values())
    if not is_plain or set(network.state_dict()) != set(keys):
        raise InputError(
            "Only a dense `readout` network, with no biases, skips or other options, has the paper's state dict."
        )
    return keys


def _is_plain_dense(prediction: Prediction) -> bool:
    return (
        type(prediction) is Dense
        and prediction.skip is None
        and prediction.mu_scale is None
        and prediction.source_activations == [IDENTITY]
    )
