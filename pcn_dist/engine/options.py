"""Which options go together, and on which networks."""

from dataclasses import fields

from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import LABEL
from pcn_dist.inference.solvers import find_solver
from pcn_dist.network.network import Network


def check_inference(network: Network, inference: InferenceConfig) -> None:
    """Refuse options that make no sense on this network."""
    find_solver(inference)
    if isinstance(network, HookedNetwork):
        return _check_hooked(inference)
    if inference.method == "error" and network.feed_forward_order is None:
        raise InputError(
            "inference.method error needs a network with no cycle and at most one prediction of each node."
        )
    if inference.method == "error" and any(prior.l1 for prior in network.latent_priors.values()):
        raise InputError(
            "The soft threshold of an l1 prior acts on states, so it does not go with inference.method error."
        )
    if (inference.method == "error" or inference.multipliers or inference.relative) and any(
        p.error_model for node in network.latents for p in network.predictors(node)
    ):
        raise InputError(
            "inference.method error, inference.multipliers and inference.relative need a squared error on every latent."
        )
    if (inference.relative or inference.optimizer == "secant") and any(p.l1 for p in network.latent_priors.values()):
        raise InputError(
            "The soft threshold of an l1 prior goes with neither inference.relative nor inference.optimizer secant."
        )
    _needs_forward_pass("inference.relative", inference.relative, network, inference)


def check_combination(
    network: Network, inference: InferenceConfig, learning: LearningConfig, micro_batch: int | None = None
) -> None:
    """Refuse options that make no sense together, or on this network."""
    check_inference(network, inference)
    if learning.rule == "backprop" and network.latent_priors:
        raise InputError("learning.rule backprop has no inference, so model.priors would have no effect.")
    _needs_forward_pass("learning.rule backprop", learning.rule == "backprop", network, inference)
    _needs_forward_pass("learning.nudging", learning.nudging != "none", network, inference)
    if inference.starts_from_noise(network.starts_from_noise) and any(
        prediction.amortised for prediction in network.predictions.values()
    ):
        raise InputError("inference.start noise would ignore the bottom-up net that sets the starting values.")
    if learning.incremental and (inference.tolerance or not inference.steps or network.remembered):
        raise InputError(
            "learning.incremental needs a fixed, positive inference.steps: no inference.tolerance, and no sequences."
        )
    if learning.incremental and isinstance(network, HookedNetwork):
        raise InputError(
            "A hooked model keeps its graph and its statistics fixed within a batch, so it takes no learning.incremental."
        )
    if learning.incremental and micro_batch:
        raise InputError(
            "learning.incremental steps the weights as the whole batch settles, so it takes no train.micro_batch."
        )
    if learning.incremental and inference.optimizer == "secant":
        raise InputError(
            "learning.incremental changes the energy at every step, so inference.optimizer secant cannot judge by it."
        )
    if (
        learning.reach
        and learning.nudges_loss
        and any(p.error_model for n in network.latents for p in network.predictors(n))
    ):
        raise InputError("learning.reach needs a squared error on every latent.")


def _check_hooked(inference: InferenceConfig) -> None:
    if inference.finds_rate:
        raise InputError("inference.rate auto knows no hooked model's curvature. Use inference.optimizer secant.")
    if inference.tolerance:
        raise InputError("A hooked model's samples pass through it together, so it takes no inference.tolerance.")
    if inference.start == "noise":
        raise InputError("A hooked model starts from its forward pass, so it takes no inference.start noise.")


def _needs_forward_pass(key: str, is_set: bool, network: Network, inference: InferenceConfig) -> None:
    if is_set and (inference.starts_from_noise(network.starts_from_noise) or not network.is_discriminative):
        raise InputError(
            f"{key} needs a feed-forward pass from input to {LABEL}: a discriminative model with a forward start."
        )


def idle_options(network: Network, inference: InferenceConfig, learning: LearningConfig) -> list[str]:
    """A sentence for the keys that differ from their defaults, but have no effect beside another."""
    defaults = (InferenceConfig(optimizer=inference.optimizer), LearningConfig())
    changed = [
        f"{own.section}.{spec.name}"
        for own, default in zip((inference, learning), defaults, strict=True)
        for spec in fields(own)
        if getattr(own, spec.name) != getattr(default, spec.name)
    ] + ["inference.optimizer"] * (inference.optimizer != "sgd")
    of_nudging = ["learning.beta", "learning.nudged", "learning.reach"]
    rules = [
        (learning.rule == "backprop", "learning.rule backprop", ["inference.", "learning.nudging", *of_nudging]),
        (not inference.starts_from_noise(network.starts_from_noise), "inference.start forward", ["inference.noise"]),
        (not inference.tolerance, "inference.tolerance 0", ["inference.patience"]),
        (inference.optimizer == "secant", "inference.optimizer secant", ["inference.rate", "inference.momentum"]),
        (learning.nudging == "none", "learning.nudging none", of_nudging),
        (learning.optimizer == "sgd", "learning.optimizer sgd", ["learning.epsilon"]),
    ]
    sentences = []
    for holds, cause, keys in rules:
        if holds and (idle := [key for key in changed if key.startswith(tuple(keys))]):
            sentences.append(f"{', '.join(idle)} {'has' if len(idle) == 1 else 'have'} no effect under {cause}.")
            changed = [key for key in changed if key not in idle]
    return sentences


def rank_dependence(network: Network, ranks: int, micro_batch: int | None) -> list[str]:
    if ranks == 1 or micro_batch or not (isinstance(network, HookedNetwork) and network.depends_on_grouping):
        return []
    return [
        "Batch norm and dropout see each rank's shard, so the result depends on the number of ranks. With "
        "train.micro_batch, which is Trainer's micro_batch, it does not."
    ]
