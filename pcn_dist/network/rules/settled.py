"""What inference leaves: the nodes and errors by name, and the weights' gradients there."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph
from pcn_dist.inference.nodes import INPUT, LABEL, Nodes, Scalar
from pcn_dist.inference.stats import InferenceStats, add_stats
from pcn_dist.network.network import Network
from pcn_dist.network.rules import learning
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import energy_table, energy_terms
from pcn_dist.network.rules.start import begin_again
from pcn_dist.network.rules.state import InferenceState


class Settled(Protocol):
    """Of a circuit, or of a hooked model."""

    @property
    def network(self) -> Network: ...

    @property
    def samples(self) -> int: ...

    @property
    def stats(self) -> InferenceStats: ...

    def gradients(self, scale: Scalar) -> Iterable[Tensor]:
        """Of `scale` times the energy over β, for each of `network.learned_weights()`."""

    def recompute(self) -> Self:
        """At the same latents, under the weights as they are now."""

    def energies(self) -> Tensor:
        """[energy_names], summed over the samples."""

    def objective(self) -> Tensor:
        """What `gradients` is the gradient of, at a scale of 1."""

    def detach(self) -> "Settled":
        """With only what names can reach, so that the rest need not be kept, or written by compiled code."""

    def value(self, node: str) -> Tensor: ...

    def predicted(self, node: str) -> Tensor:
        """What the node's first prediction expects of it."""

    def latents(self) -> Mapping[str, Tensor]: ...

    def errors(self) -> Mapping[str, Tensor]: ...

    def latents_by_step(self) -> list[Tensor] | None:
        """Each [steps + 1, samples, ...], if they were recorded."""


class SettledNetwork(NamedTuple):
    clamped: ClampedNetwork
    state: InferenceState
    stats: InferenceStats
    path: Nodes | None = None  # each free node's shift at each step

    @property
    def network(self) -> Network:
        return self.clamped.network

    @property
    def samples(self) -> int:
        return self.state.samples

    def gradients(self, scale: Scalar) -> Iterable[Tensor]:
        return _gradients(self.clamped, self.state, scale)

    def recompute(self) -> "SettledNetwork":
        return self._replace(state=_begin_again(self.clamped, self.state))

    @as_graph
    def energies(self) -> Tensor:
        return energy_table(self.clamped, energy_terms(self.clamped, self.state), 1, self.stats.energies)[0]

    def objective(self) -> Tensor:
        state = self.state
        if state.counted is None and not isinstance(state.nudge, Tensor):
            return self.energies().sum() / (state.nudge or 1)
        energies = [
            term.weighted_energies(state, index) * term.energy_unit for index, term in enumerate(self.clamped.terms)
        ]
        nodes = [term.target.node for term in self.clamped.terms]
        each = torch.stack(list(map(self.clamped.sum_each_sample, nodes, energies))).sum(0)
        return (
            each * (1 if state.counted is None else state.counted) / (1 if state.nudge is None else state.nudge)
        ).sum()

    def detach(self) -> "SettledNetwork":
        errors = []
        for term, error in zip(self.clamped.terms, self.state.errors, strict=True):
            mean = error.mean if term.target.node in (INPUT, LABEL) or term.prediction.error_model else None
            errors.append(type(error)(error.value, None, mean, _NO_WORK, []))
        return self._replace(
            state=InferenceState(self.state.initial, self.state.deltas, [], errors, {}, self.state.multipliers)
        )

    def value(self, node: str) -> Tensor:
        return self.predicted(node) if node in self.clamped.outputs else self.state.value(self.clamped.places[node])

    def predicted(self, node: str) -> Tensor:
        name, p = next((n, p) for n, p in self.network.predictions.items() if p.target == node and not p.amortised)
        index, layer = self._find(name)
        mean = self.state.errors[index].mean
        if mean is None or layer is not None:
            return self.state.value(self.clamped.places[node]) - self.error(name)
        predicted = mean if p.skip is None else mean + self.value(p.skip)
        return predicted if p.error_model is None else p.error_model.output(predicted)

    def latents(self) -> Mapping[str, Tensor]:
        return {node: self.value(node) for node in self.network.latents}

    def errors(self) -> Mapping[str, Tensor]:
        return {name: self.error(name) for name in self.network.predictions}

    def latents_by_step(self) -> list[Tensor] | None:
        if (path := self.path) is None:
            return None
        places = [self.clamped.places[node] for node in self.network.latents]
        deltas = [path[p.node] if p.layers is None else path[p.node][:, p.layers] for p in places]
        return [place.at(self.state.initial) + shift for place, shift in zip(places, deltas, strict=True)]

    def error(self, name: str) -> Tensor:
        error = self.of_prediction(name, [error.value for error in self.state.errors])
        target = self.clamped.places[self.network.predictions[name].target]
        return torch.zeros_like(target.at(self.state.initial)) if error is None else error

    def of_prediction(self, name: str, by_term: Sequence[Tensor | None] | None) -> Tensor | None:
        index, layer = self._find(name)
        values = by_term[index] if by_term else None
        return values if values is None or layer is None else values[layer]

    def _find(self, name: str) -> tuple[int, int | None]:
        index, term = next((index, term) for index, term in enumerate(self.clamped.terms) if name in term.names)
        return index, term.names.index(name) if len(term.names) > 1 else None


_gradients, _begin_again = as_graph(learning.gradients), as_graph(begin_again)
_NO_WORK: Any = None


def total_stats(parts: Sequence[Settled]) -> InferenceStats:
    return reduce(add_stats, [part.stats for part in parts])


def total_gradients(parts: Sequence[Settled], scale: Scalar) -> Iterable[Tensor]:
    gradients = zip(*(part.gradients(scale) for part in parts), strict=True)
    return (reduce(torch.add, own) for own in gradients)
