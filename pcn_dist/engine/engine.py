"""What stays the same from one training batch to the next. It wraps the batch in the compiler and the clock."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.compiler.compiler import Compiler
from pcn_dist.compiler.graphs import as_graph, compiling, is_short
from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.batch import Accumulated, settle_and_accumulate, train_batch
from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.hooked.passes import try_constants
from pcn_dist.engine.hooked_plan import HookedPlan
from pcn_dist.engine.incremental import train_while_settling
from pcn_dist.engine.learning_steps import train_at_fixed_latents
from pcn_dist.engine.optim.optimizer import Optimizer
from pcn_dist.engine.optim.sharded import ShardedOptimizer
from pcn_dist.engine.optim.torch_adapter import TorchOptimizerAdapter
from pcn_dist.engine.options import check_combination
from pcn_dist.engine.planning import plan_for
from pcn_dist.engine.sequences import frames_in, settle_frames
from pcn_dist.errors import InputError, RunError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.stats import AsyncMetrics, InferenceStats
from pcn_dist.network.fast_paths.rows import can_learn_by_rows
from pcn_dist.network.network import Network
from pcn_dist.network.rules.network_inference import NetworkInference
from pcn_dist.network.rules.settled import Settled
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.tracing import is_tracing

NOTHING = Accumulated()


class OutOfMemory(RunError, torch.OutOfMemoryError):
    pass


class Outcome(NamedTuple):
    own: Accumulated  # of this rank
    metrics: AsyncMetrics  # of all ranks


class Engine:
    def __init__(
        self,
        network: Network,
        inference: InferenceConfig,
        learning: LearningConfig,
        precision: Precision = "fp32",
        *,
        group: Communicator | None = None,
        clock: Clock | None = None,
        compile: bool = False,
        track_energy: bool = True,
        optimizer: torch.optim.Optimizer | None = None,
        micro_batch: int | None = None,
    ) -> None:
        check_combination(network, inference, learning, micro_batch)
        if not network.learned_weights():
            raise InputError("The model has no weights to learn.")
        self.network, self.inference, self.learning, self.precision = network, inference, learning, precision
        self.group, self.clock = group or Communicator(), clock or Clock(is_on=False)
        self.track_energy, self.micro_batch = track_energy, micro_batch
        is_sharded = learning.sync == "sharded" and self.group.size > 1 and optimizer is None
        wants_rows = is_sharded or (self.group.size == 1 and learning.steps > 1 and optimizer is None)
        self.by_rows = wants_rows and can_learn_by_rows(network, inference, learning)
        if optimizer is not None:
            self.optimizer: Optimizer = TorchOptimizerAdapter(network, learning, self.group, optimizer)
        else:
            is_flat = all(weight.is_contiguous() for weight in network.learned_weights())
            kind = ShardedOptimizer if is_sharded and is_flat and not self.by_rows else Optimizer
            self.optimizer = kind(network, learning, self.group)
        self.compiler = Compiler(network, self.optimizer.moments) if compile else None
        keeps_latents = learning.steps > 1 or self.by_rows or self.optimizer.needs_closure
        self.batch = (
            train_while_settling if learning.incremental else train_at_fixed_latents if keeps_latents else train_batch
        )
        if isinstance(network, HookedNetwork) and network.reuses_constants is None:
            try_constants(network)
        self._loss_column = network.loss_column if not inference.starts_from_noise(network.starts_from_noise) else None
        self._plans: dict[Hashable, NetworkInference | HookedPlan] = {}
        self._signal: Callable[[], float] = float

    @torch.no_grad()
    def train(
        self,
        clamps: Clamps,
        sizes: Sequence[int],
        rate: float,
        signal: Callable[[], float] = float,
        earlier: Accumulated = NOTHING,
        earlier_count: int = 0,
    ) -> Outcome:
        """`clamps` is this rank's shard, and `sizes` has every rank's size, less any samples that only pad.

        What `signal` returns, as the gradients leave, is summed over the ranks with them. `earlier` is from `gather`,
        of `earlier_count` samples over all ranks.
        """
        count, self._signal = earlier_count + sum(sizes) * frames_in(self.network, clamps), signal
        if earlier.gradients:
            earlier = earlier._replace(gradients=torch._foreach_div(list(earlier.gradients), count))
        with self._running(clamps):
            if self.compiler and self._fits_one_graph(clamps):
                with self.clock.phase("whole_batch"):
                    own, metrics = as_graph(self.batch)(self, clamps, (), 1 / count, float(rate), earlier)
            else:
                own, metrics = self.batch(self, clamps, sizes, 1 / count, float(rate), earlier)
        assert own.stats is not None
        if isinstance(self.network, HookedNetwork) and (moves := own.stats.unpack(metrics).statistics) is not None:
            self.network.advance_statistics(moves)
        metrics = self._signed(metrics) if self.group.size == 1 else metrics
        return Outcome(own, AsyncMetrics(metrics, own.stats, count, self._loss_column))

    @torch.no_grad()
    def accumulate(self, clamps: Clamps, earlier: Accumulated = NOTHING) -> Accumulated:
        """A part of a batch that a later `train` ends. It changes no weight, and talks to no other rank."""
        with self._running(clamps):
            gathered = settle_and_accumulate(self, clamps, 1.0, earlier)
            return gathered._replace(gradients=list(gathered.gradients))

    def settle(self, clamps: Clamps) -> list[Settled]:
        """One for each frame."""
        return list(settle_frames(self.network, clamps, lambda frame: self.plan(frame).settle(frame)))

    def plan(self, clamps: Clamps) -> NetworkInference | HookedPlan:
        key = (tuple(clamps.fixed), tuple(clamps.initial), len(clamps.example), clamps.known is None)
        if key not in self._plans:
            settings = (self.network, self.inference, self.learning, self.precision)
            plan = plan_for(*settings, clamps, track_energy=self.track_energy)
            # No latent cuts backprop's graph, so each bucket would walk it again from the loss.
            in_buckets = self.group.size > 1 and self.learning.rule != "backprop"
            self._plans[key] = replace(plan, in_buckets=in_buckets) if isinstance(plan, HookedPlan) else plan
        return self._plans[key]

    def metrics(self, stats: InferenceStats | None, of_learning: Tensor | None = None) -> Tensor:
        """This rank's, as `AsyncMetrics` reads their sum. A lone rank signs later, outside any graph."""
        assert stats is not None
        packed = stats.pack() if of_learning is None else torch.cat([stats.pack(), of_learning.flatten()])
        return packed if self.group.size == 1 else self._signed(packed)

    def per_position(self, stats: InferenceStats | None, metrics: Tensor | None, scale: float) -> Tensor | None:
        """What turns a mean over the samples into one over the labelled positions, where those differ."""
        if stats is None or stats.positions is None or metrics is None:
            return None
        positions = stats.unpack(metrics).positions
        assert positions is not None
        return 1 / (positions.clamp_min(1) * scale)

    def timed(self, phase: str) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if is_tracing() else self.clock.phase(phase)

    @contextlib.contextmanager
    def _running(self, clamps: Clamps) -> Iterator[None]:
        """An empty shard runs eagerly: it is no work, and some operations cannot be traced on it."""
        samples = min(len(clamps.example), self.micro_batch or len(clamps.example))
        try:
            with compiling(self.compiler if samples else None):
                yield
        except (RuntimeError, MemoryError) as error:
            if not isinstance(error, torch.OutOfMemoryError | MemoryError) and "can't allocate memory" not in str(
                error
            ):
                raise
            raise OutOfMemory(
                f"Out of memory with {samples} samples settling at once. Lower train.micro_batch, which is "
                f"Trainer's micro_batch: the batch stays the same. {error}"
            ) from error

    def _signed(self, metrics: Tensor) -> Tensor:
        signed = torch.nn.functional.pad(metrics, (0, 2), value=1.0)
        signed[-2].fill_(self._signal())
        return signed

    def _fits_one_graph(self, clamps: Clamps) -> bool:
        is_whole = not self.network.remembered and len(clamps.example) <= (self.micro_batch or len(clamps.example))
        if not (is_whole and self.optimizer.can_be_traced and is_short(self.learning.steps, 1)):
            return False
        return self.plan(clamps).fits_one_graph(3 if self.learning.incremental else 1)
