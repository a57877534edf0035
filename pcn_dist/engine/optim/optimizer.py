"""How a batch's gradients become the same new weights on every rank."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.optim.grad_reducer import GradReducer, MetricsGetter
from pcn_dist.engine.optim.steps import MOMENTS, OptimizerState, optimize, rules_for
from pcn_dist.inference.config import LearningConfig
from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.network import Network


class Optimizer:
    """Sums the gradients over the ranks, and then every rank takes the whole step."""

    needs_closure = False

    def __init__(self, network: Network, config: LearningConfig, group: Communicator) -> None:
        self.network, self.config, self.group = network, config, group
        self.weights = network.learned_weights()
        self.rules = rules_for(network, self.weights, config)
        self.summing = GradReducer(self.weights, group, config.wire)
        self.moments = self._new_moments()
        self.keys = self._keys()

    @property
    def can_be_traced(self) -> bool:
        """Whether `sum` and `step` can be part of a larger graph."""
        return self.group.size == 1

    def sum(
        self, gradients: Iterable[Tensor], metrics: MetricsGetter | None = None
    ) -> tuple[list[Tensor], Tensor | None]:
        """The sums over the ranks, of the gradients and of a vector of figures."""
        return self.summing(gradients, metrics)

    @as_graph
    def step(self, gradients: Sequence[Tensor], rate: Scalar, factor: Tensor | None = None) -> None:
        """On what `sum` returned, times `factor`."""
        optimize(self.config, self.network.learned_weights(), self.rescaled(gradients, factor), self.moments, rate)

    def rescaled(self, gradients: Sequence[Tensor], factor: Tensor | None) -> Sequence[Tensor]:
        if self.config.clip is not None:
            most = self.config.clip / (self._norm(gradients) + 1e-6 / (1 if factor is None else factor))
            factor = most.clamp(max=1) if factor is None else torch.minimum(most, factor)
        return gradients if factor is None or not gradients else torch._foreach_mul(list(gradients), factor)

    def state(self) -> dict[str, Tensor]:
        """The moments, as `optimizer/N/WEIGHT/NAME`: how torch's optimizers number them. Every rank must call this."""
        state: dict[str, Tensor] = {}
        for key, rule, moments, steps in zip(self.keys, self.rules, *self._whole_moments(), strict=True):
            state |= {f"{key}/{name}": moment for name, moment in zip(MOMENTS[rule], moments, strict=True)}
            state |= {f"{key}/step": steps.clone()} if rule == "adam" else {}
        return state

    def state_keys(self) -> set[str]:
        names = {rule: (*MOMENTS[rule], *["step"] * (rule == "adam")) for rule in self.rules}
        return {f"{key}/{name}" for key, rule in zip(self.keys, self.rules, strict=True) for name in names[rule]}

    def load(self, state: Mapping[str, Tensor]) -> None:
        """What `state` lacks starts from zero."""
        wholes = [
            [state.get(f"{key}/{name}", torch.zeros_like(weight)) for name in MOMENTS[rule]]
            for key, rule, weight in zip(self.keys, self.rules, self.weights, strict=True)
        ]
        self._load_moments(wholes, torch.tensor([float(state.get(f"{key}/step", 0)) for key in self.keys]))

    def moments_by_weight(self) -> dict[Tensor, dict[str, Tensor]]:
        """For another optimizer's `load_by_weight`. Every rank must call this."""
        weights, found = dict(zip(self.keys, self.weights, strict=True)), dict[Tensor, dict[str, Tensor]]()
        for key, value in self.state().items():
            found.setdefault(weights[key.rpartition("/")[0]], {})[key.rpartition("/")[2]] = value
        return found

    def load_by_weight(self, known: Mapping[Any, Mapping[str, Tensor]]) -> None:
        state: dict[str, Tensor] = {}
        for key, weight in zip(self.keys, self.weights, strict=True):
            if all(name == "step" or value.shape == weight.shape for name, value in known[weight].items()):
                state |= {f"{key}/{name}": value for name, value in known[weight].items()}
        self.load(state)

    def _norm(self, gradients: Sequence[Tensor]) -> Tensor:
        return torch.linalg.vector_norm(torch.stack(torch._foreach_norm(list(gradients))))

    def _new_moments(self) -> OptimizerState:
        return OptimizerState(self.rules, self.weights, self.weights[0].device)

    def _whole_moments(self) -> tuple[list[list[Tensor]], Tensor]:
        return [self.moments.of(index) for index in range(len(self.weights))], self.moments.steps

    def _load_moments(self, wholes: Sequence[Sequence[Tensor]], steps: Tensor) -> None:
        self.moments.steps.copy_(steps)
        for index, given in enumerate(wholes):
            for moment, value in zip(self.moments.of(index), given, strict=True):
                moment.copy_(value)

    def _keys(self) -> list[str]:
        """Muon is optimizer 0 if it has any weights."""
        listed = self.network.listed_weights()
        rules, keys = rules_for(self.network, listed, self.config), dict[Tensor, str]()
        for number, rule in enumerate(sorted(set(rules), key=lambda rule: rule != "muon")):
            for position, weight in enumerate(w for w, own in zip(listed, rules, strict=True) if own == rule):
                keys.setdefault(weight, f"optimizer/{number}/{position}")
        return [keys[weight] for weight in self.weights]
