"""Watches the energy for signs that a run is going wrong, and tells which rate is to blame."""

import logging
import math
from dataclasses import replace
from typing import Any

from pcn_dist.errors import RunError
from pcn_dist.inference.stats import StepMetrics
from pcn_dist.runs.checkpoints import Health
from pcn_dist.training.experiment.experiment import Experiment

# Growth within inference that no stable step shows, and growth that is an explosion.
_RAISED, _EXPLODED = 2, 100
# Explosions in a row that end a run. The paper's recipe recovers after about 30. One that was never well will not.
_PATIENCE, _PATIENCE_IF_NEVER_WELL = 150, 20
_FINAL_STREAK, _FINAL_RELAPSE = 10, 100
# A checkpoint is healthy after this many calm batches, unless the energy is still far above its lowest.
_CALM_BATCHES, _RELAPSE = 20, 2
_SMOOTHING = 0.1
# Collapse: for so many batches, inference leaves so small a share of a loss that keeps so large a share of its first.
_COLLAPSE_BATCHES, _ABSORBED_TO, _STAYS_ABOVE = 50, 0.25, 0.5

log = logging.getLogger(__name__)


class Diverged(RunError):
    pass


class HealthCheck:
    """It sees sums over all ranks, so every rank decides the same."""

    def __init__(self, experiment: Experiment) -> None:
        self.config, network = experiment.config, experiment.network
        inference = self.config.inference
        # Noise heats each unit to half the temperature. Multipliers and Adam do not descend the energy step by step.
        self._heat = inference.temperature * sum(math.prod(network.shapes[node]) for node in network.latents)
        self._raised = 10 if inference.multipliers or inference.optimizer == "adam" else _RAISED
        self._warned_of: set[str] = set()

    def __call__(self, health: Health, batch: int, figures: StepMetrics, weights: float) -> Health:
        """The run's health after this batch. `weights` is their norm, if that was read."""
        before, after = float(figures.inference[0].sum()), float(figures.inference[-1].sum())
        is_nudged = self.config.learning.nudges_loss
        level = figures.losses[0] if is_nudged else before  # a nudged energy has β's size and sign
        first = health.first_energy or level
        if is_nudged:  # under a negative β, inference runs away downward
            before, after = abs(before), abs(after)
        if not math.isfinite(figures.inference.sum() + figures.learning.sum() + weights):
            weights_exploded = batch > 1 and not level <= _EXPLODED * abs(first)
            is_inference = not weights_exploded and not after <= _EXPLODED * abs(before)
            raise self.error(batch, "inference" if is_inference or health.streak else "learning")
        # Near zero, the energy's own size is no measure of a rise.
        size = abs(before) + self._heat + 1e-3 * abs(first)
        is_raised, is_exploded = (after - before > (factor - 1) * size for factor in (self._raised, _EXPLODED))
        if is_raised:
            self._warn_once(
                "inference",
                f"Inference raised the energy from {before:.3g} to {after:.3g} at batch {batch}, so its steps are "
                f"too long. {self._advice('inference', batch)}.",
            )
        mean = _smoothed(health.mean_energy, level)
        lowest = mean if health.lowest_energy is None else min(mean, health.lowest_energy)
        is_relapse = mean - lowest > (_RELAPSE - 1) * abs(lowest) + 0.05 * abs(first)
        if self._has_exploded(mean, first) and "inference" not in self._warned_of:
            self._warn_once(
                "learning",
                f"Learning has raised the energy from {first:.3g} to {mean:.3g} by batch {batch}. "
                f"{self._advice('learning', batch)}, or else inference.rate, if inference overshoots.",
            )
        health = replace(
            health,
            first_energy=first,
            mean_energy=mean,
            lowest_energy=lowest,
            relapsed=health.relapsed + 1 if is_relapse else 0,
            raised=health.raised + is_raised,
            last_raised=batch if is_raised else health.last_raised,
            streak=health.streak + 1 if is_exploded else 0,
        )
        if health.streak >= (_PATIENCE_IF_NEVER_WELL if health.streak == batch else _PATIENCE):
            raise self._no_recovery(health, batch)
        return self._watch_for_collapse(health, batch, *figures.losses) if figures.losses else health

    def at_the_end(self, health: Health, batch: int) -> None:
        if batch and health.streak >= min(_FINAL_STREAK, batch):
            raise self._no_recovery(health, batch)
        # An explosion can also leave a network that is calm, but dead.
        if health.raised and health.relapsed >= _FINAL_RELAPSE:
            symptom = (
                f"it raised the energy, which for the last {health.relapsed} batches has stayed far above its lowest"
            )
            raise self.error(batch, "inference", symptom)
        if self._has_exploded(health.mean_energy or 0, health.first_energy or 0):
            symptom = f"the energy has grown from {health.first_energy:.3g} to {health.mean_energy:.3g}"
            raise self.error(batch, "inference" if health.raised else "learning", symptom)

    def error(self, batch: int, phase: str, symptom: str = "the energy is not finite") -> Diverged:
        rate = self._rate(phase)
        lower = "learning.rate" if rate == "auto" else f"{phase}.rate"
        lowered = f"{(self.config.learning.rate if rate == 'auto' else rate) / 3:.2g}"
        return Diverged(
            f"The run diverged during {phase}, at batch {batch}: {symptom}. {self._advice(phase, batch)}. To go on "
            f"from the last healthy checkpoint: pcn-dist resume {self.config.run.dir} {lower}={lowered}"
        )

    def _has_exploded(self, mean: float, first: float) -> bool:
        return mean > _EXPLODED * (abs(first) + self._heat) > 0

    def _watch_for_collapse(self, health: Health, batch: int, loss: float, settled: float) -> Health:
        first, means = health.first_loss or loss, health.mean_losses
        if settled <= loss:  # a negative nudge raises it
            means = [_smoothed(mean, now) for mean, now in zip(means or (None, None), (loss, settled), strict=True)]
        if means is None:
            return health
        is_collapsed = means[1] < _ABSORBED_TO * means[0] and means[0] > _STAYS_ABOVE * first > 0
        health = replace(health, first_loss=first, mean_losses=means, collapsed=(health.collapsed + 1) * is_collapsed)
        if health.collapsed >= _COLLAPSE_BATCHES:
            self._warn_once(
                "collapse",
                f"Learning has collapsed by batch {batch}: inference absorbs the loss, down to {means[1]:.3g}, while "
                f"the feed-forward loss stays at {means[0]:.3g}. Use a weak nudge of both signs: "
                "learning.nudged=loss learning.nudging=centred inference.relative=true, with a lower learning.beta "
                "or learning.reach=0.03.",
            )
        return health

    def _warn_once(self, phase: str, message: str) -> None:
        if phase not in self._warned_of:
            self._warned_of.add(phase)
            log.warning(message)

    def _rate(self, phase: str) -> Any:
        finds_its_own = phase == "inference" and self.config.inference.optimizer == "secant"
        return "auto" if finds_its_own else getattr(self.config, phase).rate

    def _no_recovery(self, health: Health, batch: int) -> Diverged:
        return self.error(
            batch, "inference", f"it has raised the energy a hundredfold in {health.streak} batches in a row"
        )

    def _advice(self, phase: str, batch: int) -> str:
        rate = self._rate(phase)
        if rate == "auto" and self.config.inference.optimizer == "secant":
            return "Lower learning.rate, or learning.beta"
        if rate == "auto":
            return "Lower learning.rate, or give inference.rate a number below the train/inference_rate that auto chose"
        advice = f"Lower {phase}.rate, now {rate:g}"
        if phase == "inference" and (batch > 1 or self.config.learning.incremental):
            advice += ", or else learning.rate: larger weights need smaller steps"
        return advice + ". inference.rate=auto follows the weights" * (phase == "inference")


def _smoothed(mean: float | None, now: float) -> float:
    return now if mean is None else mean + _SMOOTHING * (now - mean)


def is_healthy(health: Health, batch: int) -> bool:
    return not health.relapsed and (health.last_raised is None or batch - health.last_raised >= _CALM_BATCHES)
