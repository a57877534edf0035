"""The optimizer of a sharded model: each rank steps its own shards, and holds only their moments."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.updates.all_reduce import Reduced
from pcn_dist.engine.updates.updater import Optimizer
from pcn_dist.errors import RunError
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.module.fsdp.network import ShardedNetwork
from pcn_dist.optim.rules import OptimizerState, optimize


class FsdpOptimizer(Optimizer):
    """Steps this rank's shards. Its `state` holds sharded tensors, and `load` takes those or whole ones."""

    def __init__(self, network: ShardedNetwork, config: LearningConfig, group: Communicator) -> None:
        self._sharding = network.sharding
        super().__init__(network, config, group)

    def collect(self, metrics: Tensor) -> Reduced:
        """Return the shards of the gradients, which the backward passes have summed, and the sum of `metrics`.

        It waits for the device only if this rank left some weight unused, to learn whether another rank used it.
        """
        unused = [index for index, weight in enumerate(self.weights) if weight not in self._sharding.used]
        is_used = metrics.new_ones(len(self.weights))
        if unused:
            is_used[unused] = 0
        users, metrics = self.group.sum(torch.cat([is_used, metrics])).split([len(is_used), len(metrics)])
        user_counts = users.tolist() if unused else []
        idle = frozenset(index for index in unused if not user_counts[index])

        pairs = zip(self._shards(), self._sharding.take_gradients(self.weights), strict=True)
        gradients = [torch.zeros_like(shard) if gradient is None else gradient for shard, gradient in pairs]
        return Reduced(gradients, metrics, idle)

    def step(
        self,
        gradients: Sequence[Tensor],
        rate: Scalar,
        factor: Tensor | None = None,
        idle: frozenset[int] = frozenset(),
    ) -> None:
        self._sharding.free_gathered()
        scaled = self._scale_and_clip(gradients, factor, in_place=True)
        optimize(self.config, self._shards(), scaled, self.moments, rate, idle)

    def weight_norm(self) -> Tensor:
        """Return the weights' norm, or raise if the ranks have not all run the same units.

        The check is here because the training loop asks for the norm before it evaluates or saves the weights.
        """
        self._check_ranks_kept_in_step()
        return self._norm(self._shards())

    def _check_ranks_kept_in_step(self) -> None:
        """Raise if the ranks ran different units. Their shards were then mixed up, which no checkpoint may keep."""
        checksum = torch.tensor([self._sharding.order_checksum], device=self.moments.steps.device)
        if len(self.group.gather_equal(checksum).unique()) > 1:
            raise RunError(
                "The ranks ran different parts of the model, which learning.sync fsdp cannot follow. Make the model "
                "call the same blocks for any input, or use learning.sync allreduce."
            )

    def _shards(self) -> list[Tensor]:
        return [self._sharding.shard_of(weight) for weight in self.weights]

    def _norm(self, gradients: Sequence[Tensor]) -> Tensor:
        squared_norm = super()._norm(gradients).square()
        return (self.group.sum(squared_norm) / self._sharding.replicas).sqrt()

    def _new_moments(self) -> OptimizerState:
        shards = self._shards()
        return OptimizerState(self.rules, shards, shards[0].device)

    def _whole_moments(self) -> tuple[list[list[Tensor]], Tensor]:
        return [self._sharded_moments(index) for index in range(len(self.weights))], self.moments.steps

    def _load_moment(self, index: int, number: int, values: Tensor) -> None:
        self._sharding.fill(self._sharded_moments(index)[number], values)

    def _sharded_moments(self, index: int) -> list[Tensor]:
        return [self._sharding.sharded_like(self.weights[index], moment) for moment in self.moments.of(index)]
