"""A caller's own torch optimizer, which finds the gradients in `.grad`."""

import inspect
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.optim.optimizer import Optimizer
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network


class TorchOptimizerAdapter(Optimizer):
    def __init__(
        self, network: Network, config: LearningConfig, group: Communicator, given: torch.optim.Optimizer
    ) -> None:
        super().__init__(network, LearningConfig(wire=config.wire, clip=config.clip), group)
        self.given = given
        closure = inspect.signature(type(given).step).parameters.get("closure")
        self.needs_closure = closure is not None and closure.default is inspect.Parameter.empty

    @property
    def can_be_traced(self) -> bool:
        return False

    def step(self, gradients: Sequence[Tensor], rate: Scalar, factor: Tensor | None = None) -> None:
        self._attach(gradients, factor)
        self.given.step()

    def minimise(self, measure: Callable[[], tuple[Tensor, Sequence[Tensor]]], factor: Tensor | None) -> None:
        """A step of an optimizer such as L-BFGS. `measure` gives the energy and its gradients, over all ranks."""

        @torch.no_grad()
        def closure() -> float:
            energy, gradients = measure()
            self._attach(gradients, factor)
            return (energy if factor is None else energy * factor).item()

        self.given.step(closure)

    def _attach(self, gradients: Sequence[Tensor], factor: Tensor | None) -> None:
        for weight in self.network.parameters():  # or a weight that was frozen later would follow its last gradient
            weight.grad = None
        rescaled = self.rescaled(gradients, factor)
        for weight, gradient in zip(self.weights, rescaled, strict=True):
            is_its_own = rescaled is not gradients and gradient.stride() == weight.stride()
            weight.grad = gradient if is_its_own else torch.empty_like(weight).copy_(gradient)
