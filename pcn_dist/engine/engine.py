"""The `Engine`, which trains a network one batch at a time.

It makes the updater, chooses the form of the training step, and runs that step under the compiler and the clock.
`step` defines the terms.
"""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch

from pcn_dist.compiler.compiler import Compiler
from pcn_dist.compiler.graphs import as_graph, compiling, is_short
from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.adapters.explicit import Plan
from pcn_dist.engine.batch import settle_and_accumulate, train_batch
from pcn_dist.engine.incremental import INCREMENTAL_COST, train_while_settling
from pcn_dist.engine.learning_steps import train_at_fixed_latents
from pcn_dist.engine.module_step import train_module_batch
from pcn_dist.engine.options import check_combination
from pcn_dist.engine.sequences import frames_in
from pcn_dist.engine.step import Accumulated, Signal, StepContext, StepInputs, StepResult, append_signal
from pcn_dist.engine.updates.all_reduce import AllReduce
from pcn_dist.engine.updates.by_named_class import NamedClassUpdater
from pcn_dist.engine.updates.by_rules import RuleUpdater
from pcn_dist.engine.updates.by_torch import TorchUpdater
from pcn_dist.engine.updates.fsdp import Fsdp
from pcn_dist.engine.updates.sharded import Stretches
from pcn_dist.engine.updates.stages import Stages
from pcn_dist.engine.updates.sync import Sync
from pcn_dist.engine.updates.updater import Updater, rules_of
from pcn_dist.errors import InputError, RunError
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.gates import NOT_COMPILED
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.stats import AsyncMetrics
from pcn_dist.module.fsdp.network import ShardedNetwork
from pcn_dist.module.stages.network import StagedNetwork
from pcn_dist.module.stages.pipeline import Pipeline
from pcn_dist.network.fast_paths.rows import can_learn_by_rows
from pcn_dist.network.network import Network
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.rows import map_present
from pcn_dist.torch_private import foreach_div

_NOTHING_YET = Accumulated()


class OutOfMemory(RunError, torch.OutOfMemoryError):
    """A batch did not fit in memory. Code that catches torch's own error catches this too."""


class Outcome(NamedTuple):
    """What `Engine.train` returns."""

    accumulated: Accumulated  # this rank's stats and last micro-batch; its gradients are spent
    metrics: AsyncMetrics  # of all ranks


class Engine:
    """Trains a network one batch at a time, and holds what outlives a batch.

    Args:
        network: The network, whose weights change in place.
        inference: How the latents settle.
        learning: How the weights change.
        precision: The type in which products are computed.
        group: The ranks that train together. Unset, this process trains alone.
        clock: Times the phases of each batch.
        compile: Whether to run each batch as compiled graphs.
        track_energy: Whether to measure the energy after every step, and not only before the first and after the last.
        optimizer: A torch optimizer, to use in place of the one that `learning` describes.
        micro_batch: The most samples that settle at once.
    """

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
        if compile and inference.hold_gates and learning.rule != "backprop" and adapter_for(network).wraps_model:
            raise InputError(f"inference.hold_gates does not go with train.compile for a module. {NOT_COMPILED}")
        group = group or Communicator()
        learns_by_rows = optimizer is None and _should_learn_by_rows(network, inference, learning, group)

        self.network = network
        self.micro_batch = micro_batch
        self.updater = _make_updater(network, learning, group, optimizer, learns_by_rows=learns_by_rows)
        traced_state = [self.updater.moments] if isinstance(self.updater, RuleUpdater) else []
        self.compiler = Compiler(network, *traced_state) if compile else None
        self.context = StepContext(
            network=network,
            inference=inference,
            learning=learning,
            precision=precision,
            updater=self.updater,
            group=group,
            clock=clock or Clock(is_on=False),
            micro_batch=micro_batch,
            track_energy=track_energy,
            learns_by_rows=learns_by_rows,
            pipeline=Pipeline(network) if isinstance(network, StagedNetwork) else None,
        )
        self._step = _choose_step(self.context)

        adapter_for(network).prepare_training()
        has_forward_pass = not inference.starts_from_noise(network.starts_from_noise)
        self._loss_column = network.loss_column if has_forward_pass else None

    @property
    def takes_one_gradient(self) -> bool:
        """Whether a batch takes a single gradient. Only then can `train` go on from what `accumulate` returned."""
        return self._step in (train_batch, train_module_batch)

    @torch.no_grad()
    def train(
        self,
        clamps: Clamps,
        sizes: Sequence[int],
        rate: float,
        signal: Signal = float,
        earlier: Accumulated = _NOTHING_YET,
        earlier_count: int = 0,
    ) -> Outcome:
        """Train on one batch. Every rank must call this.

        Args:
            clamps: This rank's shard of the batch.
            sizes: The size of every rank's shard, less any samples that only pad it.
            rate: The learning rate.
            signal: Returns a number, such as a request to stop, that is summed over the ranks with the gradients. It
                is called as they leave. The default returns 0.
            earlier: What `accumulate` returned for earlier parts of this batch.
            earlier_count: The samples times frames of those parts, over all ranks.
        """
        count = earlier_count + sum(sizes) * frames_in(self.network, clamps)
        # `accumulate` left sums, and only now is the count known that makes them means.
        if earlier.gradients:
            earlier = earlier._replace(gradients=map_present(partial(foreach_div, divisor=count), earlier.gradients))
        # A lone rank's step may be one graph, which cannot call `signal`. It has no sum to catch, so it signals last.
        is_alone = self.context.group.size == 1
        inputs = StepInputs(clamps, sizes, 1 / count, float(rate), earlier, signal=None if is_alone else signal)

        with self._running(clamps):
            if self.compiler and self._fits_one_graph(clamps):
                with self.context.clock.phase("whole_batch"):
                    # Only a lone rank gets here, and it has no use for the sizes.
                    stats, last, metrics = as_graph(self._step)(self.context, inputs._replace(shard_sizes=()))
            else:
                stats, last, metrics = self._step(self.context, inputs)

        if stats.statistics is not None:
            summed_moves = stats.unpack(metrics).statistics
            assert summed_moves is not None
            adapter_for(self.network).advance_statistics(summed_moves)
        if is_alone:
            metrics = append_signal(metrics, signal)
        return Outcome(Accumulated((), stats, last), AsyncMetrics(metrics, stats, count, self._loss_column))

    @torch.no_grad()
    def accumulate(self, clamps: Clamps, earlier: Accumulated = _NOTHING_YET) -> Accumulated:
        """Settle a part of a batch, and add its gradients to `earlier`, for a later `train` to apply.

        It changes no weight, and talks to no other rank. The gradients are sums, as the batch's size is not known yet.
        """
        with self._running(clamps):
            accumulated = settle_and_accumulate(self.context, clamps, 1.0, earlier)
            return accumulated._replace(gradients=list(accumulated.gradients))

    def recording(self) -> "Engine":
        """Return an engine with the same weights and optimizer, which keeps the latents of every step of inference."""
        engine = copy.copy(self)
        engine.compiler = None
        engine.context = dataclasses.replace(self.context, record=True)
        return engine

    def plan(self, clamps: Clamps) -> Plan:
        """Return the plan that settles these clamps in training."""
        return self.context.plan(clamps)

    @contextlib.contextmanager
    def _running(self, clamps: Clamps) -> Iterator[None]:
        """Turn the compiler on, if there is one, and add advice to an error that says that memory ran out."""
        samples = self._samples_at_once(clamps)
        # An empty shard runs eagerly: it is no work, and some operations cannot be traced on it.
        compiler = self.compiler if samples else None
        try:
            with compiling(compiler):
                yield
        except (RuntimeError, MemoryError) as error:
            if not _is_out_of_memory(error):
                raise
            raise OutOfMemory(
                f"Out of memory with {samples} samples settling at once. Lower train.micro_batch, which is "
                f"Trainer's micro_batch: the batch stays the same. {error}"
            ) from error

    def _samples_at_once(self, clamps: Clamps) -> int:
        samples = len(clamps.example)
        return min(samples, self.micro_batch or samples)

    def _fits_one_graph(self, clamps: Clamps) -> bool:
        """Whether the whole step is small and simple enough to compile as one graph, and not piece by piece."""
        learning = self.context.learning
        settles_in_parts = self.network.remembered or self._samples_at_once(clamps) < len(clamps.example)
        if settles_in_parts or not self.updater.can_be_traced or not is_short(learning.steps, 1):
            return False
        return self.plan(clamps).fits_one_graph(INCREMENTAL_COST if learning.incremental else 1)


def _should_learn_by_rows(
    network: Network, inference: InferenceConfig, learning: LearningConfig, group: Communicator
) -> bool:
    """Whether to take the fast path by rows. It saves several ranks their all-reduces, and a lone one its products."""
    would_gain = learning.sync == "sharded" if group.size > 1 else learning.steps > 1
    return would_gain and can_learn_by_rows(network, inference, learning)


def _make_updater(
    network: Network,
    learning: LearningConfig,
    group: Communicator,
    callers_optimizer: torch.optim.Optimizer | None,
    *,
    learns_by_rows: bool,
) -> Updater:
    """Return what sums the gradients and steps the weights."""
    if learning.sync == "fsdp" and group.size > 1 and not isinstance(network, ShardedNetwork):
        raise InputError(
            "learning.sync fsdp is for `pcn-dist train`, which builds the model in shards. In a loop of your own, "
            "use pcn_dist.PredictiveCodingLoss on a model under torch's fully_shard."
        )
    weights = network.learned_weights()
    is_module = adapter_for(network).wraps_model
    wants_stretches = learning.sync == "sharded" and callers_optimizer is None and not learns_by_rows

    sync: Sync
    if isinstance(network, ShardedNetwork):
        sync = Fsdp(network, group)
    elif isinstance(network, StagedNetwork):
        sync = Stages(network, group, learning.wire)
    elif group.size == 1:
        sync = Sync(weights, group, by_autograd=is_module)
    elif wants_stretches and all(weight.is_contiguous() for weight in weights):  # only those have flat views
        sync = Stretches(weights, rules_of(network, weights, learning), group, by_autograd=is_module)
    else:
        sync = AllReduce(weights, group, learning.wire, by_autograd=is_module)

    if callers_optimizer is not None:
        return TorchUpdater(network, learning, sync, callers_optimizer)
    if learning.names_class:
        return NamedClassUpdater(network, learning, sync)
    return TorchUpdater(network, learning, sync) if is_module else RuleUpdater(network, learning, sync)


def _choose_step(context: StepContext) -> Callable[[StepContext, StepInputs], StepResult]:
    if context.learning.incremental:
        return train_while_settling
    if context.learning.steps > 1 or context.learns_by_rows or context.updater.needs_closure:
        return train_at_fixed_latents
    return train_module_batch if adapter_for(context.network).wraps_model else train_batch


def _is_out_of_memory(error: Exception) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)
