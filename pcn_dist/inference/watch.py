"""Warns when inference is not doing its work, and names the setting to try.

The *residual* is the share of the energy's gradient that inference leaves. There are two ways to fail. The residual may
stay high, so that the weights learn from latents that have not settled. Or the latents may move so little that the
update is only backprop's.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pcn_dist.errors import warn_caller
from pcn_dist.inference.config import InferenceConfig, LearningConfig

SETTLED = 0.1  # inference has settled if its residual is below this
FAR_FROM_SETTLED = 0.5
NEAR_BACKPROP = 1e-3  # an update is only backprop's if its relative distance from that is below this
# A solver with a fixed rate takes as little inference as it is told to. It has failed only if the gradient has grown.
_GROWN = 1.5
# As a rule, an update lies some ten times as far from backprop's as the share of the loss that the errors absorb.
DISTANCE_PER_SHARE = 10


def is_meant_to_settle(config: InferenceConfig) -> bool:
    """Whether inference takes several steps whose lengths it finds itself."""
    return config.steps > 1 and (config.method == "inversion" or config.optimizer == "secant")


def highest_good_residual(config: InferenceConfig) -> float:
    """Return the residual above which something is wrong. One step is backprop, and noise never settles."""
    if config.temperature or config.steps <= 1:
        return math.inf
    return SETTLED if is_meant_to_settle(config) else _GROWN


@dataclass(frozen=True)
class Advice:
    """Words the two warnings.

    Attributes:
        config: The `inference` keys.
        beta: The size of β, or its upper limit under a reach. None with no nudging.
        reach: The share of the loss that the errors may absorb. 0 is off.
        uses_keys: Whether the user sets a config's keys, and not the loss's keywords.
    """

    config: InferenceConfig
    beta: float | None
    reach: float
    uses_keys: bool

    @classmethod
    def for_keys(cls, inference: InferenceConfig, learning: LearningConfig) -> "Advice":
        """Return the advice for a `Trainer` or a run."""
        if learning.nudging == "none":
            return cls(inference, None, 0.0, uses_keys=True)
        return cls(inference, learning.beta, learning.reach, uses_keys=True)

    def unsettled(self, residual: float) -> str:
        """Return the warning of a high residual."""
        start = f"Inference does not settle: its residual is {residual:.2g}."
        if not is_meant_to_settle(self.config):
            return f"{start} Its steps are too long, so lower {self._name('inference', 'rate')}."
        remedy = self._nudge_times(1 / 10 if residual > FAR_FROM_SETTLED else 1 / 3)
        if self.config.method == "state":
            remedy = f"{self._name('inference', 'steps')}={2 * self.config.steps}"
        if self.config.hold_gates:
            return f"{start} Try {remedy}."
        hold_gates = "inference.hold_gates=true" if self.uses_keys else "hold_gates=True"
        return f"{start} If the model has ReLUs, maxima or experts, try {hold_gates}. Otherwise try {remedy}."

    def only_backprop(self) -> str:
        """Return the warning of latents that hardly move."""
        steps = self._name("inference", "steps")
        return (
            f"Inference moves the latents so little that the update is only backprop's, at the cost of "
            f"{self.config.steps} steps. For a stronger nudge try {self._nudge_times(10)}. If you want backprop, "
            f"{steps}=1 is quicker."
        )

    def _nudge_times(self, factor: float) -> str:
        """Return a setting that makes the nudge weaker or stronger."""
        reach = self._name("learning", "reach")
        if self.beta is None:
            nudging = "learning.nudging=centred learning.nudged=loss" if self.uses_keys else "nudging='centred'"
            return f"{nudging} with {reach}=0.03"
        beta = min(self.beta * factor, 1) if self.uses_keys else self.beta * factor
        with_beta = f"{self._name('learning', 'beta')}={beta:.1g}"
        if not self.reach:
            return with_beta if factor < 1 else f"{with_beta} or more"
        with_reach = f"{reach}={self.reach * factor:.1g}"
        is_capped = factor > 1 and math.isfinite(beta) and beta > self.beta
        return f"{with_reach} and {with_beta}" if is_capped else with_reach

    def _name(self, section: str, key: str) -> str:
        return f"{section}.{key}" if self.uses_keys else key


class Watch:
    """Collects measures of inference, and gives each warning once. It never waits for the device.

    Args:
        advice: Words the warnings.
        window: How many batches are judged together. Half of them must be unsettled, or all only backprop.
        lags: Whether inversion's residuals are from before its last step, as the loss's are.
    """

    def __init__(self, advice: Advice, window: int, *, lags: bool = False) -> None:
        self._advice = advice
        self._window = window
        self._measures: list[Tensor] = []
        self._on_host: Tensor | None = None
        self._copied: torch.Event | None = None
        self._highest_residual = highest_good_residual(advice.config)
        if lags and advice.config.method == "inversion" and advice.config.steps == 2:
            self._highest_residual = math.sqrt(SETTLED)  # the second step leaves about the square of it
        self._least_distance = NEAR_BACKPROP if is_meant_to_settle(advice.config) else 0.0

    def add(self, residual: Tensor, distance: Tensor) -> None:
        """Note one batch's residual, and an estimate of its update's distance from backprop's."""
        if len(self._measures) < 2 * self._window:
            self._measures += [residual, distance]

    def warn(self) -> None:
        """Judge the last window if its measures have reached the host, and send the next on its way."""
        if self._on_host is None and len(self._measures) == 2 * self._window:
            self._start_copy(torch.stack(self._measures).view(self._window, 2))
            self._measures = []
        if self._on_host is None or (self._copied is not None and not self._copied.query()):
            return
        residuals, distances = self._on_host.T.tolist()
        self._on_host = None
        high = sorted(residual for residual in residuals if residual > self._highest_residual)
        if self._highest_residual < math.inf and all(map(math.isnan, residuals)):  # a loss scaler makes a few so
            self._highest_residual = math.inf
            warn_caller(
                "Inference does not settle: its residual is NaN. Check the inputs, and any precisions or energy."
            )
        elif 2 * len(high) >= self._window:
            self._highest_residual = math.inf
            warn_caller(self._advice.unsettled(high[len(high) // 2]))
        elif all(distance < self._least_distance for distance in distances):
            self._least_distance = 0.0
            warn_caller(self._advice.only_backprop())

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_on_host": None, "_copied": None}  # an event cannot be pickled

    def _start_copy(self, measures: Tensor) -> None:
        if type(measures) is not Tensor or measures.is_meta:  # it has no values
            return
        self._on_host = measures.to("cpu", non_blocking=True)
        self._copied = None
        if not measures.is_cpu:
            self._copied = torch.Event(measures.device)
            self._copied.record(torch.accelerator.current_stream(measures.device))
