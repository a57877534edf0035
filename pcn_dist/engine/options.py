"""Checks that the options of inference and learning go together, and suit the network.

Each config section has already checked its own keys. The checks here are those that need both sections or the network.
Options that cannot work raise an error. Options that merely do nothing get a remark, for the caller to warn with.
"""

from dataclasses import fields

from pcn_dist.engine.module.network import HookedNetwork
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import LABEL
from pcn_dist.inference.solvers import find_solver
from pcn_dist.network.network import Network
from pcn_dist.network.rules.inversion import check_inversion

_NUDGING_KEYS = ("learning.beta", "learning.nudged", "learning.reach")


def check_inference(network: Network, inference: InferenceConfig) -> None:
    """Raise an `InputError` if an option of inference makes no sense on this network."""
    find_solver(inference)  # raises if the solver cannot be found
    if isinstance(network, HookedNetwork):
        _check_hooked_inference(inference)
    else:
        _check_explicit_inference(network, inference)


def check_combination(
    network: Network, inference: InferenceConfig, learning: LearningConfig, micro_batch: int | None = None
) -> None:
    """Raise an `InputError` if the options of training make no sense together, or on this network."""
    check_inference(network, inference)
    if learning.rule == "backprop":
        if network.latent_priors:
            raise InputError("learning.rule backprop has no inference, so model.priors would have no effect.")
        _require_forward_pass("learning.rule backprop", network, inference)
    if learning.nudging != "none":
        _require_forward_pass("learning.nudging", network, inference)

    has_bottom_up_net = any(prediction.amortised for prediction in network.predictions.values())
    if has_bottom_up_net and inference.starts_from_noise(network.starts_from_noise):
        raise InputError("inference.start noise would ignore the bottom-up net that sets the starting values.")
    if learning.incremental:
        _check_incremental(network, inference, micro_batch)
    if learning.reach and learning.nudges_loss and not _has_squared_latent_errors(network):
        raise InputError("learning.reach needs a squared error on every latent.")


def idle_options(network: Network, inference: InferenceConfig, learning: LearningConfig) -> list[str]:
    """Return remarks on the keys that differ from their defaults, but have no effect because of another setting."""
    changed = _changed_keys(inference, learning)
    remarks = []
    for setting, prefixes in _keys_made_idle(network, inference, learning).items():
        idle = [key for key in changed if key.startswith(prefixes)]
        if idle:
            verb = "has" if len(idle) == 1 else "have"
            remarks.append(f"{', '.join(idle)} {verb} no effect under {setting}.")
            changed = [key for key in changed if key not in idle]  # name each key once
    return remarks


def rank_dependence(network: Network, ranks: int, micro_batch: int | None) -> list[str]:
    """Return a remark if the result of training depends on the number of ranks, and else an empty list."""
    depends_on_grouping = isinstance(network, HookedNetwork) and network.depends_on_grouping
    if ranks == 1 or micro_batch or not depends_on_grouping:
        return []
    return [
        "Batch norm and dropout see each rank's shard, so the result depends on the number of ranks. With "
        "train.micro_batch, which is Trainer's micro_batch, it does not."
    ]


def _check_hooked_inference(inference: InferenceConfig) -> None:
    if inference.finds_rate:
        raise InputError("inference.rate auto knows no hooked model's curvature. Use inference.optimizer secant.")
    if inference.tolerance:
        raise InputError("A hooked model's samples pass through it together, so it takes no inference.tolerance.")
    if inference.start == "noise":
        raise InputError("A hooked model starts from its forward pass, so it takes no inference.start noise.")


def _check_explicit_inference(network: Network, inference: InferenceConfig) -> None:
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
    if needs_squared_errors and not _has_squared_latent_errors(network):
        raise InputError(
            "inference.method error, inference.multipliers and inference.relative need a squared error on every latent."
        )
    if has_l1_prior and (inference.relative or inference.optimizer == "secant"):
        raise InputError(
            "The soft threshold of an l1 prior goes with neither inference.relative nor inference.optimizer secant."
        )
    if inference.relative:
        _require_forward_pass("inference.relative", network, inference)


def _check_incremental(network: Network, inference: InferenceConfig, micro_batch: int | None) -> None:
    if inference.tolerance or not inference.steps or network.remembered:
        raise InputError(
            "learning.incremental needs a fixed, positive inference.steps: no inference.tolerance, and no sequences."
        )
    if isinstance(network, HookedNetwork):
        raise InputError(
            "A hooked model keeps its graph and its statistics fixed within a batch, so it takes no "
            "learning.incremental."
        )
    if inference.method == "inversion":
        raise InputError("inference.method inversion learns on its last sweep, so it takes no learning.incremental.")
    if micro_batch:
        raise InputError(
            "learning.incremental steps the weights as the whole batch settles, so it takes no train.micro_batch."
        )
    if inference.optimizer == "secant":
        raise InputError(
            "learning.incremental changes the energy at every step, so inference.optimizer secant cannot judge by it."
        )


def _require_forward_pass(option: str, network: Network, inference: InferenceConfig) -> None:
    if inference.starts_from_noise(network.starts_from_noise) or not network.is_discriminative:
        raise InputError(
            f"{option} needs a feed-forward pass from input to {LABEL}: a discriminative model with a forward start."
        )


def _has_squared_latent_errors(network: Network) -> bool:
    """Whether every prediction of a latent has the squared error, which is the one that needs no error model."""
    return not any(prediction.error_model for node in network.latents for prediction in network.predictors(node))


def _changed_keys(inference: InferenceConfig, learning: LearningConfig) -> list[str]:
    """Return the keys, as `section.key`, whose values differ from their defaults."""
    # The default momentum depends on the optimizer, so compare with this optimizer's defaults.
    sections = [(inference, InferenceConfig(optimizer=inference.optimizer)), (learning, LearningConfig())]
    changed = []
    for config, defaults in sections:
        for field in fields(config):
            if getattr(config, field.name) != getattr(defaults, field.name):
                changed.append(f"{config.section}.{field.name}")
    if inference.optimizer != "sgd":
        changed.append("inference.optimizer")
    return changed


def _keys_made_idle(
    network: Network, inference: InferenceConfig, learning: LearningConfig
) -> dict[str, tuple[str, ...]]:
    """Map each setting in force to the keys, or beginnings of keys, that it leaves without effect."""
    idle: dict[str, tuple[str, ...]] = {}
    if learning.rule == "backprop":
        idle["learning.rule backprop"] = ("inference.", "learning.nudging", *_NUDGING_KEYS)
    if not inference.starts_from_noise(network.starts_from_noise):
        idle["inference.start forward"] = ("inference.noise",)
    if not inference.tolerance:
        idle["inference.tolerance 0"] = ("inference.patience",)
    if inference.optimizer == "secant":
        idle["inference.optimizer secant"] = ("inference.rate", "inference.momentum")
    if inference.method == "inversion":
        idle["inference.method inversion"] = ("inference.rate",)
    if learning.nudging == "none":
        idle["learning.nudging none"] = _NUDGING_KEYS
    if learning.optimizer == "sgd":
        idle["learning.optimizer sgd"] = ("learning.epsilon",)
    return idle
