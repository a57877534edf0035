"""What inference leaves: the nodes and errors by name, and the weights' gradients there."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pcn_dist.compiler.graphs import as_graph
from pcn_dist.inference.nodes import INPUT, LABEL, Nodes, Scalar
from pcn_dist.inference.stats import InferenceStats, add_stats
from pcn_dist.network.network import Network
from pcn_dist.network.rules import learning
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import batch_energies, energy_table
from pcn_dist.network.rules.start import begin_again
from pcn_dist.network.rules.state import InferenceState, Measurement
from pcn_dist.numerics.rows import plus, row_sums
from pcn_dist.numerics.workspace import Gates, Workspace

_compiled_gradients = as_graph(learning.gradients)
_compiled_begin_again = as_graph(begin_again)


class Settled(Protocol):
    """A batch after inference, in an explicit network or in a hooked model."""

    @property
    def network(self) -> Network: ...

    @property
    def samples(self) -> int: ...

    @property
    def stats(self) -> InferenceStats: ...

    def gradients(self, scale: Scalar) -> Iterable[Tensor | None]:
        """Return the gradient of `scale` times `objective` for each learned weight, or None if it had no part."""

    def recompute(self) -> Self:
        """Return the batch at the same latents, under the weights as they are now."""

    def energies(self) -> Tensor:
        """Return the energy of each of `network.energy_names`, summed over the samples."""

    def objective(self) -> Tensor:
        """Return what learning descends: the energy over β, summed over the samples."""

    def detach(self) -> "Settled":
        """Return only the nodes, errors and statistics. The rest is freed or, if compiled, never written."""

    def value(self, node: str) -> Tensor:
        """Return the values of a node, as [samples, *shape]."""

    def predicted(self, node: str) -> Tensor:
        """Return what the node's first prediction expects of it."""

    def latents(self) -> Mapping[str, Tensor]:
        """Return the values of each latent, by its name."""

    def errors(self) -> Mapping[str, Tensor]:
        """Return the error of each prediction, by its name."""

    def latents_by_step(self) -> list[Tensor] | None:
        """Return each latent as [steps + 1, samples, *shape], or None if they were not recorded."""


class SettledNetwork(NamedTuple):
    """`Settled`, for an explicit network. That protocol describes the methods."""

    clamped: ClampedNetwork
    state: InferenceState
    stats: InferenceStats
    path: Nodes | None = None  # each free node's delta at each step, if they were recorded
    learning_state: InferenceState | None = None  # what the weights learn from, if that is not `state`

    @property
    def network(self) -> Network:
        return self.clamped.network

    @property
    def samples(self) -> int:
        return self.state.samples

    def gradients(self, scale: Scalar) -> Iterable[Tensor]:
        return _compiled_gradients(self.clamped, self.learning_state or self.state, scale)

    def recompute(self) -> "SettledNetwork":
        state = _compiled_begin_again(self.clamped, self.learning_state or self.state)
        return self._replace(state=state, learning_state=None)

    @as_graph
    def energies(self) -> Tensor:
        columns = batch_energies(self.clamped, self.state)
        return energy_table(self.clamped, columns, rows=1, like=self.stats.energies)[0]

    def objective(self) -> Tensor:
        state = _with_multipliers_in_errors(self.learning_state or self.state)
        # Amortised terms count, since their weights learn. Priors do not depend on the weights.
        by_term = []
        for index, term in enumerate(self.clamped.terms):
            energies = term.weighted_energies(state, index) * term.energy_factor
            by_term.append(energies.sum((0, 2)) if term.is_stack else row_sums(energies))
        by_sample = torch.stack(by_term).sum(0)
        if state.counted is not None:
            by_sample = by_sample * state.counted
        if state.nudge is not None:
            by_sample = by_sample / state.nudge
        return by_sample.sum()

    def detach(self) -> "SettledNetwork":
        state = self.state
        errors = []
        for term, measured in zip(self.clamped.terms, state.errors, strict=True):
            # A latent's prediction is its value less its error, so it need not be kept.
            needs_mean = term.target.node in (INPUT, LABEL) or term.error_model is not None
            mean = measured.mean if needs_mean else None
            work = Workspace(measured.work.precision, measured.work.gates)  # `pcn_dist.learn` goes on holding them
            errors.append(Measurement(measured.value, preactivation=None, mean=mean, work=work, activated=[]))
        detached = InferenceState(
            state.initial, state.deltas, caches=[], errors=errors, memory={}, multipliers=state.multipliers
        )
        return self._replace(state=detached, learning_state=None)

    def value(self, node: str) -> Tensor:
        if node in self.clamped.outputs:
            return self.predicted(node)
        return self.state.value(self.clamped.slices[node])

    def predicted(self, node: str) -> Tensor:
        name, prediction = next(
            (name, prediction)
            for name, prediction in self.network.predictions.items()
            if prediction.target == node and not prediction.amortised
        )
        index, layer = self._locate(name)
        predicted = self.state.errors[index].mean
        if predicted is None or layer is not None:
            return self.state.value(self.clamped.slices[node]) - self.error(name)
        if prediction.skip is not None:
            predicted = predicted + self.value(prediction.skip)
        if prediction.error_model is not None:
            predicted = prediction.error_model.output(predicted)
        return predicted

    def latents(self) -> Mapping[str, Tensor]:
        return {node: self.value(node) for node in self.network.latents}

    def errors(self) -> Mapping[str, Tensor]:
        return {name: self.error(name) for name in self.network.predictions}

    def latents_by_step(self) -> list[Tensor] | None:
        if self.path is None:
            return None
        latents = []
        for node in self.network.latents:
            at = self.clamped.slices[node]
            deltas = self.path[at.node]
            if at.layers is not None:
                deltas = deltas[:, at.layers]
            latents.append(at.read(self.state.initial) + deltas)
        return latents

    def error(self, name: str) -> Tensor:
        """Return the error of the prediction `name`."""
        error = self.of_prediction(name, [measured.value for measured in self.state.errors])
        if error is not None:
            return error
        target = self.clamped.slices[self.network.predictions[name].target]
        return torch.zeros_like(target.read(self.state.initial))

    def held_gates(self) -> dict[str, Gates]:
        """Return the gates that each prediction holds, by its name."""
        held = {}
        for name in self.network.predictions:
            index, layer = self._locate(name)
            gates = self.state.errors[index].work.gates or {}
            held[name] = gates if layer is None else {gate: stack[layer] for gate, stack in gates.items()}
        return held

    def of_prediction(self, name: str, by_term: Sequence[Tensor | None] | None) -> Tensor | None:
        """Pick what belongs to the prediction `name` out of a list with an entry for each term."""
        if not by_term:
            return None
        index, layer = self._locate(name)
        values = by_term[index]
        if values is None or layer is None:
            return values
        return values[layer]

    def _locate(self, name: str) -> tuple[int, int | None]:
        """Return the index of a prediction's term and, if that term is a stack, its layer there."""
        for index, term in enumerate(self.clamped.terms):
            if name in term.names:
                return index, term.names.index(name) if term.is_stack else None
        raise KeyError(name)


def _with_multipliers_in_errors(state: InferenceState) -> InferenceState:
    """Return the state with E + λ for each error. The Hebbian rule is the gradient of that state's energy."""
    if not state.multipliers:
        return state
    pairs = zip(state.errors, state.multipliers, strict=True)
    errors = [measured._replace(value=plus(measured.value, multiplier)) for measured, multiplier in pairs]
    return state._replace(errors=errors, multipliers=None)


def total_stats(parts: Sequence[Settled]) -> InferenceStats:
    """Add up the statistics of the parts of a batch, such as its micro-batches or its frames."""
    return reduce(add_stats, [part.stats for part in parts])


def total_gradients(parts: Sequence[Settled], scale: Scalar) -> Iterable[Tensor | None]:
    """Add up each weight's gradients over the parts of a batch. Each sum is computed when it is asked for."""
    by_weight = zip(*(part.gradients(scale) for part in parts), strict=True)
    return (reduce(plus, gradients) for gradients in by_weight)
