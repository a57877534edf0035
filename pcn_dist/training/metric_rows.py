"""A batch's row in `metrics.jsonl` and in W&B."""

from collections.abc import Mapping
from typing import Any

from pcn_dist.inference.stats import StepMetrics
from pcn_dist.training.experiment.experiment import Experiment

# A batch that is one compiled graph cannot be told apart into inference and learning.
PHASES = ("inference", "learning", "communication", "whole_batch")


def batch_row(
    experiment: Experiment,
    number: int,
    per_epoch: int,
    samples: int,
    rate: float,
    figures: StepMetrics,
    phases: Mapping[str, float],
    seconds: float,
) -> dict[str, Any]:
    network, settled = experiment.network, figures.inference[-1].tolist()
    row = {
        "batch": number,
        "epoch": (number - 1) // per_epoch + 1,
        "train/rate": rate,
        "train/inference_steps": figures.steps_used,
        "train/energy_before_inference": float(figures.inference[0].sum()),
        "train/energy": sum(settled),
    }
    row |= dict(zip(("train/loss", "train/settled_loss"), figures.losses, strict=False))
    if experiment.config.inference.finds_rate:
        row["train/inference_rate"] = figures.auto_rate
    if len(figures.learning):
        row["train/energy_after_learning"] = float(figures.learning[-1].sum())
    amortised = [name for name, prediction in network.predictions.items() if prediction.amortised]
    row |= {
        f"energy/{n}": energy for n, energy in zip(network.energy_names, settled, strict=True) if n not in amortised
    }
    row |= {f"time/{phase}": phases.get(phase, 0.0) for phase in PHASES if phase != "whole_batch" or phase in phases}
    return row | {"time/other": max(seconds - sum(phases.values()), 0), "time/samples_per_second": samples / seconds}
