"""Settles a micro-batch on this rank's stage. The package's docstring defines the terms.

In training, a schedule carries what crosses the stages' edges. Evaluation and the measures of inference take one
micro-batch at a time, and need no schedule: each stage just waits for its neighbour.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT, LABEL, Clamps, Scalar
from pcn_dist.loss.edges import Edges
from pcn_dist.loss.settle import Settling
from pcn_dist.loss.stage_call import share_beta
from pcn_dist.module.closure import LabelLoss
from pcn_dist.module.fsdp.inference import stand_in_for
from pcn_dist.module.inference import ModuleInference
from pcn_dist.module.labels import Labels
from pcn_dist.module.settled import SettledModule
from pcn_dist.module.stages.network import StagedNetwork
from pcn_dist.module.stages.running import run_stage


class StageEdges(Edges):
    """The edges of this rank's stage, for a micro-batch with these inputs. Here a schedule sends and receives."""

    def __init__(self, network: StagedNetwork, inputs: Tensor) -> None:
        super().__init__(is_first=network.stage == 0, holds_top=not any(network.layout.latents[network.stage + 1 :]))
        self.network = network
        self.model_inputs = inputs

    def around_forward(self) -> contextlib.AbstractContextManager[None]:
        """Return the context of a forward pass. It needs `inputs`, and leaves `outputs`."""
        return contextlib.nullcontext()


class _WaitingEdges(StageEdges):
    """Edges that send and receive for themselves."""

    @contextlib.contextmanager
    def around_forward(self) -> Iterator[None]:
        stage = self.network.stage
        received = self._receive(stage - 1, edge=stage - 1, sends_before=stage)
        self.receive([] if received is None else [received.requires_grad_()])
        yield
        self._send(self.outputs, stage + 1, edge=stage, sends_after=self.network.layout.stages - 1 - stage)

    @contextlib.contextmanager
    def around_backward(self) -> Iterator[None]:
        stage = self.network.stage
        self.output_gradients = [
            self._receive(stage + 1, edge=stage, sends_before=self.network.layout.stages - 1 - stage)
        ]
        yield
        pairs = zip(self.input_gradients, self.inputs, strict=True)
        gradients = [torch.zeros_like(x) if gradient is None else gradient for gradient, x in pairs]
        self._send(gradients, stage - 1, edge=stage - 1, sends_after=stage)

    def _receive(self, source: int, *, edge: int, sends_before: int) -> Tensor | None:
        """Return what another stage sends across an edge, or None if the pass begins on this one."""
        if not sends_before:
            return None
        form = self.network.layout.edges[edge]
        vector = next(self.network.parameters()).new_empty(torch.Size(form.shape_for(self.model_inputs)).numel())
        vector = vector.to(torch.promote_types(vector.dtype, torch.float32))
        self._check(sends_before)
        self.network.groups.pipeline.receive(vector, source)
        return form.unflattened(vector, self.model_inputs)

    def _send(self, tensors: Sequence[Tensor], target: int, *, edge: int, sends_after: int) -> None:
        if sends_after:
            vector = self.network.layout.edges[edge].flattened(tensors[0])
            self._check(1)
            self.network.groups.pipeline.send(vector, target)
            self._check(sends_after - 1)

    def _check(self, sends: int) -> None:
        """Make the check before each of so many sends. A pass has one for each edge, and every rank makes them all."""
        if self.network.check is not None:
            for _ in range(sends):
                self.network.check()


class StageLoss(LabelLoss):
    """Runs this rank's stage alone. Before the last stage, it has no labels, and its output has no samples."""

    network: StagedNetwork
    edges: StageEdges

    def __call__(self) -> Tensor:
        with self.edges.around_forward():
            if self.network.has_output:
                losses = super().__call__()
                self.edges.leave([losses])
                return losses
            self.labels = self.clamped_labels = Labels(self.network, self.output, self.output.new_zeros(0))
            return self.edges.leave([self._handed_on()], self.network.sites(self.samples, has_latents=False).rows)

    def predict(self) -> None:
        with self.edges.around_forward():
            if self.network.has_output:
                self.scores()
            else:
                self.edges.leave([self._handed_on()])

    def _call_model(self) -> Any:
        layout = self.network.layout
        received = None if self.edges.is_first else self.edges.enter()[0]
        own = layout.links_of(self.network.stage)
        return run_stage(self.network.model, layout.links, own, super()._call_model, received)

    def _handed_on(self) -> Tensor:
        with self._autocast():
            handed_on: Tensor = self._call_model()
        shape = self.network.layout.edges[self.network.stage].shape_for(self.edges.model_inputs)
        if handed_on.shape != shape:
            raise InputError(
                f"Stage {self.network.stage} ends on the shape {list(handed_on.shape)}, and not on {list(shape)}, as "
                "it did on the example. Under learning.sync stages, only samples and tokens may vary in number."
            )
        return handed_on.to(self.dtype)


@dataclass(frozen=True, eq=False)
class _Discarded(SettledModule):
    """An empty micro-batch, with a stand-in that goes through the same passes and adds nothing."""

    stand_in: SettledModule | None = None

    def added_to(self, totals: Sequence[Tensor | None], scale: Scalar) -> Sequence[Tensor | None]:
        assert self.stand_in is not None
        self.stand_in.gradients(scale)
        return totals


class StagedInference(ModuleInference):
    """The plan of inference for one stage. Its stats add up, over the stages, to those of the whole model."""

    network: StagedNetwork

    def settle(self, clamps: Clamps) -> SettledModule:
        """Run inference on one micro-batch, in step with the other stages."""
        if not len(clamps.example):
            empty = super().settle(clamps)
            if self.network.check is None:
                return empty
            # All ranks must make the same checks.
            return _Discarded(**vars(empty), stand_in=self.settle(stand_in_for(self.network, clamps)))

        edges = _WaitingEdges(self.network, clamps.fixed[INPUT])
        if LABEL not in clamps.fixed:
            with self._as_for(clamps):
                return self._predict(self._stage_closure(clamps, edges))
        inference = self.settling(clamps, edges)
        try:
            method = next(inference)
            while method.nudge.reach and method.first_squared_norms is None:  # until the first sweep down
                next(inference)
            if method.nudge.reach:
                share_beta([[method]], [method.runner.first_losses], self._sum_over_stages)
            while True:
                next(inference)
        except StopIteration as end:
            settled: SettledModule = end.value
            return settled

    def settling(self, clamps: Clamps, edges: StageEdges) -> Settling[SettledModule]:
        """Return inference on one micro-batch, during whose pauses others may run."""
        closure = self._stage_closure(clamps, edges)
        with contextlib.closing(self._settling(closure)) as inference:
            while True:
                try:
                    with self._as_for(clamps):
                        method = next(inference)
                except StopIteration as end:
                    return self._counted_once(end.value)
                closure.output = closure.output[:0].clone()  # or each waiting micro-batch would hold its logits
                yield method

    def _stage_closure(self, clamps: Clamps, edges: StageEdges) -> StageLoss:
        closure = StageLoss(**self._closure_arguments(clamps))
        closure.edges = edges
        closure.output = torch.zeros(0, *self.network.shapes[LABEL], dtype=closure.dtype, device=closure.device)
        return closure

    def _sum_over_stages(self, tensor: Tensor) -> None:
        if self.network.check:
            self.network.check()
        self.network.groups.pipeline.sum(tensor)

    def _counted_once(self, settled: SettledModule) -> SettledModule:
        """Leave it to the last stage to count the steps and the micro-batch."""
        if self.network.has_output:
            return settled
        stats = settled.stats
        moves = None if stats.statistics is None else F.pad(stats.statistics[:-1], (0, 1))
        return replace(settled, stats=stats._replace(steps_used=stats.steps_used * 0, statistics=moves))
