"""Steps an explicit network's weights by the functions of `optim/rules.py`, which the compiler can trace."""

from collections.abc import Iterable, Sequence
from typing import cast

from torch import Tensor

from pcn_dist.compiler.graphs import as_graph
from pcn_dist.engine.updates.sync import MetricsGetter, Moments, Sync
from pcn_dist.engine.updates.updater import Updater
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network
from pcn_dist.optim.rules import OptimizerState, optimize
from pcn_dist.torch_private import foreach_mul


class RuleUpdater(Updater):
    """Takes the gradients as a list, and keeps the moments where the compiler finds them."""

    def __init__(self, network: Network, config: LearningConfig, sync: Sync) -> None:
        super().__init__(network, config, sync)
        self.can_be_traced = sync.group.size == 1
        self.moments = OptimizerState(self._part_rules, sync.parts, self.weights[0].device, self._vector_parts)

    def update(
        self, gradients: Iterable[Tensor | None], rate: Scalar, get_metrics: MetricsGetter | None = None
    ) -> Tensor | None:
        sums = self.sync.sum(gradients, get_metrics)
        summed = cast(list[Tensor], sums.gradients)  # an explicit network uses all its weights
        if self.sync.parts is self.weights:
            self._step_whole_weights(summed, rate)
        else:  # the norm of parts is a collective, and so stays outside the graph
            as_graph(optimize)(self.config, self.sync.parts, self._clipped(summed), self.moments, rate)
            self.sync.after_step()
        return sums.metrics

    @as_graph
    def _step_whole_weights(self, gradients: Sequence[Tensor], rate: Scalar) -> None:
        # Not `self.weights`: while it traces, the compiler puts other tensors into the network.
        optimize(self.config, self.network.learned_weights(), self._clipped(gradients), self.moments, rate)

    def _clipped(self, gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        factor = self._clipping(gradients)
        return gradients if factor is None else foreach_mul(gradients, factor)

    def _moments_of_parts(self) -> Sequence[Moments]:
        return [self.moments.by_name(position) for position in range(len(self.sync.parts))]
