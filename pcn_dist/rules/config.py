"""The `inference` and `learning` sections."""

from dataclasses import dataclass, replace
from typing import Literal

from pcn_dist.config.settings import Settings, refuse, setting
from pcn_dist.model.network import LABEL, Network

MAX_STEPS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class InferenceConfig(Settings):
    section = "inference"

    steps: int = setting(
        8, "Steps for each batch; the most, under `tolerance`.", at_least=0, at_most=MAX_STEPS, may_retune=True
    )
    rate: float | Literal["auto"] = setting(
        0.05,
        "Step size. `auto` is the inverse of the largest curvature, found anew for each batch.",
        above=0,
        may_retune=True,
    )
    optimizer: Literal["sgd", "nesterov", "adam"] = setting("sgd", "What moves the latents.")
    momentum: float | None = setting(
        None, "Momentum, or Adam's first beta. Unset: 0 for `sgd`, else 0.9.", at_least=0, below=1
    )
    order: Literal["together", "sweep", "random"] = setting(
        "together", "`sweep` moves one latent at a time, from the label down, and `random` a random half of them."
    )
    multipliers: float = setting(
        0.0, "The rate α of each latent error's multiplier. 0 is off.", at_least=0, may_retune=True
    )
    temperature: float = setting(0.0, "Langevin noise. 0 is off, and 1 samples the posterior.", at_least=0)
    method: Literal["state", "error"] = setting(
        "state", "Descend on the states, or on the errors, which is not layer-local."
    )
    start: Literal["forward", "noise"] | None = setting(
        None, "Where latents start. Unset: `noise` for `readout` and `unsupervised`, else `forward`."
    )
    noise: float = setting(1.0, "Standard deviation of the `noise` start.", at_least=0)
    tolerance: float = setting(0.0, "Stop a sample whose update has a smaller norm. 0 is off.", at_least=0)
    patience: int = setting(3, "Steps in a row that a sample must stay within `tolerance`.", at_least=1)
    test_steps: int | None = setting(
        None, "`steps` outside training. Unset: the same.", at_least=0, at_most=MAX_STEPS, may_retune=True
    )

    def check(self) -> None:
        if self.momentum is None:
            object.__setattr__(self, "momentum", 0.0 if self.optimizer == "sgd" else 0.9)
        refuse(
            self.rate == "auto" and self.optimizer == "adam",
            "inference.rate auto follows the curvature, and Adam's steps do not: give inference.optimizer adam a rate.",
        )
        refuse(
            self.method == "error" and (self.multipliers or self.order != "together"),
            "inference.method error already carries the error through every layer in each step, "
            "so it takes no inference.multipliers and no inference.order.",
        )
        refuse(
            self.temperature and (self.optimizer != "sgd" or self.momentum or self.multipliers or self.tolerance),
            "inference.temperature samples only with plain steps that never stop: no inference.optimizer, "
            "inference.momentum, inference.multipliers or inference.tolerance.",
        )
        refuse(
            self.tolerance and self.order == "random",
            "inference.tolerance would take a latent that inference.order random left out for one that has settled.",
        )

    @property
    def inertia(self) -> float:
        return self.momentum or 0.0

    @property
    def is_random(self) -> bool:
        return bool(self.temperature) or self.order == "random"

    @property
    def counts_steps(self) -> bool:
        return self.is_random or self.optimizer == "adam"

    def for_testing(self) -> "InferenceConfig":
        return self if self.test_steps is None else replace(self, steps=self.test_steps)

    def starts_from_noise(self, network: Network) -> bool:
        return network.starts_from_noise if self.start is None else self.start == "noise"


@dataclass(frozen=True, kw_only=True)
class LearningConfig(Settings):
    section = "learning"

    steps: int = setting(
        1, "Weight updates for each batch, at fixed latents.", at_least=1, at_most=MAX_STEPS, may_retune=True
    )
    rate: float = setting(0.005, "Step size; the peak, under a schedule.", above=0, may_retune=True)
    optimizer: Literal["sgd", "adam", "adamw", "muon"] = setting("sgd", "What applies the gradient.")
    momentum: float | None = setting(
        None, "Momentum, or Adam's first beta. Unset: 0 for `sgd`, else 0.9.", at_least=0, below=1
    )
    weight_decay: float = setting(0.0, "The optimizer's weight decay.", at_least=0)
    epsilon: float = setting(1e-16, "Adam's epsilon. Gradients far from the label can be tiny.", above=0)
    schedule: Literal["constant", "cosine", "linear"] = setting("constant", "How the rate falls to zero.")
    warmup: float = setting(0.0, "Share of the run over which the rate first rises.", at_least=0, below=1)
    sync: Literal["allreduce", "sharded"] = setting("allreduce", "How ranks combine work.", may_change=True)
    wire: Literal["fp32", "bf16"] = setting("fp32", "Precision of the all-reduced gradients.")
    rule: Literal["hebbian", "backprop"] = setting("hebbian", "`backprop` is a baseline, with no inference.")
    incremental: bool = setting(False, "Step the weights at every inference step (iPC).")
    nudging: Literal["none", "positive", "negative", "centred"] = setting(
        "none", "Clamp the label only part of the way from the feed-forward output."
    )
    beta: float = setting(0.5, "How far `nudging` goes.", above=0, at_most=1)

    @property
    def is_plain_sgd(self) -> bool:
        return self.optimizer == "sgd" and not self.momentum and not self.weight_decay

    def check(self) -> None:
        for key, is_set in (("learning.incremental", self.incremental), ("backprop", self.rule == "backprop")):
            refuse(is_set and self.steps > 1, f"{key} needs learning.steps: 1, not {self.steps}.")
        refuse(
            self.rule == "backprop" and (self.incremental or self.nudging != "none"),
            "learning.rule backprop has no inference, so no learning.incremental or learning.nudging.",
        )
        refuse(
            self.sync == "sharded" and self.wire != "fp32",
            "learning.wire is for learning.sync allreduce: sharded sends no gradients in bf16.",
        )


def check_inference(network: Network, inference: InferenceConfig) -> None:
    """Refuse options that make no sense on this network."""
    refuse(
        inference.method == "error" and network.feed_forward_order is None,
        "inference.method error needs a network with no cycle and at most one prediction of each node.",
    )
    refuse(
        inference.method == "error" and any(prior.l1 for prior in network.latent_priors.values()),
        "The soft threshold of an l1 prior acts on states, so it does not go with inference.method error.",
    )
    refuse(
        (inference.method == "error" or inference.multipliers)
        and any(p.error_model for node in network.latents for p in network.predictors(node)),
        "inference.method error and inference.multipliers need a squared error on every latent.",
    )


def check_combination(network: Network, inference: InferenceConfig, learning: LearningConfig) -> None:
    """Refuse options that make no sense together, or on this network."""
    check_inference(network, inference)
    refuse(
        learning.rule == "backprop" and network.latent_priors,
        "learning.rule backprop has no inference, so model.priors would have no effect.",
    )
    from_noise = inference.starts_from_noise(network)
    for key, is_set in (
        ("learning.rule backprop", learning.rule == "backprop"),
        ("learning.nudging", learning.nudging != "none"),
    ):
        refuse(
            is_set and (from_noise or not network.is_discriminative),
            f"{key} needs a feed-forward pass from input to {LABEL}: a discriminative model with a forward start.",
        )
    refuse(
        from_noise and any(prediction.amortised for prediction in network.predictions.values()),
        "inference.start noise would ignore the bottom-up net that sets the starting values.",
    )
    refuse(
        learning.incremental and (inference.tolerance or not inference.steps or network.remembered),
        "learning.incremental needs a fixed, positive inference.steps: no inference.tolerance, and no sequences.",
    )
