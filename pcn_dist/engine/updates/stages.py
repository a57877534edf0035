"""`learning.sync: stages`: each rank steps its own stage's weights. `pcn_dist.module.stages` defines the terms."""

import contextlib
from collections.abc import Iterable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.updates.all_reduce import AllReduce
from pcn_dist.engine.updates.sync import MetricsGetter, Sums, Sync, T
from pcn_dist.module.stages.network import StagedNetwork
from pcn_dist.numerics.rows import writable


class Stages(Sync):
    """Sums a stage's gradients over its replicas, and a tied weight's over its stages too."""

    def __init__(self, network: StagedNetwork, group: Communicator, wire: str) -> None:
        super().__init__(network.learned_weights(), group, by_autograd=True)
        self.all_weights = network.learned_anywhere
        self._network = network
        replicas = network.groups.replicas
        self._over_replicas = AllReduce(self.weights, replicas, wire, by_autograd=True) if replicas.size > 1 else None

    def during_backward(self, *, is_last: bool) -> contextlib.AbstractContextManager[None]:
        if self._over_replicas is None:
            return contextlib.nullcontext()
        return self._over_replicas.during_backward(is_last=is_last)

    def sum(self, gradients: Iterable[Tensor | None], get_metrics: MetricsGetter | None) -> Sums:
        sums = (
            writable(gradients) if self._over_replicas is None else self._over_replicas.sum(gradients, None).gradients
        )
        for index, weight in enumerate(self.weights):
            holders = self._network.holders[weight]
            if len(holders) > 1:
                gradient = sums[index]
                total = torch.zeros_like(weight) if gradient is None else gradient.contiguous()
                sums[index] = self._network.groups.ties[holders].sum(total)
        return Sums(sums, self.group.sum(get_metrics()) if get_metrics else None)

    def norm(self, gradients: Sequence[Tensor]) -> Tensor:
        counted = {weight.grad for weight in self.weights if self._network.counts(weight)}
        return self._norm_over_ranks([gradient for gradient in gradients if gradient in counted])

    def weight_norm(self, parameters: Iterable[Tensor]) -> Tensor:
        return self._norm_over_ranks([weight.detach() for weight in self.weights])

    def from_stages(self, value: T) -> list[T]:
        pipeline = self._network.groups.pipeline
        values = [value] * pipeline.size
        with pipeline.reporting_lost_ranks():
            dist.all_gather_object(values, value, group=pipeline.group)
        return values

    def _norm_over_ranks(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.group.sum(super().norm(tensors).square()).sqrt()
