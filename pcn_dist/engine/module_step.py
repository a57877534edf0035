"""The training step of a module, which is that of any PyTorch loop: settle, backward, sum, clip and step.

It serves `Trainer` and the command line, under every `learning.sync`. `step` defines the terms.
"""

import math
from collections.abc import Sequence
from typing import cast

from pcn_dist.engine.batch import micro_batches, rows_of
from pcn_dist.engine.step import StepContext, StepInputs, StepResult, pack_metrics, per_position_factor
from pcn_dist.engine.updates.by_torch import TorchUpdater
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.stats import add_stats
from pcn_dist.module.settled import SettledModule
from pcn_dist.module.stages.inference import StagedInference


def train_module_batch(context: StepContext, inputs: StepInputs) -> StepResult:
    """Settle this rank's shard, sum its gradients with those of the other ranks, and step the weights."""
    updater = context.updater
    assert isinstance(updater, TorchUpdater)
    parts = list(micro_batches(inputs.clamps, context.micro_batch))
    if updater.sync.needs_equal_passes:
        parts += _padding(inputs.clamps, context.micro_batch, inputs.shard_sizes, len(parts))

    updater.zero_grad(to=inputs.earlier.gradients)
    stats = inputs.earlier.stats
    last: SettledModule | None = None

    def backward(number: int, settled: SettledModule) -> None:
        nonlocal stats, last
        stats = add_stats(stats, settled.stats)
        is_last = number == len(parts) - 1
        # As the last backward pass finishes each gradient, it sets out for the other ranks.
        with context.timed("learning"), updater.sync.during_backward(is_last=is_last):
            settled.backward(inputs.scale)
        last = settled if is_last else None  # so that no other micro-batch stays in memory

    with context.timed("inference"):
        if context.pipeline is None:
            for number, part in enumerate(parts):
                backward(number, cast(SettledModule, context.plan(part).settle(part)))
        else:  # a schedule interleaves the micro-batches
            context.pipeline.train(cast(StagedInference, context.plan(parts[0])), parts, backward)
    assert stats is not None and last is not None  # even an empty shard is one micro-batch

    with context.timed("learning"):
        metrics = updater.sum(lambda: pack_metrics(stats, inputs.signal))
        assert metrics is not None
        all_positions = stats.unpack(metrics).positions
        assert all_positions is not None
        updater.clip(per_position_factor(all_positions, inputs.scale))
        updater.step(inputs.rate)
    return StepResult(stats, last.detach(), metrics)


def _padding(clamps: Clamps, size: int | None, shard_sizes: Sequence[int], own_count: int) -> list[Clamps]:
    """Return the empty micro-batches that give this rank as many as any other has."""
    most = math.ceil(max(shard_sizes) / size) if size else 1
    return [rows_of(clamps, 0, 0)] * (most - own_count)
