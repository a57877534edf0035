"""Notices a run that has blown up, and tells which rate is to blame."""

import math

import numpy as np

from pcn_dist.errors import RunError
from pcn_dist.experiment.config import Config

# Growth that no stable run shows.
_EXPLOSION = 100


class Diverged(RunError):
    pass


class DivergenceCheck:
    """It sees sums over all ranks, so every rank decides the same."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._first_energy: float | None = None

    def __call__(self, batch: int, inference: np.ndarray, learning: np.ndarray, weight_norm: float) -> None:
        before, after = float(inference[0].sum()), float(inference[-1].sum())
        self._first_energy = self._first_energy or before
        if math.isfinite(inference.sum() + learning.sum() + weight_norm):
            return
        weights_exploded = batch > 1 and not before <= _EXPLOSION * self._first_energy
        if weights_exploded or after <= _EXPLOSION * before:
            raise self.error(batch, "learning")
        raise self.error(batch, "inference")

    def error(self, batch: int, phase: str) -> Diverged:
        advice = f"Lower {phase}.rate, now {getattr(self.config, phase).rate:g}"
        if phase == "inference" and (batch > 1 or self.config.learning.incremental):
            advice += ", or else learning.rate: larger weights need smaller steps"
        return Diverged(f"The run diverged during {phase}, at batch {batch}: the energy is not finite. {advice}.")
