"""Watches the energy for signs that a run is going wrong, and tells which rate is to blame."""

import logging
import math
from dataclasses import replace

import numpy as np

from pcn_dist.errors import RunError
from pcn_dist.experiment.experiment import Experiment
from pcn_dist.runs.checkpoints import Health

# Growth within inference that no stable step shows, and growth that is an explosion.
_RAISED, _EXPLODED = 2, 100
# Explosions in a row that end a run. The paper's recipe recovers after about 30. One that was never well will not.
_PATIENCE, _PATIENCE_IF_NEVER_WELL = 150, 20
_FINAL_STREAK, _FINAL_RELAPSE = 10, 100
# A checkpoint is healthy after this many calm batches, unless the energy is still far above its lowest.
_CALM_BATCHES, _RELAPSE = 20, 2
_SMOOTHING = 0.1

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

    def __call__(self, health: Health, batch: int, inference: np.ndarray, others: float) -> Health:
        """The run's health after this batch. `others` is the sum of all else that must be finite."""
        before, after = float(inference[0].sum()), float(inference[-1].sum())
        first = health.first_energy or before
        if not math.isfinite(inference.sum() + others):
            weights_exploded = batch > 1 and not before <= _EXPLODED * abs(first)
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
        mean = before if health.mean_energy is None else health.mean_energy + _SMOOTHING * (before - health.mean_energy)
        lowest = mean if health.lowest_energy is None else min(mean, health.lowest_energy)
        is_relapse = mean - lowest > (_RELAPSE - 1) * abs(lowest) + 0.05 * abs(first)
        if mean > _EXPLODED * (abs(first) + self._heat) > 0 and "inference" not in self._warned_of:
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
        return health

    def at_the_end(self, health: Health, batch: int) -> None:
        if batch and health.streak >= min(_FINAL_STREAK, batch):
            raise self._no_recovery(health, batch)
        # An explosion can also leave a network that is calm, but dead.
        if health.raised and health.relapsed >= _FINAL_RELAPSE:
            symptom = (
                f"it raised the energy, which for the last {health.relapsed} batches has stayed far above its lowest"
            )
            raise self.error(batch, "inference", symptom)

    def error(self, batch: int, phase: str, symptom: str = "the energy is not finite") -> Diverged:
        rate = getattr(self.config, phase).rate
        lower = "learning.rate" if rate == "auto" else f"{phase}.rate"
        lowered = f"{(self.config.learning.rate if rate == 'auto' else rate) / 3:.2g}"
        return Diverged(
            f"The run diverged during {phase}, at batch {batch}: {symptom}. {self._advice(phase, batch)}. To go on "
            f"from the last healthy checkpoint: pcn-dist resume {self.config.run.dir} {lower}={lowered}"
        )

    def _warn_once(self, phase: str, message: str) -> None:
        if phase not in self._warned_of:
            self._warned_of.add(phase)
            log.warning(message)

    def _no_recovery(self, health: Health, batch: int) -> Diverged:
        return self.error(
            batch, "inference", f"it has raised the energy a hundredfold in {health.streak} batches in a row"
        )

    def _advice(self, phase: str, batch: int) -> str:
        rate = getattr(self.config, phase).rate
        if rate == "auto":
            return "Lower learning.rate, or give inference.rate a number below the train/inference_rate that auto chose"
        advice = f"Lower {phase}.rate, now {rate:g}"
        if phase == "inference" and (batch > 1 or self.config.learning.incremental):
            advice += ", or else learning.rate: larger weights need smaller steps"
        return advice + ". inference.rate=auto follows the weights" * (phase == "inference")


def is_healthy(health: Health, batch: int) -> bool:
    return not health.relapsed and (health.last_raised is None or batch - health.last_raised >= _CALM_BATCHES)
