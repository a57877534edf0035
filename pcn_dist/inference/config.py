"""The `inference` and `learning` sections of a config.

A batch has two phases. In *inference* the latents move down the energy while the weights stay fixed. In *learning* the
weights do, while the latents stay fixed. Each class refuses the keys of its own section that make no sense together.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

from pcn_dist.config.settings import Settings, setting
from pcn_dist.errors import InputError
from pcn_dist.imports import ImportPath, is_import_path

MAX_STEPS = 1_000_000
_USUAL_BETA2 = 0.999


@dataclass(frozen=True, kw_only=True)
class InferenceConfig(Settings):
    """How the latents settle."""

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
    optimizer: Literal["sgd", "nesterov", "adam", "secant"] | ImportPath = setting(
        "sgd", "What moves the latents, or `module:name` of a `Solver`. `secant` needs no `rate`."
    )
    momentum: float | None = setting(
        None, "Momentum, or Adam's first beta. Unset: 0 for `sgd`, else 0.9.", at_least=0, below=1
    )
    order: Literal["together", "sweep", "random", "alternate"] = setting(
        "together",
        "`sweep` moves one latent at a time, from the label down, and `random` a random half of them. "
        "`alternate` moves every other one, and then the rest.",
    )
    relative: bool = setting(False, "Measure each latent's error against the latent's size.")
    multipliers: float = setting(
        0.0, "The rate α of each latent error's multiplier. 0 is off.", at_least=0, may_retune=True
    )
    temperature: float = setting(0.0, "Langevin noise. 0 is off, and 1 samples the posterior.", at_least=0)
    method: Literal["state", "error", "inversion"] = setting(
        "state",
        "Descend on the states, or on the errors, which is not layer-local. `inversion` passes errors down and "
        "predictions up, from neighbour to neighbour, and needs no `rate`.",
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
    hold_gates: bool = setting(
        False,
        "Keep each ReLU, maximum and choice of experts as the first pass set it, so that inference can settle.",
        may_retune=True,
    )

    def check(self) -> None:
        if self.momentum is None:
            object.__setattr__(self, "momentum", 0.0 if self.optimizer == "sgd" else 0.9)
        if self.method == "inversion":
            self._check_inversion()
        else:
            self._check_descent()

    def _check_inversion(self) -> None:
        """Refuse the keys that shape a step of gradient descent, since inversion takes none."""
        is_set = {
            f"inference.optimizer {self.optimizer}": self.optimizer != "sgd",
            # Another optimizer brings a momentum that nobody asked for.
            "inference.momentum": self.optimizer == "sgd" and bool(self.momentum),
            "inference.rate auto": self.rate == "auto",
            f"inference.order {self.order}": self.order != "together",
            "inference.multipliers": bool(self.multipliers),
            "inference.temperature": bool(self.temperature),
            "inference.tolerance": bool(self.tolerance),
        }
        refused = [key for key in is_set if is_set[key]]
        if refused:
            raise InputError(
                "inference.method inversion makes a fixed number of sweeps through the layers, at a rate that it "
                f"finds itself, so it takes no {' and no '.join(refused)}."
            )

    def _check_descent(self) -> None:
        if self.rate == "auto" and self.optimizer == "adam":
            raise InputError(
                "inference.rate auto follows the curvature, and Adam's steps do not: "
                "give inference.optimizer adam a rate."
            )
        if self.method == "error" and (self.multipliers or self.order != "together"):
            raise InputError(
                "inference.method error already carries the error through every layer in each step, "
                "so it takes no inference.multipliers and no inference.order."
            )
        if self.temperature and (self.optimizer != "sgd" or self.momentum or self.multipliers or self.tolerance):
            raise InputError(
                "inference.temperature samples only with plain steps that never stop: no inference.optimizer, "
                "inference.momentum, inference.multipliers or inference.tolerance."
            )
        if self.tolerance and self.order == "random":
            raise InputError(
                "inference.tolerance would take a latent that inference.order random left out for one that has settled."
            )
        if self.optimizer == "secant" and (self.multipliers or self.tolerance or self.order != "together"):
            raise InputError(
                "inference.optimizer secant judges each step of all latents by one fixed energy, so it takes no "
                "inference.multipliers, inference.order or inference.tolerance."
            )
        if self.relative and self.finds_rate:
            raise InputError(
                "inference.rate auto does not know the sizes of inference.relative. Give a rate, or use "
                "inference.optimizer secant, which needs none."
            )

    @property
    def finds_rate(self) -> bool:
        """Whether the rate is found from the energy's curvature before each batch."""
        return self.rate == "auto" and self.optimizer != "secant"

    @property
    def is_random(self) -> bool:
        """Whether a step draws random numbers, so that each sample needs a key."""
        return bool(self.temperature) or self.order == "random"

    @property
    def counts_steps(self) -> bool:
        """Whether a step must know its number, as noise, Adam and a user's solver do."""
        return self.is_random or self.optimizer not in ("sgd", "nesterov", "secant")

    def for_testing(self) -> "InferenceConfig":
        """Return the settings that hold outside training."""
        if self.test_steps is None:
            return self
        return replace(self, steps=self.test_steps)

    def starts_from_noise(self, default: bool) -> bool:
        """Whether the latents start from noise, on a network that has this `default`."""
        if self.start is None:
            return default
        return self.start == "noise"


@dataclass(frozen=True, kw_only=True)
class LearningConfig(Settings):
    """How the weights change once the latents have settled."""

    section = "learning"

    steps: int = setting(
        1, "Weight updates for each batch, at fixed latents.", at_least=1, at_most=MAX_STEPS, may_retune=True
    )
    rate: float = setting(0.005, "Step size; the peak, under a schedule.", above=0, may_retune=True)
    optimizer: Literal["sgd", "adam", "adamw", "muon"] | ImportPath = setting(
        "sgd", "What applies the gradient, or `package:Class` of any torch optimizer."
    )
    optimizer_args: dict[str, Any] = setting(dict, "Keyword arguments of that class, such as `betas`.")
    momentum: float | None = setting(
        None, "Momentum, or Adam's first beta. Unset: 0 for `sgd`, else 0.9.", at_least=0, below=1
    )
    beta2: float = setting(_USUAL_BETA2, "Adam's second beta.", at_least=0, below=1)
    weight_decay: float = setting(0.0, "The optimizer's weight decay.", at_least=0)
    decay_vectors: bool = setting(
        True, "False spares biases and norms, the weights with fewer than two axes, from `weight_decay`."
    )
    label_smoothing: float = setting(
        0.0, "The share of each training label that is spread evenly over all classes.", at_least=0, below=1
    )
    epsilon: float = setting(1e-16, "Adam's epsilon. Gradients far from the label can be tiny.", above=0)
    schedule: Literal["constant", "cosine", "linear"] = setting("constant", "How the rate falls to zero.")
    warmup: float = setting(0.0, "Share of the run over which the rate first rises.", at_least=0, below=1)
    sync: Literal["allreduce", "sharded", "fsdp", "stages"] = setting(
        "allreduce",
        "How ranks combine work. `fsdp` spreads a module's weights over them, and `stages` its layers.",
        may_change=True,
    )
    stages: int | None = setting(
        None,
        "Under `stages`, the ranks in one pipeline. The others are replicas. Unset: all.",
        at_least=1,
        may_change=True,
    )
    shard_over: Literal["node", "all"] = setting(
        "node", "Under `fsdp`, the ranks that share one copy of the weights.", may_change=True
    )
    keep_gathered: bool = setting(
        False, "Under `fsdp`, keep all weights gathered through a batch. Faster, if they fit.", may_change=True
    )
    wire: Literal["fp32", "bf16"] = setting("fp32", "Precision of the all-reduced gradients.")
    rule: Literal["hebbian", "backprop"] = setting("hebbian", "`backprop` is a baseline, with no inference.")
    incremental: bool = setting(False, "Step the weights at every inference step (iPC).")
    nudging: Literal["none", "positive", "negative", "centred"] = setting(
        "none", "Let the label pull only weakly, with this sign. `centred` takes both in turn."
    )
    nudged: Literal["target", "loss"] = setting(
        "target", "What `nudging` scales: the label's distance from the feed-forward output, or its loss."
    )
    beta: float = setting(0.5, "How far `nudging` goes; the most, under `reach`.", above=0, at_most=1)
    reach: float = setting(
        0.0, "The largest share of a sample's loss that its errors may absorb. Not layer-local. 0 is off.", at_least=0
    )
    clip: float | None = setting(None, "The largest norm of the global gradient. Unset: none.", above=0)

    @property
    def nudges_loss(self) -> bool:
        """Whether β weights the label's loss in the energy, and does not move the label."""
        return self.nudging != "none" and self.nudged == "loss" and self.rule != "backprop"

    @property
    def names_class(self) -> bool:
        """Whether `optimizer` is a class of the user's choice, and no built-in one."""
        return is_import_path(self.optimizer)

    @property
    def is_plain_sgd(self) -> bool:
        """Whether a step is the rate times the gradient, and nothing else."""
        return self.optimizer == "sgd" and not (self.momentum or self.weight_decay or self.clip)

    def check(self) -> None:
        self._check_optimizer_args()
        if self.optimizer == "sgd" and self.beta2 != _USUAL_BETA2:
            raise InputError("learning.beta2 is Adam's, so it does not go with learning.optimizer sgd.")
        if self.incremental and self.steps > 1:
            raise InputError(f"learning.incremental needs learning.steps: 1, not {self.steps}.")
        if self.rule == "backprop" and self.steps > 1:
            raise InputError(f"backprop needs learning.steps: 1, not {self.steps}.")
        nudges_target = self.nudging != "none" and self.nudged == "target"
        if self.rule == "backprop" and (self.incremental or nudges_target):
            raise InputError("learning.rule backprop has no inference, so no learning.incremental or learning.nudging.")
        if self.reach and nudges_target:
            raise InputError("learning.reach lowers the weight of a sample's loss, so it needs learning.nudged: loss.")
        if self.sync == "sharded" and self.wire != "fp32":
            raise InputError("learning.wire is for learning.sync allreduce: sharded sends no gradients in bf16.")
        if self.sync == "fsdp" and self.optimizer == "muon":
            raise InputError("learning.optimizer muon needs whole matrices, and learning.sync fsdp splits them.")
        if self.sync in ("fsdp", "stages") and self.steps > 1:
            raise InputError(f"learning.sync {self.sync} needs learning.steps: 1, not {self.steps}.")

    def _check_optimizer_args(self) -> None:
        if self.optimizer_args and not self.names_class:
            raise InputError(
                f"learning.optimizer_args are for a class, as in learning.optimizer torch.optim:NAdam. "
                f"{self.optimizer} takes learning.momentum, learning.beta2 and learning.epsilon."
            )
        for keyword, key in (("lr", "rate"), ("weight_decay", "weight_decay")):
            if keyword in self.optimizer_args:
                raise InputError(f"Set learning.{key}, and not learning.optimizer_args.{keyword}.")
        if self.names_class and self.sync == "sharded":
            raise InputError(
                f"learning.sync sharded cuts weights into flat pieces, which learning.optimizer {self.optimizer} may "
                "not step as it would the whole. Use learning.sync allreduce or fsdp."
            )
