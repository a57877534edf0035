"""Steps the weights by `torch.optim` optimizers, from `.grad`: a module's, and any under a caller's optimizer."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.updates.sync import MetricsGetter, Moments, Sync
from pcn_dist.engine.updates.updater import Updater
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network
from pcn_dist.numerics.rows import with_strides_of, writable
from pcn_dist.optim.building import build_optimizers, needs_closure
from pcn_dist.torch_private import foreach_mul_


class TorchUpdater(Updater):
    """A step is `zero_grad`, whatever fills `.grad`, and then `sum`, `clip` and `step`.

    Args:
        callers_optimizer: Takes the place of those that `config` describes. It keeps its own rate.
    """

    def __init__(
        self,
        network: Network,
        config: LearningConfig,
        sync: Sync,
        callers_optimizer: torch.optim.Optimizer | None = None,
    ) -> None:
        super().__init__(network, config, sync)
        self._is_callers = callers_optimizer is not None
        if callers_optimizer is None:
            self.optimizers = build_optimizers(config, sync.parts, self._part_rules, self._vector_parts)
        else:
            self.optimizers = [callers_optimizer]
        self.needs_closure = any(map(needs_closure, self.optimizers))
        # The frozen weights too, or one that has just been frozen would go on following its last gradient.
        self._all_stepped = list(dict.fromkeys([*network.parameters(), *sync.parts]))

    def zero_grad(self, to: Iterable[Tensor | None] = ()) -> None:
        """Clear every `.grad`, and then let the learned weights start from the gradients `to`, if there are any."""
        for weight in self._all_stepped:
            weight.grad = None
        for weight, gradient in zip(self.weights, to, strict=False):
            weight.grad = gradient

    def sum(self, get_metrics: MetricsGetter | None, gradients: Iterable[Tensor | None] | None = None) -> Tensor | None:
        """Leave in `.grad` the sum over the ranks of `.grad`, or else of `gradients`. Returns that of the metrics."""
        sums = self.sync.sum([weight.grad for weight in self.weights] if gradients is None else gradients, get_metrics)
        summed = sums.gradients
        if self.sync.group.size == 1:
            summed = writable(summed)
        elif self._is_callers:  # they may keep a `.grad`, and the next batch writes over the sums
            summed = [None if gradient is None else gradient.clone() for gradient in summed]
        self.zero_grad()
        for part, gradient in zip(self.sync.parts, summed, strict=True):
            part.grad = None if gradient is None else with_strides_of(part, gradient)
        return sums.metrics

    def clip(self, factor: Tensor | None = None) -> None:
        """Multiply each `.grad` by any `factor`, and clip them together to the norm `learning.clip`."""
        gradients = [self.sync.local(part.grad) for part in self.sync.parts if part.grad is not None]
        multiplier = self._clipping(gradients, factor)
        if multiplier is not None:
            foreach_mul_(gradients, multiplier)

    def step(self, rate: Scalar, closure: Callable[[], float] | None = None) -> None:
        """Step the optimizers. One that `needs_closure` gets a function that fills `.grad` and returns the energy."""
        for optimizer in self.optimizers:
            if not self._is_callers:
                for group in optimizer.param_groups:
                    group["lr"] = rate
            if closure is None:
                optimizer.step()
            else:
                optimizer.step(closure)
        self.sync.after_step()
        if not self._is_callers:  # a caller may want to look at them
            self.zero_grad()

    def update(
        self,
        gradients: Iterable[Tensor | None],
        rate: Scalar,
        get_metrics: MetricsGetter | None = None,
        factor: Tensor | None = None,
    ) -> Tensor | None:
        metrics = self.sum(get_metrics, gradients)
        self.clip(factor)
        self.step(rate)
        return metrics

    def moments_by_weight(self) -> dict[Tensor, Moments]:
        return {} if self._is_callers else super().moments_by_weight()

    def load_by_weight(self, by_weight: Mapping[Any, Moments]) -> None:
        if not self._is_callers:
            super().load_by_weight(by_weight)

    def _moments_of_parts(self) -> Sequence[Moments]:
        states = {part: state for optimizer in self.optimizers for part, state in optimizer.state.items()}
        return [states.get(part, {}) for part in self.sync.parts]
