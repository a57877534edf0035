"""Builds the network that a config describes, and checks beforehand that it will fit in memory."""

import math

import torch

from pcn_dist.errors import InputError, suggest
from pcn_dist.imports import import_callable, is_import_path
from pcn_dist.inference.nodes import Shape
from pcn_dist.network.config import ModelConfig
from pcn_dist.network.kinds import KINDS, Builder
from pcn_dist.network.network import Network

_COPIES_OF_WEIGHTS = 4  # the weights, their gradient and two optimizer moments
# For each node: its initial value, its change since, the preactivation, the predicted value, the error, and the error
# times the activation's derivative.
_COPIES_OF_NODES = 6
_BYTES_PER_VALUE = 4
_GIB = 2**30


def find_builder(kind: str) -> Builder:
    """Return the builder that `model.kind` names: a built-in one, or the user's `module:function`."""
    if is_import_path(kind):
        return import_callable(kind)
    if kind not in KINDS:
        raise InputError(f"model.kind cannot be {kind!r}. {suggest(kind, [*KINDS, 'module'])}")
    return KINDS[kind]


def build_network(config: ModelConfig, input_shape: Shape, classes: int, seed: int = 0) -> Network:
    """Return the network that `config` describes, for inputs of `input_shape` and labels of `classes` values.

    The same seed gives the same weights, whatever the caller's random state, which is left as it was.
    """
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        builder = find_builder(config.kind)
        network = builder(config, input_shape, classes)
    if not isinstance(network, Network):
        raise InputError(f"model.kind {config.kind} must return a pcn_dist.Network.")

    network.add_priors(config.priors)
    for name, factor in config.precision_weights.items():
        if name not in network.predictions:
            raise InputError(
                f"model.precision_weights names no prediction: {name}. {suggest(name, network.predictions)}"
            )
        network.predictions[name].precision_weight *= factor
    return network


def check_memory(config: ModelConfig, input_shape: Shape, classes: int, samples: int, available: int) -> None:
    """Raise an InputError if training on `samples` at once needs more than `available` bytes.

    The network is built on the meta device, so none of it is allocated.
    """
    advice = "Lower model.hidden, data.image_size, train.micro_batch or train.batch_size."
    try:
        with torch.device("meta"):
            network = build_network(config, input_shape, classes)
    except (RuntimeError, TypeError) as error:
        if "overflow" not in str(error).lower():
            raise
        raise InputError(f"The model needs more memory than can be addressed. {advice}") from error

    weights = sum(parameter.numel() for parameter in network.parameters())
    node_values = samples * sum(math.prod(shape) for shape in network.shapes.values())
    needed = _BYTES_PER_VALUE * (_COPIES_OF_WEIGHTS * weights + _COPIES_OF_NODES * node_values)
    if needed > available:
        raise InputError(
            f"The model needs about {needed / _GIB:,.1f} GiB of memory for {weights:,} weights and "
            f"{samples:,} samples a rank, but a rank has {available / _GIB:,.1f} GiB. {advice}"
        )
