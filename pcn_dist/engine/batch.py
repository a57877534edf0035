"""An explicit network's usual step: settle the latents, take the weights' gradients there, and step the weights once.

The command line, `Trainer` and the benchmarks all come here, through `Engine.train`. Nothing is read back from the
device, and every number that differs between batches is an argument, so the whole step can be one compiled graph.
`step` defines the terms.
"""

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter

from torch import Tensor

from pcn_dist.compiler.trees import map_tensors
from pcn_dist.engine.step import Accumulated, StepContext, StepInputs, StepResult, pack_metrics
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.stats import add_stats
from pcn_dist.network.rules.settled import total_gradients, total_stats
from pcn_dist.numerics.rows import plus


def train_batch(context: StepContext, inputs: StepInputs) -> StepResult:
    """Settle this rank's shard, sum its gradients with those of the other ranks, and step the weights."""
    gradients, stats, last = settle_and_accumulate(context, inputs.clamps, inputs.scale, inputs.earlier)
    assert stats is not None and last is not None  # even an empty shard is one micro-batch

    with context.timed("learning"):
        metrics = context.updater.update(gradients, inputs.rate, lambda: pack_metrics(stats, inputs.signal))
    assert metrics is not None
    return StepResult(stats, last, metrics)


def settle_and_accumulate(context: StepContext, clamps: Clamps, scale: float, earlier: Accumulated) -> Accumulated:
    """Settle each micro-batch in turn, and add its stats, and its gradients times `scale`, to `earlier`.

    The gradients come back as a lazy iterable. Those of the last micro-batch are computed one weight at a time, as
    they are asked for, so the first can travel to the other ranks while the rest are still being computed.
    """
    gradients, stats, last = earlier
    for micro_batch in micro_batches(clamps, context.micro_batch):
        with context.timed("learning"):
            # Finish with the micro-batch before, and free it, so that only one is in memory at a time.
            gradients = list(gradients)
            frames = []
            last = None
        with context.timed("inference"):
            frames = context.settle(micro_batch)
        gradients = _add_lazily(gradients, total_gradients(frames, scale))
        stats = add_stats(stats, total_stats(frames))
        last = frames[-1].detach()
    return Accumulated(gradients, stats, last)


def micro_batches(clamps: Clamps, size: int | None) -> Iterator[Clamps]:
    """Cut the clamps into consecutive parts of at most `size` samples. With no `size`, yield them whole."""
    samples = len(clamps.example)
    if size is None or samples <= size:
        yield clamps
        return
    for first in range(0, samples, size):
        yield rows_of(clamps, first, first + size)


def rows_of(clamps: Clamps, first: int, stop: int) -> Clamps:
    """Return the clamps of the samples from number `first` to before `stop`."""
    # The nudge and the keywords may hold tensors too, but those have no row for each sample.
    per_sample = clamps._replace(nudge=None, keywords=None)
    part = map_tensors(itemgetter(slice(first, stop)), per_sample)
    # Each micro-batch gets a seed of its own, or all would have the same dropout masks.
    seed = None if clamps.seed is None else clamps.seed + first
    return part._replace(nudge=clamps.nudge, keywords=clamps.keywords, seed=seed)


def _add_lazily(totals: Sequence[Tensor | None], gradients: Iterable[Tensor | None]) -> Iterable[Tensor | None]:
    if not totals:
        return gradients
    return (plus(total, gradient) for total, gradient in zip(totals, gradients, strict=True))
