"""One training batch. The command line, `Trainer` and the benchmarks all come here, through `Engine.train`.

Nothing is read back from the device, and every number that differs between batches is an argument, so the whole of
it can be one compiled graph.
"""

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from pcn_dist.compiler.trees import map_tensors
from pcn_dist.inference.nodes import Clamps, Scalar
from pcn_dist.inference.stats import InferenceStats, add_stats
from pcn_dist.network.rules.settled import Settled, total_gradients, total_stats

if TYPE_CHECKING:
    from pcn_dist.engine.engine import Engine


class Accumulated(NamedTuple):
    """What a rank has of a batch so far."""

    gradients: Iterable[Tensor] = ()
    stats: InferenceStats | None = None
    last: Settled | None = None  # micro-batch or frame, as it settled before the weights changed


def train_batch(
    engine: "Engine", clamps: Clamps, sizes: Sequence[int], scale: float, rate: Scalar, earlier: Accumulated
) -> tuple[Accumulated, Tensor]:
    """`clamps` is this rank's shard, and `scale` is 1 / B. Returns what it gathered, and all ranks' figures."""
    gradients, stats, last = settle_and_accumulate(engine, clamps, scale, earlier)
    with engine.timed("learning"):
        summed, metrics = engine.optimizer.sum(gradients, lambda: engine.metrics(stats))
        engine.optimizer.step(summed, rate, engine.per_position(stats, metrics, scale))
    assert metrics is not None
    return Accumulated((), stats, last), metrics


def settle_and_accumulate(engine: "Engine", clamps: Clamps, scale: float, earlier: Accumulated) -> Accumulated:
    """The last micro-batch's gradients are worked out as they are asked for, and so while earlier ones travel."""
    gradients, stats, last = earlier
    for part in micro_batches(clamps, engine.micro_batch):
        with engine.timed("learning"):
            gradients, frames, last = list(gradients), [], None  # which frees the micro-batch before
        with engine.timed("inference"):
            frames = engine.settle(part)
        gradients = _added(gradients, total_gradients(frames, scale))
        stats, last = add_stats(stats, total_stats(frames)), frames[-1].detach()
    return Accumulated(gradients, stats, last)


def micro_batches(clamps: Clamps, size: int | None) -> Iterator[Clamps]:
    if size is None or len(clamps.example) <= size:
        yield clamps
        return
    for first in range(0, len(clamps.example), size):
        part = map_tensors(itemgetter(slice(first, first + size)), clamps._replace(nudge=None, keywords=None))
        seed = None if clamps.seed is None else clamps.seed + first
        yield part._replace(nudge=clamps.nudge, keywords=clamps.keywords, seed=seed)


def _added(earlier: Sequence[Tensor], gradients: Iterable[Tensor]) -> Iterable[Tensor]:
    return (a + b for a, b in zip(earlier, gradients, strict=True)) if earlier else gradients
