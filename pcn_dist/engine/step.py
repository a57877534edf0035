"""What a training step is given, and what it gives back.

A step comes in four forms, in `module_step`, `batch`, `learning_steps` and `incremental`. Each takes a `StepContext`,
which stays the same from batch to batch, and the `StepInputs` of one batch, and returns a `StepResult`.

To *settle* a batch is to run inference on it, which moves the latents toward a minimum of the energy. A *plan* is the
object that does so. A *shard* is one rank's part of a batch, and a *micro-batch* is as much of a shard as settles at
once. A *frame* is one time step of a sequence; a batch that is no sequence is a single frame.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.adapters.explicit import Plan
from pcn_dist.engine.planning import plan_for
from pcn_dist.engine.sequences import settle_frames
from pcn_dist.engine.updates.updater import Updater
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps, Scalar
from pcn_dist.inference.stats import InferenceStats
from pcn_dist.module.stages.pipeline import Pipeline
from pcn_dist.network.network import Network
from pcn_dist.network.rules.settled import Settled
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.tracing import is_tracing

# Returns a number that is summed over the ranks along with the gradients, such as a request to stop.
Signal = Callable[[], float]


class Accumulated(NamedTuple):
    """What this rank has added up over the micro-batches that have settled so far."""

    gradients: Iterable[Tensor | None] = ()  # of each learned weight, or None if unused; empty at first
    stats: InferenceStats | None = None
    last: Settled | None = None  # the last micro-batch or frame, as it settled before the weights changed


class StepInputs(NamedTuple):
    """All that differs from one batch to the next."""

    clamps: Clamps  # this rank's shard
    shard_sizes: Sequence[int]  # of every rank, less any samples that only pad
    scale: float  # one over the samples of all ranks, which turns a sum into a mean
    rate: Scalar  # the learning rate
    earlier: Accumulated  # of earlier calls that belong to the same batch
    signal: Signal | None  # None if the caller appends it to the metrics afterwards


class StepResult(NamedTuple):
    """What is left of a batch once the weights have changed."""

    stats: InferenceStats  # of this rank
    last: Settled  # this rank's last micro-batch or frame, as it settled before the weights changed
    metrics: Tensor  # from `pack_metrics`, summed over the ranks


# It compares by identity, and so the compiler can take it as a constant.
@dataclass(frozen=True, eq=False, kw_only=True)
class StepContext:
    """The network, its settings and its updater: all that a step needs besides the batch."""

    network: Network
    inference: InferenceConfig
    learning: LearningConfig
    precision: Precision
    updater: Updater
    group: Communicator
    clock: Clock
    micro_batch: int | None
    track_energy: bool  # after every step, and not only the first and last
    learns_by_rows: bool  # by the fast path of `network.fast_paths.rows`, in place of the updater
    pipeline: Pipeline | None = None  # under `learning.sync: stages`
    record: bool = False  # whether to keep the latents of every step
    _plans: dict[Hashable, Plan] = field(default_factory=dict, init=False, repr=False)

    def settle(self, clamps: Clamps) -> list[Settled]:
        """Run inference, and return the result for each frame."""
        return list(settle_frames(self.network, clamps, lambda frame: self.plan(frame).settle(frame)))

    def plan(self, clamps: Clamps) -> Plan:
        """Return the plan for these clamps. Batches that clamp the same nodes and have the same size share one."""
        key = (tuple(clamps.fixed), tuple(clamps.initial), len(clamps.example), clamps.known is None)
        if key not in self._plans:
            self._plans[key] = self._new_plan(clamps)
        return self._plans[key]

    def timed(self, phase: str) -> contextlib.AbstractContextManager[None]:
        """Return a context that counts its time toward `phase`. Nothing is timed inside a compiled graph."""
        if is_tracing():
            return contextlib.nullcontext()
        return self.clock.phase(phase)

    def _new_plan(self, clamps: Clamps) -> Plan:
        learns_once = self.learning.steps == 1 and not self.updater.needs_closure
        settings = (self.network, self.inference, self.learning, self.precision)
        return plan_for(*settings, clamps, track_energy=self.track_energy, record=self.record, learns_once=learns_once)


def pack_metrics(stats: InferenceStats, signal: Signal | None, learning_energies: Tensor | None = None) -> Tensor:
    """Return this rank's metrics as one vector. `AsyncMetrics` reads the sum of these over the ranks."""
    packed = stats.pack()
    if learning_energies is not None:
        packed = torch.cat([packed, learning_energies.flatten()])
    if signal is not None:
        packed = append_signal(packed, signal)
    return packed


def append_signal(metrics: Tensor, signal: Signal) -> Tensor:
    """Return the metrics followed by the signal and by a 1, whose sum counts the ranks."""
    extended = F.pad(metrics, (0, 2), value=1.0)
    extended[-2].fill_(signal())
    return extended


def per_position_factor(positions: Tensor, scale: float) -> Tensor:
    """Return the factor that turns a mean over the samples into a mean over all ranks' labelled `positions`."""
    return 1 / (positions.clamp_min(1) * scale)
