"""Trains this rank's stage on a batch's micro-batches, under torch's 1F1B schedule.

The package's docstring defines the terms. A stage holds the errors of every micro-batch that is settling, so a large
batch settles in *groups*, one after another. In each run of a group, a stage waits for the pipeline to fill and to
drain. That share of its time is the *bubble*.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pcn_dist.inference.nodes import INPUT, Clamps
from pcn_dist.loss.stage_call import StageCall, share_beta, with_own_errors
from pcn_dist.module.settled import SettledModule
from pcn_dist.module.stages.inference import StagedInference, StageEdges
from pcn_dist.module.stages.network import StagedNetwork

_GROUP_PER_STAGE = 8  # the most micro-batches of a group, for each stage. The bubble is then under a ninth.


def group_sizes(micro_batches: int, stages: int) -> list[int]:
    """Return how many micro-batches each group has."""
    groups = math.ceil(micro_batches / (_GROUP_PER_STAGE * stages))
    bounds = [micro_batches * group // groups for group in range(groups + 1)]
    return [stop - start for start, stop in pairwise(bounds)]


def bubble(micro_batches: int, stages: int) -> float:
    """Return the share of the time that equal stages spend waiting, in a batch of so many micro-batches."""
    idle_turns = (stages - 1) * len(group_sizes(micro_batches, stages))
    return idle_turns / (micro_batches + idle_turns)


class Pipeline:
    """Runs the schedules. Each has buffers of a fixed size, so one is kept for each size of group and of edge."""

    def __init__(self, network: StagedNetwork) -> None:
        self._network = network
        self._device = next(network.parameters()).device
        self._schedules: dict[tuple[int, ...], tuple[Any, _Turns]] = {}

    def train(
        self, plan: StagedInference, parts: Sequence[Clamps], learn: Callable[[int, SettledModule], None]
    ) -> None:
        """Settle each micro-batch, and call `learn` with its number and its result for the last backward pass."""
        if not len(parts[0].example):  # this replica has no samples
            learn(0, plan.settle(parts[0]))
            return
        first = 0
        for size in group_sizes(len(parts), self._network.layout.stages):
            calls = []
            for number in range(first, first + size):
                edges = StageEdges(self._network, parts[number].fixed[INPUT])
                calls.append(StageCall(plan.settling(parts[number], edges), edges, partial(learn, number)))
            self._settle_group(calls, parts[0].fixed[INPUT], runs=max(plan.config.steps, 1))
            first += size

    def _settle_group(self, calls: list[StageCall[SettledModule]], largest: Tensor, runs: int) -> None:
        schedule, turns = self._schedule_for(len(calls), largest)
        nothing = torch.zeros(len(calls), device=self._device)  # each stage has the inputs and labels already
        inputs = [nothing] if self._network.stage == 0 else []
        try:
            for run in range(runs):
                turns.waiting = list(calls)
                with torch.enable_grad(), with_own_errors():
                    schedule.step(*inputs, target=nothing if self._network.has_output else None)
                if run == 0 and runs > 1 and calls[0].method.nudge.reach:
                    losses = [call.method.runner.first_losses for call in calls]
                    share_beta([[call.method] for call in calls], losses, self._network.groups.pipeline.sum)
        finally:
            for call in calls:
                call.close()

    def _schedule_for(self, micro_batches: int, largest: Tensor) -> tuple[Any, "_Turns"]:
        """Return a schedule for so many micro-batches, whose edges have room for these inputs."""
        from torch.distributed import pipelining  # slow to import

        network = self._network
        stages = network.layout.stages
        if any(edge.has_tokens for edge in network.layout.edges):
            # Conversations differ in length. Powers of two keep the schedules few.
            tokens = min(2 ** math.ceil(math.log2(largest.shape[1])), max(network.shapes[INPUT][0], largest.shape[1]))
            largest = torch.empty(len(largest), tokens, device="meta")
        lengths = [1, *(math.prod(edge.shape_for(largest)) for edge in network.layout.edges), 1]
        key = (micro_batches, *lengths)
        if key not in self._schedules:
            dtype = torch.promote_types(next(network.parameters()).dtype, torch.float32)
            empty = partial(torch.empty, dtype=dtype, device="meta")
            turns = _Turns(network, self._device, lengths[network.stage + 1])
            stage = pipelining.PipelineStage(
                turns,
                network.stage,
                stages,
                self._device,
                input_args=empty(lengths[network.stage], requires_grad=network.stage > 0),
                output_args=empty(lengths[network.stage + 1], requires_grad=True),
                group=network.groups.pipeline.group,
            )
            kind = pipelining.Schedule1F1B if micro_batches >= stages else pipelining.ScheduleGPipe
            self._schedules[key] = (kind(stage, micro_batches, lambda losses, _: losses.sum()), turns)
        return self._schedules[key]


class _Turns(nn.Module):
    """The module that a schedule calls. It gives each micro-batch its turn, and pads what it hands on to one length."""

    def __init__(self, network: StagedNetwork, device: torch.device, length: int) -> None:
        super().__init__()
        self.waiting: list[StageCall[SettledModule]] = []
        self._edge_before = network.layout.edges[network.stage - 1] if network.stage else None
        self._edge_after = None if network.has_output else network.layout.edges[network.stage]
        self._device = device
        self._length = length

    def forward(self, received: Tensor) -> Tensor:
        call = self.waiting.pop(0)
        assert isinstance(call.edges, StageEdges)
        inputs = [] if self._edge_before is None else [self._edge_before.unflattened(received, call.edges.model_inputs)]
        (output,) = call(inputs, self._device)
        if self._edge_after is None:
            return output.sum(0, keepdim=True)
        vector = self._edge_after.flattened(output)
        return vector if len(vector) == self._length else F.pad(vector, (0, self._length - len(vector)))
