"""The training step of a sharded model. `engine.step` defines the terms."""

import math
from collections.abc import Sequence

from pcn_dist.engine.batch import micro_batches, rows_of
from pcn_dist.engine.step import StepContext, StepInputs, StepResult, pack_metrics, per_position_factor
from pcn_dist.engine.updates.fsdp import FsdpOptimizer
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.stats import add_stats
from pcn_dist.module.fsdp.inference import SettledShards


def train_sharded_batch(context: StepContext, inputs: StepInputs) -> StepResult:
    """Settle this rank's samples, with the gradients summed over the ranks on the way, and step its shards."""
    optimizer = context.optimizer
    assert isinstance(optimizer, FsdpOptimizer)
    parts = _as_many_on_every_rank(inputs.clamps, context.micro_batch, inputs.shard_sizes)
    stats = None
    for number, part in enumerate(parts, 1):
        last = None  # so that only one micro-batch is in memory at a time
        with context.timed("inference"):
            (last,) = context.settle(part)
        assert isinstance(last, SettledShards)
        with context.timed("learning"):
            last.add_gradients(inputs.scale, is_last=number == len(parts))
        stats = add_stats(stats, last.stats)
    assert stats is not None and last is not None

    with context.timed("learning"):
        gradients, metrics, idle = optimizer.collect(pack_metrics(stats, inputs.signal))
        assert metrics is not None
        all_positions = stats.unpack(metrics).positions
        assert all_positions is not None
        optimizer.step(gradients, inputs.rate, per_position_factor(all_positions, inputs.scale), idle)
    return StepResult(stats, last.detach(), metrics)


def _as_many_on_every_rank(clamps: Clamps, size: int | None, shard_sizes: Sequence[int]) -> list[Clamps]:
    """Return this rank's micro-batches, and then empty ones until it has as many as any rank."""
    parts = list(micro_batches(clamps, size))
    most = math.ceil(max(shard_sizes) / size) if size else 1
    while len(parts) < most:
        parts.append(rows_of(clamps, 0, 0))
    return parts
