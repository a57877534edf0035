"""Checks that the options of inference and learning go together, and suit the network.

Each config section has already checked its own keys. The checks here are those that need both sections or the network.
Options that cannot work raise an error. Options that merely do nothing get a remark, for the caller to warn with.
"""

from dataclasses import fields
from fnmatch import fnmatchcase

from pcn_dist.engine.adapters.checks import has_squared_latent_errors, require_forward_pass
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.errors import InputError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.solvers import find_solver
from pcn_dist.network.network import Network

_NUDGING_KEYS = ("learning.beta", "learning.nudged", "learning.reach")


def check_inference(network: Network, inference: InferenceConfig) -> None:
    """Raise an `InputError` if an option of inference makes no sense on this network."""
    find_solver(inference)  # raises if the solver cannot be found
    adapter_for(network).check_inference(inference)


def check_combination(
    network: Network, inference: InferenceConfig, learning: LearningConfig, micro_batch: int | None = None
) -> None:
    """Raise an `InputError` if the options of training make no sense together, or on this network."""
    check_inference(network, inference)
    adapter_for(network).check_learning(learning)
    if learning.rule == "backprop":
        if network.latent_priors:
            raise InputError("learning.rule backprop has no inference, so model.priors would have no effect.")
        require_forward_pass("learning.rule backprop", network, inference)
    if learning.nudging != "none":
        require_forward_pass("learning.nudging", network, inference)

    if learning.label_smoothing and adapter_for(network).cross_entropies() != {"softmax"}:
        raise InputError("learning.label_smoothing needs a network that predicts its label under a softmax error.")

    has_bottom_up_net = any(prediction.amortised for prediction in network.predictions.values())
    if has_bottom_up_net and inference.starts_from_noise(network.starts_from_noise):
        raise InputError("inference.start noise would ignore the bottom-up net that sets the starting values.")
    if learning.incremental:
        _check_incremental(network, inference, micro_batch)
    if learning.reach and learning.nudges_loss and not has_squared_latent_errors(network):
        raise InputError("learning.reach needs a squared error on every latent.")


def idle_options(network: Network, inference: InferenceConfig, learning: LearningConfig) -> list[str]:
    """Return remarks on the keys that differ from their defaults, but have no effect because of another setting."""
    changed = _changed_keys(inference, learning)
    remarks = []
    starts_from_noise = inference.starts_from_noise(network.starts_from_noise)
    idle_by_cause = keys_made_idle(inference, learning, starts_from_noise=starts_from_noise)
    idle_by_cause |= adapter_for(network).idle_keys(inference, learning)
    for setting, patterns in idle_by_cause.items():
        idle = [key for key in changed if any(fnmatchcase(key, pattern) for pattern in patterns)]
        if idle:
            verb = "has" if len(idle) == 1 else "have"
            remarks.append(f"{', '.join(idle)} {verb} no effect under {setting}.")
            changed = [key for key in changed if key not in idle]  # name each key once
    return remarks


def runaway_learning(network: Network, learning: LearningConfig) -> list[str]:
    """Return a remark if several learning steps would climb the energy without end, and else an empty list."""
    is_mirrored = adapter_for(network).wraps_model and learning.nudges_loss  # see `Point.under_current_weights`
    if learning.steps == 1 or learning.nudging not in ("negative", "centred") or is_mirrored:
        return []
    return [
        f"Under a negative nudge, each of the {learning.steps} learning.steps drives the predictions further from the "
        "latents, which can ruin the weights. Use learning.nudging=positive, or learning.steps=1."
    ]


def rank_dependence(network: Network, ranks: int, micro_batch: int | None) -> list[str]:
    """Return a remark if the result of training depends on the number of ranks, and else an empty list."""
    if ranks == 1 or micro_batch or not adapter_for(network).depends_on_grouping():
        return []
    return [
        "Batch norm and dropout see each rank's shard, so the result depends on the number of ranks. With "
        "train.micro_batch, which is Trainer's micro_batch, it does not."
    ]


def _check_incremental(network: Network, inference: InferenceConfig, micro_batch: int | None) -> None:
    if inference.tolerance or not inference.steps or network.remembered:
        raise InputError(
            "learning.incremental needs a fixed, positive inference.steps: no inference.tolerance, and no sequences."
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


def keys_made_idle(
    inference: InferenceConfig, learning: LearningConfig, *, starts_from_noise: bool
) -> dict[str, tuple[str, ...]]:
    """Map each setting in force to the keys that it leaves without effect. A `*` stands for any ending."""
    idle: dict[str, tuple[str, ...]] = {}
    if learning.rule == "backprop":
        idle["learning.rule backprop"] = ("inference.*", "learning.nudging", *_NUDGING_KEYS)
    if not starts_from_noise:
        idle["inference.start forward"] = ("inference.noise",)
    if not inference.tolerance:
        idle["inference.tolerance 0"] = ("inference.patience",)
    if inference.optimizer == "secant":
        idle["inference.optimizer secant"] = ("inference.rate", "inference.momentum")
    if inference.method == "inversion":
        idle["inference.method inversion"] = ("inference.rate",)
    if learning.nudging == "none":
        idle["learning.nudging none"] = _NUDGING_KEYS
    of_fsdp = () if learning.sync == "fsdp" else ("learning.shard_over", "learning.keep_gathered")
    idle[f"learning.sync {learning.sync}"] = of_fsdp if learning.sync == "stages" else (*of_fsdp, "learning.stages")
    if learning.optimizer == "sgd":
        idle["learning.optimizer sgd"] = ("learning.epsilon",)
    if learning.names_class:
        idle[f"learning.optimizer {learning.optimizer}"] = ("learning.momentum", "learning.beta2", "learning.epsilon")
    if not learning.weight_decay:
        idle["learning.weight_decay 0"] = ("learning.decay_vectors",)
    return idle
