"""What inference leaves: the nodes and errors by name, whichever form computed them."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.model.network import INPUT, LABEL
from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.state import Nodes, State, value_at


class Trace(NamedTuple):
    """Each is summed over the samples."""

    energies: Tensor  # [steps + 1, energy_names]; untracked, only the first and last rows
    steps_used: Tensor
    rate: Tensor | None = None  # under `auto`
    squared_gradients: Tensor | None = None  # at the start and at the end, if asked for
    path: Nodes | None = None  # each free block's shift at each step, if asked for


class Settled(NamedTuple):
    circuit: Circuit
    starts: Nodes
    shifts: Nodes
    errors: list[Tensor | None]  # by link
    multipliers: list[Tensor | None] | None
    means: Mapping[int, Tensor]  # f(A) of the links that predict the input or the label, where it was formed
    trace: Trace

    @classmethod
    def of(cls, circuit: Circuit, state: State, trace: Trace) -> "Settled":
        """Keeps only what names can reach, so that compiled code need not write the rest."""
        means = {
            index: error.mean
            for index, (link, error) in enumerate(zip(circuit.links, state.errors, strict=True))
            if error.mean is not None and (link.target.block in (INPUT, LABEL) or link.prediction.error_model)
        }
        errors = [error.value for error in state.errors]
        return cls(circuit, state.starts, state.shifts, errors, state.multipliers, means, trace)

    def value(self, node: str) -> Tensor:
        if node in self.circuit.outputs:
            return self.predicted(node)
        return value_at(self.circuit.places[node], self.starts, self.shifts)

    def predicted(self, node: str) -> Tensor:
        """What the node's first prediction expects of it."""
        predictions = self.circuit.network.predictions
        name = next(name for name, p in predictions.items() if p.target == node and not p.amortised)
        index, skip, model = self._find(name)[0], predictions[name].skip, predictions[name].error_model
        if index not in self.means:
            return value_at(self.circuit.places[node], self.starts, self.shifts) - self.error(name)
        predicted = self.means[index] if skip is None else self.means[index] + self.value(skip)
        return predicted if model is None else model.output(predicted)

    def error(self, name: str) -> Tensor:
        error = self.of_prediction(name, self.errors)
        target = self.circuit.places[self.circuit.network.predictions[name].target]
        return torch.zeros_like(target.at(self.starts)) if error is None else error

    def of_prediction(self, name: str, by_link: list[Tensor | None] | None) -> Tensor | None:
        index, layer = self._find(name)
        values = by_link[index] if by_link else None
        return values if values is None or layer is None else values[layer]

    def _find(self, name: str) -> tuple[int, int | None]:
        index, link = next((index, link) for index, link in enumerate(self.circuit.links) if name in link.names)
        return index, link.names.index(name) if len(link.names) > 1 else None


def residual_of(squared_gradients: Tensor) -> Tensor:
    """The gradient's norm at the end, over that at the start. Zero if there was none to begin with."""
    before, after = squared_gradients
    return torch.where(before > 0, (after / before).sqrt(), 0)
