"""`learning.sync: fsdp`: FSDP2 sums the gradients in each backward pass, and each rank steps its own shards.

The weights are `DTensor`s, so an optimizer's moments are too, and a checkpoint takes those as they are.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.updates.sync import MetricsGetter, Sums, Sync
from pcn_dist.errors import RunError
from pcn_dist.module.fsdp.network import ShardedNetwork


class Fsdp(Sync):
    """Leaves the sum of the gradients to FSDP2, and sums only the metrics."""

    needs_equal_passes = True

    def __init__(self, network: ShardedNetwork, group: Communicator) -> None:
        super().__init__(network.learned_weights(), group, by_autograd=True)
        self._sharding = network.sharding

    @contextlib.contextmanager
    def during_backward(self, *, is_last: bool) -> Iterator[None]:
        self._sharding.has_more_passes = not is_last
        try:
            yield
        finally:
            self._sharding.has_more_passes = False

    def sum(self, gradients: Iterable[Tensor | None], get_metrics: MetricsGetter | None) -> Sums:
        used = self._sharding.take_used()
        is_used = [weight in used for weight in self.weights]
        flagged = self._with_flags(is_used, get_metrics)
        assert flagged is not None
        return self._without_idle(list(gradients), is_used, self.group.sum(flagged))

    def local(self, tensor: Tensor) -> Tensor:
        return self._sharding.shard_of(tensor)

    def norm(self, gradients: Sequence[Tensor]) -> Tensor:
        squared_norm = super().norm(gradients).square()
        return (self.group.sum(squared_norm) / self._sharding.replicas).sqrt()

    def weight_norm(self, parameters: Iterable[Tensor]) -> Tensor:
        """Return the learned weights' norm, or raise if the ranks have not all run the same units.

        Their shards were then mixed up, which no checkpoint may keep. The check is here because the training loop asks
        for the norm before it evaluates or saves the weights.
        """
        checksum = torch.tensor([self._sharding.order_checksum], device=self.weights[0].device)
        if len(self.group.gather_equal(checksum).unique()) > 1:
            raise RunError(
                "The ranks ran different parts of the model, which learning.sync fsdp cannot follow. Make the model "
                "call the same blocks for any input, or use learning.sync allreduce."
            )
        return self.norm([self.local(weight) for weight in self.weights])

    def after_step(self) -> None:
        self._sharding.free_gathered()

    def fill(self, position: int, moment: Tensor, whole: Tensor) -> None:
        self._sharding.fill(moment, whole)
