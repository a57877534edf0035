"""Watches the energy for signs that a run is going wrong, and tells which rate is to blame.

The *energy* is the sum of the prediction errors, which inference and learning should both lower. These are the signs:

- Inference *raises* the energy within a batch, or *explodes*, raising it a hundredfold. Its steps are too long.
  Under a negative β the energy has no floor, so inference can also *run away* downward. That counts the same.
- Learning raises the energy from batch to batch. In a *relapse*, its running mean stands far above its lowest.
- Learning *collapses*: inference absorbs the loss, so the weights get no signal and the feed-forward loss stays high.
- Inference leaves a high residual, or moves the latents so little that the update is only backprop's.
- A language model ends with a loss far above that of *guessing*, which gives every token the same probability.

What has been seen so far is kept in a `Health`, which is stored with each checkpoint. A *phase* is `inference` or
`learning`, which are also the config sections that hold the two rates.

Under a *nudged loss* the energy holds the label's loss times a small β of either sign, so the loss is watched in its
place from batch to batch.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pcn_dist.errors import RunError
from pcn_dist.inference.stats import StepMetrics
from pcn_dist.inference.watch import FAR_FROM_SETTLED, NEAR_BACKPROP, Advice, highest_good_residual, is_meant_to_settle
from pcn_dist.runs.checkpoints import Health
from pcn_dist.runs.report.numbers import DISTANCE, RESIDUAL
from pcn_dist.training.evaluation.inference_effect import of_both_signs
from pcn_dist.training.experiment.config import Config
from pcn_dist.training.experiment.experiment import Experiment

# Factors by which the energy grows.
_RAISED = 2  # no stable step of inference does this
_RAISED_IF_NOT_DESCENT = 10  # multipliers and Adam do not descend the energy step by step
_EXPLODED = 100
_RELAPSED = 2
# Near zero, the energy's own size is no measure of a rise, so these shares of the run's first energy are added.
_RISE_FLOOR = 1e-3
_RELAPSE_FLOOR = 0.05

# Explosions in a row that end a run. The paper's recipe recovers after about 30. One that was never well will not.
_PATIENCE = 150
_PATIENCE_IF_NEVER_WELL = 20
# A run has diverged if it ends on so many explosions in a row, or on so many batches of relapse.
_FINAL_STREAK = 10
_FINAL_RELAPSE = 100
# A checkpoint is healthy once inference has not raised the energy for so many batches, unless the run has relapsed.
_CALM_BATCHES = 20

# A collapse lasts so many batches, in which inference leaves so small a share of a loss that keeps so large a share
# of its first value.
_COLLAPSE_BATCHES = 50
_ABSORBED_TO = 0.25
_STAYS_ABOVE = 0.5

_FAR_ABOVE_GUESSING = 2  # a factor on the loss

_SMOOTHING = 0.1  # the newest batch's weight in a running mean
_ADVISED_RATE_DIVISOR = 3

log = logging.getLogger(__name__)


class Diverged(RunError):
    """The energy has grown out of bounds. The message says how to go on from the last healthy checkpoint."""


class HealthCheck:
    """Checks each batch's energies, warns once of each kind of trouble, and raises `Diverged` when all hope is gone.

    It sees only sums over all ranks, so every rank decides the same.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._config = experiment.config
        self._description = experiment.description
        inference = experiment.config.inference
        network = experiment.network
        # Noise alone heats each latent unit to half the temperature, which is no sign of trouble.
        latent_units = sum(math.prod(network.shapes[node]) for node in network.latents)
        self._heat = inference.temperature * latent_units
        is_descent = not inference.multipliers and inference.optimizer != "adam"
        self._raised_factor = _RAISED if is_descent else _RAISED_IF_NOT_DESCENT
        # For messages about many batches, in some of which the energy may have run away downward.
        self._enlarged = "raised the energy's size" if self._config.learning.nudges_loss else "raised the energy"
        self._warned_of: set[str] = set()

    def __call__(self, health: Health, batch: int, metrics: StepMetrics, weight_norm: float) -> Health:
        """Return the run's health after a batch.

        Args:
            health: The health before it, which is left unchanged.
            batch: The batch's number, from 1.
            metrics: Its energies and losses.
            weight_norm: The size of the weights after it, or 0 if that was not read.
        """
        # `before` and `after` judge inference within the batch. `level` judges learning from batch to batch.
        before = float(metrics.inference[0].sum())
        after = float(metrics.inference[-1].sum())
        level = before
        if self._config.learning.nudges_loss:
            level = metrics.losses[0]  # a nudged energy has β's size and sign
        first_level = health.first_energy or level

        if not math.isfinite(metrics.inference.sum() + metrics.learning.sum() + weight_norm):
            # `not x <= y` also holds for NaN.
            weights_exploded = batch > 1 and not level <= _EXPLODED * abs(first_level)
            inference_exploded = not weights_exploded and not self._size(after) <= _EXPLODED * abs(before)
            raise self.error(batch, "inference" if inference_exploded or health.streak else "learning")

        health = replace(health, first_energy=first_level)
        self._watch_inference(health, batch, before, after, first_level)
        self._watch_learning(health, batch, level, first_level)
        # `streak` counts the latest batches in a row that exploded. Here that is all of them.
        was_never_well = health.streak == batch
        if health.streak >= (_PATIENCE_IF_NEVER_WELL if was_never_well else _PATIENCE):
            raise self._streak_error(health, batch)
        if metrics.losses:
            self._watch_for_collapse(health, batch, *metrics.losses)
        return health

    def at_the_end(self, health: Health, batch: int) -> None:
        """Raise `Diverged` if the run ends in trouble that it would otherwise have had time to recover from."""
        if batch and health.streak >= min(_FINAL_STREAK, batch):
            raise self._streak_error(health, batch)
        # An explosion can also leave a network that is calm, but dead.
        if health.raised and health.relapsed >= _FINAL_RELAPSE:
            symptom = (
                f"it {self._enlarged}, which for the last {health.relapsed} batches has stayed far above its lowest"
            )
            raise self.error(batch, "inference", symptom)
        if self._has_exploded(health.mean_energy or 0, health.first_energy or 0):
            symptom = f"the energy has grown from {health.first_energy:.3g} to {health.mean_energy:.3g}"
            raise self.error(batch, "inference" if health.raised else "learning", symptom)

    def against_guessing(self, health: Health, batch: int, scores: Mapping[str, float]) -> None:
        """Raise `Diverged` if training has taken a language model's final test loss far above that of guessing.

        If the training loss has not risen there too, the weights may be sound, and it only warns.
        """
        if self._description.targets != "tokens":
            return
        loss = scores["test/loss"]
        guessing = math.log(len(self._description.classes))
        if loss <= _FAR_ABOVE_GUESSING * guessing or not guessing:
            return
        symptom = f"the test loss is {loss:.3g}, where guessing gives {guessing:.3g}"
        training_loss = health.mean_losses[0] if health.mean_losses else math.inf
        first_loss = health.first_loss or 0
        if training_loss > max(first_loss, guessing):
            raise self.error(batch, "learning", symptom)
        if training_loss > guessing:
            cause = f"The training loss began at {first_loss:.3g}: train for longer, or check the starting weights."
        else:
            cause = f"The training loss is {training_loss:.3g}: the model has overfitted, or the two texts differ."
        log.warning(f"At the end {symptom}. {cause}")

    def of_measures(self, measures: Mapping[str, float], *, is_final: bool) -> None:
        """Warn once if the measures of inference show that it has not settled, or that it hardly moves the latents.

        They are of a single batch, so before the end only a residual far too high counts.
        """
        inference = self._config.inference
        advice = Advice.for_keys(inference, self._config.learning)
        residual = max(of_both_signs(measures, RESIDUAL), default=0)
        distance = max(of_both_signs(measures, DISTANCE), default=1)
        if residual > max(highest_good_residual(inference), 0 if is_final else FAR_FROM_SETTLED):
            self._warn_once("unsettled", advice.unsettled(residual))
        elif is_meant_to_settle(inference) and distance < NEAR_BACKPROP:
            self._warn_once("only backprop", advice.only_backprop())

    def error(self, batch: int, phase: str, symptom: str = "the energy is not finite") -> Diverged:
        """Return the error for a run that diverged in this phase, with a command that resumes at a lower rate."""
        config = self._config
        phase_to_lower = "learning" if _rate_of(config, phase) == "auto" else phase
        lower_rate = _rate_of(config, phase_to_lower) / _ADVISED_RATE_DIVISOR
        return Diverged(
            f"The run diverged during {phase}, at batch {batch}: {symptom}. {_advice(config, phase, batch)}. To go on "
            f"from the last healthy checkpoint: pcn-dist resume {config.run.dir} {phase_to_lower}.rate={lower_rate:.2g}"
        )

    def _watch_inference(self, health: Health, batch: int, before: float, after: float, first_level: float) -> None:
        """Count, in `health`, a batch in which inference raised the energy, ran away or exploded."""
        scale = abs(before) + self._heat + _RISE_FLOOR * abs(first_level)
        rise = self._size(after) - self._size(before)
        if rise > (self._raised_factor - 1) * scale:
            health.raised += 1
            health.last_raised = batch
            self._warn_once("inference", self._describe_bad_inference(batch, before, after))
        has_exploded = rise > (_EXPLODED - 1) * scale
        health.streak = health.streak + 1 if has_exploded else 0

    def _size(self, energy: float) -> float:
        """Return the energy without the sign that a nudged loss takes from β."""
        return abs(energy) if self._config.learning.nudges_loss else energy

    def _describe_bad_inference(self, batch: int, before: float, after: float) -> str:
        change = f"from {before:.3g} to {after:.3g} at batch {batch}"
        if after < before:
            key = "learning.reach" if self._config.learning.reach else "learning.beta"
            return (
                f"Inference ran away under the negative nudge: the energy fell {change}, as the latents moved to "
                f"raise the loss. The nudge is too strong, so lower {key}."
            )
        advice = _advice(self._config, "inference", batch)
        return f"Inference raised the energy {change}, so its steps are too long. {advice}."

    def _watch_learning(self, health: Health, batch: int, level: float, first_level: float) -> None:
        """Update, in `health`, the energy's running mean, its lowest, and the count of batches in relapse."""
        mean = _running_mean(health.mean_energy, level)
        lowest = mean if health.lowest_energy is None else min(mean, health.lowest_energy)
        is_relapse = mean - lowest > (_RELAPSED - 1) * abs(lowest) + _RELAPSE_FLOOR * abs(first_level)
        health.mean_energy = mean
        health.lowest_energy = lowest
        health.relapsed = health.relapsed + 1 if is_relapse else 0
        if self._has_exploded(mean, first_level) and "inference" not in self._warned_of:
            other_key = "learning.beta" if _needs_no_rate(self._config) else "inference.rate"
            self._warn_once(
                "learning",
                f"Learning has raised the energy from {first_level:.3g} to {mean:.3g} by batch {batch}. "
                f"{_advice(self._config, 'learning', batch)}, or else {other_key}, if inference overshoots.",
            )

    def _watch_for_collapse(self, health: Health, batch: int, loss: float, settled_loss: float) -> None:
        """Count, in `health`, the batches in a row in which inference absorbs a feed-forward loss that stays high."""
        if settled_loss <= loss:  # batches with a negative nudge, which raises the loss, are left out
            previous = health.mean_losses or (None, None)
            health.mean_losses = [_running_mean(previous[0], loss), _running_mean(previous[1], settled_loss)]
        if health.mean_losses is None:
            return
        health.first_loss = health.first_loss or loss
        mean_loss, mean_settled_loss = health.mean_losses
        is_absorbed = mean_settled_loss < _ABSORBED_TO * mean_loss
        stays_high = mean_loss > _STAYS_ABOVE * health.first_loss > 0
        health.collapsed = health.collapsed + 1 if is_absorbed and stays_high else 0
        if health.collapsed >= _COLLAPSE_BATCHES:
            self._warn_once(
                "collapse",
                f"Learning has collapsed by batch {batch}: inference absorbs the loss, down to "
                f"{mean_settled_loss:.3g}, while the feed-forward loss stays at {mean_loss:.3g}. Use a weak nudge of "
                "both signs: learning.nudged=loss learning.nudging=centred inference.relative=true, with a lower "
                "learning.beta or learning.reach=0.03.",
            )

    def _has_exploded(self, mean: float, first_level: float) -> bool:
        """Whether the energy's running mean is a hundred times what the run began with."""
        return mean > _EXPLODED * (abs(first_level) + self._heat) > 0

    def _streak_error(self, health: Health, batch: int) -> Diverged:
        symptom = f"it has {self._enlarged} a hundredfold in {health.streak} batches in a row"
        return self.error(batch, "inference", symptom)

    def _warn_once(self, trouble: str, message: str) -> None:
        if trouble not in self._warned_of:
            self._warned_of.add(trouble)
            log.warning(message)


def is_healthy(health: Health, batch: int) -> bool:
    """Whether the state after this batch is one to go back to, should the run diverge."""
    is_calm = health.last_raised is None or batch - health.last_raised >= _CALM_BATCHES
    return is_calm and not health.relapsed


def _running_mean(mean: float | None, value: float) -> float:
    if mean is None:
        return value
    return mean + _SMOOTHING * (value - mean)


def _rate_of(config: Config, phase: str) -> Any:
    """Return the phase's rate, or `auto` where inference finds its own."""
    if phase == "inference" and _needs_no_rate(config):
        return "auto"
    return getattr(config, phase).rate


def _needs_no_rate(config: Config) -> bool:
    """Whether inference chooses its own step sizes. `learning.beta` then says how far the latents move."""
    return config.inference.optimizer == "secant" or config.inference.method == "inversion"


def _advice(config: Config, phase: str, batch: int) -> str:
    """Return what to lower after trouble in this phase, with no final full stop."""
    rate = _rate_of(config, phase)
    if rate == "auto":
        if _needs_no_rate(config):
            return "Lower learning.rate, or learning.beta"
        return "Lower learning.rate, or give inference.rate a number below the train/inference_rate that auto chose"
    advice = f"Lower {phase}.rate, now {rate:g}"
    if phase == "inference":
        weights_have_moved = batch > 1 or config.learning.incremental
        if weights_have_moved:
            advice += ", or else learning.rate: larger weights need smaller steps"
        advice += ". inference.rate=auto follows the weights"
    return advice
