"""Builds a batch's *row*: the flat dict of numbers that goes to `metrics.jsonl` and to W&B."""

from collections.abc import Mapping
from typing import Any

from pcn_dist.inference.stats import StepMetrics
from pcn_dist.runs.report.numbers import ENERGY_OVER_BETA
from pcn_dist.training.experiment.experiment import Experiment

_USUAL_PHASES = ("inference", "learning", "communication")
# A batch that is one compiled graph cannot be told apart into inference and learning.
_WHOLE_BATCH = "whole_batch"


def batch_row(
    experiment: Experiment,
    metrics: StepMetrics,
    *,
    number: int,
    batches_per_epoch: int,
    samples: int,
    rate: float,
    phases: Mapping[str, float],
    seconds: float,
) -> dict[str, Any]:
    """Return the row of a training batch.

    Args:
        experiment: What is being trained.
        metrics: The batch's energies and losses.
        number: The batch's number in the run, from 1.
        batches_per_epoch: How many batches make an epoch.
        samples: The batch's size, over all ranks.
        rate: Its learning rate.
        phases: The seconds that it spent in each timed phase.
        seconds: The seconds that it took in all.
    """
    settled_energies = metrics.inference[-1].tolist()
    row = {
        "batch": number,
        "epoch": (number - 1) // batches_per_epoch + 1,
        "train/rate": rate,
        "train/inference_steps": metrics.steps_used,
        "train/energy_before_inference": float(metrics.inference[0].sum()),
        "train/energy": sum(settled_energies),
    }
    if metrics.losses:
        row["train/loss"], row["train/settled_loss"] = metrics.losses
        if experiment.config.learning.nudges_loss:
            row[ENERGY_OVER_BETA] = _energy_over_beta(metrics, experiment.network.loss_column)
    if experiment.config.inference.finds_rate:
        row["train/inference_rate"] = metrics.auto_rate
    if len(metrics.learning):
        row["train/energy_after_learning"] = float(metrics.learning[-1].sum())

    network = experiment.network
    # An amortised prediction only gives a latent its starting value, and is no part of the energy.
    amortised = [name for name, prediction in network.predictions.items() if prediction.amortised]
    for name, energy in zip(network.energy_names, settled_energies, strict=True):
        if name not in amortised:
            row[f"energy/{name}"] = energy

    for phase in _USUAL_PHASES:
        row[f"time/{phase}"] = phases.get(phase, 0.0)
    if _WHOLE_BATCH in phases:
        row[f"time/{_WHOLE_BATCH}"] = phases[_WHOLE_BATCH]
    row["time/other"] = max(seconds - sum(phases.values()), 0)
    row["time/samples_per_second"] = samples / seconds
    return row


def _energy_over_beta(metrics: StepMetrics, loss_column: int | None) -> float:
    """Return the settled energy of a nudged loss over β, in the units of the loss.

    The energy itself has the sign and the size of β, which may both change from batch to batch. Under `learning.reach`
    each sample has its own β, so the batch's is taken as the label's energy over the loss, before inference.
    """
    loss, settled_loss = metrics.losses
    label_energy = float(metrics.inference[0, loss_column])
    if not label_energy:  # nothing pulled on the latents
        return settled_loss
    return float(metrics.inference[-1].sum()) * loss / label_energy


def seconds_by_phase(row: Mapping[str, Any]) -> dict[str, float]:
    """Return the seconds that a row's batch spent in each phase, with the rest under `other`."""
    phases = (*_USUAL_PHASES, _WHOLE_BATCH, "other")
    return {phase: row[f"time/{phase}"] for phase in phases if f"time/{phase}" in row}


def has_scores(row: Mapping[str, Any]) -> bool:
    """Whether the network was evaluated after this row's batch."""
    return "test/count" in row or "validation/count" in row
