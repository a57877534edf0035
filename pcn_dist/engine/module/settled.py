"""What inference leaves of a hooked model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pcn_dist.engine.module import labels
from pcn_dist.engine.module.energy import Energy, Pass
from pcn_dist.engine.module.network import HookedNetwork
from pcn_dist.engine.module.passes import Passes
from pcn_dist.engine.optim.grad_reducer import BUCKET
from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import INPUT, LABEL, Nodes, Scalar
from pcn_dist.inference.stats import InferenceStats


@dataclass(frozen=True, eq=False)
class SettledModel:
    passes: Passes
    at: Pass
    own_errors: Nodes  # those that are not zero
    energy: Energy | None  # None with no label, or no samples
    stats: InferenceStats
    multipliers: Nodes = field(default_factory=dict)
    path: list[Tensor] | None = None
    in_buckets: bool = False

    @property
    def network(self) -> HookedNetwork:
        return self.passes.network

    @property
    def samples(self) -> int:
        return self.passes.samples

    def gradients(self, scale: Scalar) -> Iterable[Tensor]:
        if self.energy is None:
            return [torch.zeros_like(weight) for weight in self.network.learned_weights()]
        at = self.at if self.at.learns else self._cut_pass(self.at.deltas, self.at.initial)[1]
        acting = {node: e + self.multipliers[node] if self.multipliers else e for node, e in self.own_errors.items()}
        return self.energy.gradients(at, acting, self._buckets(), scale)

    def recompute(self) -> "SettledModel":
        if self.energy is None:
            return self
        # The gaps to the new predictions are taken before the errors are added, which keeps those that are tiny.
        initial = {node: prediction.detach() for node, prediction in self.at.predictions.items()}
        passes, at = self._cut_pass(
            *((self.own_errors, initial) if self.at.initial is None else (self.at.deltas, self.at.initial))
        )
        return replace(self, passes=passes, at=at, own_errors=at.errors())

    def energies(self) -> Tensor:
        return self._terms().sum(1)

    def objective(self) -> Tensor:
        return (self._terms().sum(0) / (1 if self.energy is None else self.energy.beta)).sum()

    def detach(self) -> "SettledModel":
        at = Pass(self.at.deltas, self.at.initial, True, False)
        at.predictions = {node: prediction.detach() for node, prediction in self.at.predictions.items()}
        at.output = self.at.output.detach()
        return replace(self, passes=self.passes.anew(), at=at)

    def value(self, node: str) -> Tensor:
        if node == LABEL:
            return self.predicted(node) if self.energy is None else self.energy.labels.dense(self.at.output.detach())
        return self.passes.clamps.example if node == INPUT else self.predicted(node) + self.own_errors.get(node, 0)

    def predicted(self, node: str) -> Tensor:
        if node == LABEL:
            return labels.predicted(self.network, self.at.output.detach())
        if node not in self.at.predictions:
            raise InputError(f"Nothing in this pass predicts {node}.")
        return self.at.predictions[node].detach().to(self.passes.like.dtype)

    def latents(self) -> Mapping[str, Tensor]:
        return {node: self.value(node) for node in self.at.predictions}

    def errors(self) -> Mapping[str, Tensor]:
        zeros = {node: torch.zeros_like(self.predicted(node)) for node in self.at.predictions}
        return {**zeros, **self.own_errors, LABEL: self.value(LABEL) - self.predicted(LABEL)}

    def latents_by_step(self) -> list[Tensor] | None:
        return self.path

    def _cut_pass(self, deltas: Nodes, initial: Nodes | None) -> tuple[Passes, Pass]:
        passes = self.passes.anew()
        with passes.hooks():
            return passes, Pass(deltas, initial, True, True).run(passes, with_latents=bool(self.at.predictions))

    def _terms(self) -> Tensor:
        if self.energy is None:
            return self.passes.like.new_zeros(len(self.network.energy_names), 0)
        losses = self.energy.labels.losses(self.at.output.detach())
        return self.energy.terms(self.own_errors, losses, self.passes.modules, self.network.energy_names)

    def _buckets(self) -> list[list[Tensor]]:
        """They end where a prediction does, so that no part of a backward pass is made twice."""
        weights = self.network.learned_weights()
        if not self.in_buckets:
            return [list(weights)]
        owners = {weight: name for name, own in self.network.weights_by_prediction().items() for weight in own}
        buckets: list[list[Tensor]] = [[]]
        size = 0
        for before, weight in zip([weights[0], *weights], weights, strict=False):
            if size >= BUCKET and owners.get(weight) != owners.get(before):
                buckets, size = [*buckets, []], 0
            buckets[-1].append(weight)
            size += weight.numel()
        return buckets
