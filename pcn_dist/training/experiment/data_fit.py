"""Checks that a network suits its data: the inputs' shape, the number of outputs, and the error at the label.

The *error at the label* is how the output is compared with the target, as a loss would: `softmax` and `bernoulli` are
cross-entropies, and `squared` is the squared error.
"""

import math
from typing import cast

from pcn_dist.data.description import Description
from pcn_dist.data.targets import UNLABELLED
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT, LABEL
from pcn_dist.module.network import HookedNetwork
from pcn_dist.network.network import Network
from pcn_dist.training.experiment.own_model import check_language_model

# By `data.targets`. Classes and tokens take the model's own default.
LABEL_ERROR_FOR_TARGETS = {"values": "squared", "multi_label": "bernoulli"}


def check_fits_data(network: Network, kind: str, data: Description) -> None:
    """Raise an `InputError` unless the network can train on the data. `kind` is `model.kind`, for the messages."""
    if bool(network.remembered) != data.sequences:
        raise InputError(
            "data.sequences and a model that remembers the frame before, as `temporal` does, need each other."
        )
    if data.targets == "tokens":
        check_language_model(cast(HookedNetwork, network), data)  # no other kind is given text
        return
    _check_input_shape(network, data)
    if LABEL in network.shapes:
        _check_outputs(network, kind, data)
        _check_label_error(network, data)


def _check_input_shape(network: Network, data: Description) -> None:
    """The network may also take a sample flattened, or without its single channel."""
    shape = network.shapes[INPUT]
    has_same_size = math.prod(shape) == math.prod(data.shape)
    is_reshaped = has_same_size and (len(shape) == 1 or shape == data.shape[1:])
    if shape != data.shape and not is_reshaped:
        raise InputError(f"The network takes inputs of shape {list(shape)}, but the data's have {list(data.shape)}.")


def _check_outputs(network: Network, kind: str, data: Description) -> None:
    outputs = len(data.classes)
    if data.targets == "classes" and outputs < 2:
        problem = f"model.kind {kind} needs labels of two or more classes; the data has"
        if data.classes == (UNLABELLED,):
            raise InputError(f"{problem} no labels. model.kind=unsupervised needs none.")
        raise InputError(f"{problem} 1: {data.classes[0]}.")
    if network.shapes[LABEL] != (outputs,):
        message = f"The network has {list(network.shapes[LABEL])} outputs, but the data has {outputs}."
        if kind == "module":
            message += " Give the factory that number in model.args."
        raise InputError(message)


def _check_label_error(network: Network, data: Description) -> None:
    """Classes take any error. Several labels to a sample take no softmax, and real values no cross-entropy at all."""
    if data.targets == "classes":
        return
    cross_entropies = adapter_for(network).cross_entropies()
    allowed = {"bernoulli"} if data.targets == "multi_label" else set()
    if cross_entropies - allowed:
        raise InputError(
            f"A {'/'.join(cross_entropies)} error at the label does not suit data.targets {data.targets}. "
            f"Use label_error {LABEL_ERROR_FOR_TARGETS.get(data.targets)}."
        )
