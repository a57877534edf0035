"""Tells where `inference.hold_gates` has anything to hold in an explicit network.

A *gate* is a choice that a small move of a latent can flip: whether a ReLU is open, or which pixel wins a max pooling.
Each prediction keeps its own held gates, in `Workspace.gates`.
"""

from pcn_dist.inference.nodes import INPUT
from pcn_dist.network.conv import Conv
from pcn_dist.network.network import Network
from pcn_dist.network.prediction import Prediction


def has_gates(prediction: Prediction) -> bool:
    """Whether a prediction has a gate that can be held. One inside a user's own `predict` cannot."""
    if any(activation.is_gate for activation in (prediction.activation, *prediction.source_activations)):
        return True
    return isinstance(prediction, Conv) and prediction.shrinks and prediction.pool_temperature == 0


def inference_can_flip_gates(network: Network) -> bool:
    """Whether any gate depends on a node that inference moves."""
    fixed = set() if network.predicts_input else {INPUT}
    return any(has_gates(prediction) for prediction in network.predictions.values() if set(prediction.sources) - fixed)
