"""Lets a caller's own `torch.optim` optimizer take the step."""

import inspect
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.updates.all_reduce import Reduced
from pcn_dist.engine.updates.updater import Optimizer
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network


class TorchOptimizerAdapter(Optimizer):
    """Sums and clips the gradients as `Optimizer` does, and leaves them in `.grad` for a torch optimizer."""

    def __init__(
        self, network: Network, config: LearningConfig, group: Communicator, torch_optimizer: torch.optim.Optimizer
    ) -> None:
        # The other keys keep their defaults, which are plain SGD's, so that no moments are allocated here.
        super().__init__(network, LearningConfig(wire=config.wire, clip=config.clip), group)
        self.torch_optimizer = torch_optimizer
        closure = inspect.signature(type(torch_optimizer).step).parameters.get("closure")
        self.needs_closure = closure is not None and closure.default is inspect.Parameter.empty

    @property
    def can_be_traced(self) -> bool:
        return False

    def step(
        self,
        gradients: Sequence[Tensor],
        rate: Scalar,
        factor: Tensor | None = None,
        idle: frozenset[int] = frozenset(),
    ) -> None:
        """Step the torch optimizer. It has its own rate, so `rate` is not used."""
        self._set_grads(gradients, factor, idle)
        self.torch_optimizer.step()

    def step_with_closure(
        self, energy_and_gradients: Callable[[], tuple[Tensor, Reduced]], factor: Tensor | None
    ) -> None:
        """Step an optimizer such as L-BFGS, which evaluates the energy as often as it needs.

        Args:
            energy_and_gradients: Returns both at the current weights, summed over all ranks.
            factor: Multiplies both.
        """

        @torch.no_grad()
        def closure() -> float:
            energy, reduced = energy_and_gradients()
            self._set_grads(reduced.gradients, factor, reduced.idle)
            if factor is not None:
                energy = energy * factor
            return energy.item()

        self.torch_optimizer.step(closure)

    def _set_grads(self, gradients: Sequence[Tensor], factor: Tensor | None, idle: frozenset[int]) -> None:
        # Clear them all, or a weight that has since been frozen would go on following its last gradient.
        for weight in self.network.parameters():
            weight.grad = None
        scaled = self._scale_and_clip(gradients, factor)
        # Unscaled gradients may be views of a buffer that the next batch writes over.
        are_new_tensors = scaled is not gradients
        for index, (weight, gradient) in enumerate(zip(self.weights, scaled, strict=True)):
            if index in idle:
                continue
            if are_new_tensors and gradient.stride() == weight.stride():
                weight.grad = gradient
            else:
                weight.grad = torch.empty_like(weight).copy_(gradient)
