"""How a batch's gradients become the same new weights on every rank."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from pcn_dist.model.conv import Conv
from pcn_dist.model.dense import Dense
from pcn_dist.model.network import Network
from pcn_dist.parallel.group import Group
from pcn_dist.rules.config import LearningConfig
from pcn_dist.rules.gradient_sum import GradientSum
from pcn_dist.rules.optimizers import MOMENTS, Moments, optimize, rules_for
from pcn_dist.rules.running import Runner
from pcn_dist.rules.state import Scalar

# The energy and its gradients at the same latents, for the weights as they are by then.
Remeasure = Callable[[], tuple[Tensor, Iterable[Tensor]]]


class GradientNotFinite(ArithmeticError):
    """Raised before an optimizer that is not ours has taken it into its state."""


class Update:
    """Sums the gradients over the ranks, and then every rank takes the optimizer's whole step."""

    def __init__(self, network: Network, config: LearningConfig, group: Group, run: Runner) -> None:
        self.network, self.config, self.group, self.run = network, config, group, run
        self.weights = network.learned_weights()
        self.rules = rules_for(network, self.weights, config)
        self.summing = GradientSum(self.weights, group, config.wire)
        self.moments = self._new_moments()

    @property
    def is_one_graph(self) -> bool:
        """Whether `apply` can be traced as part of a larger graph."""
        return self.group.size == 1

    def apply(self, moments: Moments, gradients: Iterable[Tensor], rate: Scalar, remeasure: Remeasure) -> None:
        self.run(_step_all, self, self.summing(gradients), moments, rate)

    def state(self) -> dict[str, Tensor]:
        """The moments, as `optimizer/N/WEIGHT/NAME`: how torch's optimizers number them. Every rank must call this."""
        state: dict[str, Tensor] = {}
        for key, rule, moments in zip(self._keys(), self.rules, self._whole_moments(), strict=True):
            state |= {f"{key}/{name}": moment for name, moment in zip(MOMENTS[rule], moments, strict=True)}
            state |= {f"{key}/step": self.moments.steps} if rule == "adam" else {}
        return state

    def state_keys(self) -> set[str]:
        names = {rule: (*MOMENTS[rule], *["step"] * (rule == "adam")) for rule in self.rules}
        return {f"{key}/{name}" for key, rule in zip(self._keys(), self.rules, strict=True) for name in names[rule]}

    def load(self, state: Mapping[str, Tensor]) -> None:
        """What `state` lacks starts from zero."""
        steps = [value for key, value in state.items() if key.endswith("/step")]
        self.moments.steps.copy_(steps[0] if steps else torch.zeros(()))
        self._load_moments(
            [
                [state.get(f"{key}/{name}", torch.zeros_like(weight)) for name in MOMENTS[rule]]
                for key, rule, weight in zip(self._keys(), self.rules, self.weights, strict=True)
            ]
        )

    def _new_moments(self) -> Moments:
        return Moments.zeros(self.rules, self.weights, self.weights[0].device)

    def _whole_moments(self) -> Sequence[Sequence[Tensor]]:
        return self.moments.by_weight

    def _load_moments(self, by_weight: Sequence[Sequence[Tensor]]) -> None:
        for own, given in zip(self.moments.by_weight, by_weight, strict=True):
            for moment, value in zip(own, given, strict=True):
                moment.copy_(value)

    def _keys(self) -> list[str]:
        """Muon is optimizer 0 if it has any weights. A frozen dense or convolutional weight keeps its number."""
        learned = set(self.weights)
        listed = [
            weight
            for p in self.network.predictions.values()
            for weight in p.learned_parameters()
            if weight in learned or isinstance(p, Dense | Conv)
        ]
        rules, keys = rules_for(self.network, listed, self.config), dict[Tensor, str]()
        for number, rule in enumerate(sorted(set(rules), key=lambda rule: rule != "muon")):
            for position, weight in enumerate(w for w, own in zip(listed, rules, strict=True) if own == rule):
                keys.setdefault(weight, f"optimizer/{number}/{position}")
        return [keys[weight] for weight in self.weights]


def _step_all(update: Update, gradients: Sequence[Tensor], moments: Moments, rate: Scalar) -> None:
    optimize(update.config, update.rules, update.network.learned_weights(), gradients, moments, rate)


class TorchUpdate(Update):
    """The user's own optimizer, which finds the gradients in `.grad`."""

    def __init__(
        self, network: Network, config: LearningConfig, group: Group, run: Runner, optimizer: Optimizer
    ) -> None:
        super().__init__(network, config, group, run)
        self.optimizer = optimizer
        closure = inspect.signature(type(optimizer).step).parameters.get("closure")
        self._needs_closure = closure is not None and closure.default is inspect.Parameter.empty

    @property
    def is_one_graph(self) -> bool:
        return False

    def apply(self, moments: Moments, gradients: Iterable[Tensor], rate: Scalar, remeasure: Remeasure) -> None:
        if not self._needs_closure:
            self._attach(gradients)
            self.optimizer.step()
            return

        @torch.no_grad()
        def closure() -> float:  # as L-BFGS wants
            energy, gradients = remeasure()
            self._attach(gradients)
            return self.group.sum(energy).item()

        self.optimizer.step(closure)

    def _attach(self, gradients: Iterable[Tensor]) -> None:
        for weight in self.network.parameters():  # or a weight that was frozen later would follow its last gradient
            weight.grad = None
        summed = self.summing(gradients)
        if not torch.stack([gradient.sum() for gradient in summed]).sum().isfinite():
            raise GradientNotFinite
        for weight, gradient in zip(self.weights, summed, strict=True):
            weight.grad = torch.empty_like(weight).copy_(gradient)
