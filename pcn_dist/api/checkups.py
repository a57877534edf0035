"""Measures now and then how a `Trainer`'s inference is going, since its steps spare themselves that cost."""

import torch

from pcn_dist.engine.batch import micro_batches
from pcn_dist.engine.engine import Engine
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.snapshot import preserve_model_state
from pcn_dist.inference.stats import residual_of
from pcn_dist.inference.watch import DISTANCE_PER_SHARE, Advice, Watch, is_meant_to_settle
from pcn_dist.network.rules.settled import total_stats

_BATCHES = 4  # in a row, of one check-up. The first begins after as many.
_SPACING = 4  # each check-up begins so many times as late as the last


class Checkups:
    """Settles a few batches a second time to measure them, ever more seldom, and warns of what is wrong."""

    def __init__(self, inference: InferenceConfig, learning: LearningConfig) -> None:
        self._watch = Watch(Advice.for_keys(inference, learning), _BATCHES)
        self._is_on = is_meant_to_settle(inference) and learning.rule != "backprop"
        self._batches = 0
        self._next_start = _BATCHES

    def before_step(self, engine: Engine, clamps: Clamps) -> None:
        """Measure this batch's first micro-batch if a check-up is under way. It changes nothing."""
        if self._is_on and self._batches >= self._next_start and len(clamps.example):
            self._measure(engine, next(micro_batches(clamps, engine.micro_batch)))
        self._batches += 1
        if self._batches == self._next_start + _BATCHES:
            self._next_start *= _SPACING
        self._watch.warn()

    def _measure(self, engine: Engine, clamps: Clamps) -> None:
        context = engine.context
        tasks = Tasks(context.network, context.inference, context.precision, context.learning)
        with preserve_model_state(context.network, clamps.example.device):
            stats = total_stats(list(tasks.settle_frames(clamps, residual=True)))
        assert stats.squared_gradients is not None
        residual = residual_of(stats.squared_gradients)
        distance = torch.ones_like(residual)
        if stats.losses is not None:
            before, after = stats.losses.to(residual)
            distance = DISTANCE_PER_SHARE * (1 - after / before).abs()
        self._watch.add(residual, distance)
