"""The paper's network, and the names that the paper gives its weights."""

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

_READOUT = "readout.weight"


class PredictiveCodingNetwork(Network):
    """Layers of widths `dims`, from the input up, with ReLU, no biases and a linear readout.

    Example:
        >>> net = pcn_dist.PredictiveCodingNetwork(dims=[784, 100, 10], output_dim=10)
    """

    def __init__(self, dims: Sequence[int], output_dim: int) -> None:
        if len(dims) < 2 or min(*dims, output_dim) < 1:
            raise InputError(f"dims needs an input and a latent, and widths are positive: {dims}, {output_dim}.")
        config = ModelConfig(kind="readout", hidden=tuple(dims[1:]))
        # The builder only lays out the predictions. They get their weights below.
        with torch.random.fork_rng(devices=[]):
            layout = kinds.readout(config, (dims[0],), output_dim)
        super().__init__(layout.shapes, layout.predictions, starts_from_noise=True)


def paper_names(network: Network) -> dict[str, str]:
    """The paper's name for each of the network's weights."""
    layers = len(network.latents)
    names = {f"down{i}.weight": f"layers.{i}.W" for i in range(layers)} | {_READOUT: _READOUT}
    is_dense = all(_is_plain(p) for p in network.predictions.values())
    if not is_dense or set(network.state_dict()) != set(names):
        raise InputError(
            "Only a dense `readout` network, with no biases, skips or other options, has the paper's state dict."
        )
    return names


def _is_plain(p: Prediction) -> bool:
    return type(p) is Dense and p.skip is None and p.mu_scale is None and p.source_activations == [IDENTITY]


def to_paper_state_dict(network: Network) -> dict[str, Tensor]:
    """A copy of the weights, under the keys `layers.0.W`, ..., `readout.weight`.

    Example:
        >>> weights = pcn_dist.to_paper_state_dict(pcn_dist.PredictiveCodingNetwork([8, 4], 3))
        >>> {name: list(weight.shape) for name, weight in weights.items()}
        {'layers.0.W': [8, 4], 'readout.weight': [3, 4]}
    """
    weights = network.state_dict()
    return {theirs: weights[ours].clone() for ours, theirs in paper_names(network).items()}


def from_paper_state_dict(weights: Mapping[str, Tensor]) -> PredictiveCodingNetwork:
    """The network that holds a copy of these weights, in their dtype if that is float64.

    Example:
        >>> net = pcn_dist.from_paper_state_dict({"layers.0.W": torch.ones(8, 4), "readout.weight": torch.ones(3, 4)})
    """
    layers = [f"layers.{i}.W" for i in range(max(len(weights) - 1, 1))]
    for name in [*layers, _READOUT]:
        if name not in weights or weights[name].dim() != 2:
            raise InputError(f"The paper's state dict needs a matrix {name}. This one has: {', '.join(weights)}.")
    dims = [len(weights[layers[0]]), *(weights[name].shape[1] for name in layers)]
    network = PredictiveCodingNetwork(dims, len(weights[_READOUT]))
    network.to(weights[_READOUT].device, torch.promote_types(weights[_READOUT].dtype, torch.float32))
    assign_weights(network, weights, "The state dict")
    return network


def assign_weights(network: Network, weights: Mapping[str, Tensor], origin: str, partly: bool = False) -> list[str]:
    """Load weights under our names or the paper's. Returns the mismatches, which are refused unless `partly`."""
    own = network.state_dict()
    names = paper_names(network) if "layers.0.W" in weights else {name: name for name in own}
    problems = [f"{name} {list(weights[name].shape)} is not in the model" for name in weights.keys() - names.values()]
    fitting = {}
    for ours, theirs in names.items():
        expected = list(own[ours].shape)
        if theirs not in weights:
            problems.append(f"{theirs} {expected} is missing")
        elif list(weights[theirs].shape) != expected:
            problems.append(f"{theirs} has the shape {list(weights[theirs].shape)}, not {expected}")
        else:
            fitting[ours] = weights[theirs]
    if problems and not (partly and fitting):
        raise InputError(f"{origin} does not fit the model: {'; '.join(sorted(problems))}.")
    network.load_state_dict(fitting, strict=False)
    return sorted(problems)
