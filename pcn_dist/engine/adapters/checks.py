"""Checks that the options of inference suit the shape of an explicit network."""

from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import LABEL
from pcn_dist.network.gates import has_gates, inference_can_flip_gates
from pcn_dist.network.network import Network
from pcn_dist.network.rules.inversion import check_inversion


def check_explicit_inference(network: Network, inference: InferenceConfig) -> None:
    """Raise an `InputError` if an option of inference makes no sense on this network."""
    if inference.method == "inversion":
        check_inversion(network, inference)
    descends_on_errors = inference.method == "error"
    has_l1_prior = any(prior.l1 for prior in network.latent_priors.values())

    if descends_on_errors and network.feed_forward_order is None:
        raise InputError(
            "inference.method error needs a network with no cycle and at most one prediction of each node."
        )
    if descends_on_errors and has_l1_prior:
        raise InputError(
            "The soft threshold of an l1 prior acts on states, so it does not go with inference.method error."
        )
    needs_squared_errors = descends_on_errors or inference.multipliers or inference.relative
    if needs_squared_errors and not has_squared_latent_errors(network):
        raise InputError(
            "inference.method error, inference.multipliers and inference.relative need a squared error on every latent."
        )
    if has_l1_prior and (inference.relative or inference.optimizer == "secant"):
        raise InputError(
            "The soft threshold of an l1 prior goes with neither inference.relative nor inference.optimizer secant."
        )
    if inference.relative:
        require_forward_pass("inference.relative", network, inference)


def require_forward_pass(option: str, network: Network, inference: InferenceConfig) -> None:
    """Refuse `option` unless inference starts from a pass that takes the input to the label."""
    if inference.starts_from_noise(network.starts_from_noise) or not network.is_discriminative:
        raise InputError(
            f"{option} needs a feed-forward pass from input to {LABEL}: a discriminative model with a forward start."
        )


def why_gates_stay(network: Network, inference: InferenceConfig, learning: LearningConfig) -> str | None:
    """Name the cause if no gate could flip within a batch, so that holding the gates changes nothing."""
    if not any(map(has_gates, network.predictions.values())):
        return "a model with no ReLU and no hard max pooling"
    # New weights flip gates too. An optimizer of the user's choice may measure the energy again, as L-BFGS does.
    if learning.steps > 1 or learning.incremental or learning.names_class:
        return None
    if not inference_can_flip_gates(network):
        return "a model whose ReLUs and max pooling read only the input"
    if inference.method == "inversion" and inference.steps == 1:
        return "one step of inference.method inversion"
    return None


def has_squared_latent_errors(network: Network) -> bool:
    """Whether every prediction of a latent has the squared error, which is the one that needs no error model."""
    return not any(prediction.error_model for node in network.latents for prediction in network.predictors(node))
