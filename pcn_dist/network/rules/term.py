"""One prediction's term of the energy: its error, and what that error does to its sources and its weights."""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor

from pcn_dist.inference import error_models
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.network.activations import IDENTITY
from pcn_dist.network.dense import Dense
from pcn_dist.network.prediction import BuiltInPrediction, Prediction
from pcn_dist.network.rules.state import Error, ForwardCache, InferenceState, NodeSlice, value_at
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.rows import by_row, plus
from pcn_dist.numerics.workspace import Workspace


class Term:
    """Holds no tensors, so one serves every batch. It stands for several `names` if they share one product."""

    def __init__(
        self, names: Sequence[str], prediction: Prediction, places: Mapping[str, NodeSlice], free: Collection[str]
    ) -> None:
        self.names, self.prediction = tuple(names), prediction
        self.sources = [places[node] for node in prediction.sources]
        self.target = places[prediction.target]
        self.skip = None if prediction.skip is None else places[prediction.skip]
        self.reads = {places[node].node for node in prediction.reads}
        self.nodes = self.reads | {self.target.node}
        self.predicts_free_node = self.target.node in free
        self.activation, self.weight = prediction.activation, prediction.precision_weight
        self.source_activations = [None if f is IDENTITY else f for f in prediction.source_activations]
        self.is_plain_dense = type(prediction) is Dense or len(names) > 1
        self.is_linear = self.is_plain_dense and self.activation is IDENTITY
        self.is_squared = prediction.error_model is None and self.activation.cross_entropy is None
        # A subclass may have changed a rule in its documented form, which adds to a buffer.
        kind = type(prediction)
        is_unchanged = kind.feed_back is BuiltInPrediction.feed_back and kind.hebbian is BuiltInPrediction.hebbian
        self._built_in = prediction if is_unchanged and isinstance(prediction, BuiltInPrediction) else None

    def predict(self, initial: Nodes, precision: Precision) -> ForwardCache:
        """The anchor, if the target starts where it is predicted."""
        sources = [place.at(initial) for place in self.sources]
        inputs = [x if f is None else f.apply(x) for x, f in zip(sources, self.source_activations, strict=True)]
        work = Workspace(precision)
        drive = self.prediction.predict(work, inputs)
        mean = self.activation.apply(drive)
        return ForwardCache(work, inputs, drive, mean, base=mean, gap=None)

    def aim(self, cache: ForwardCache, initial: Nodes, known: Tensor | None = None) -> ForwardCache:
        """The anchor, for a target that has a start of its own."""
        base = self.target.at(initial) if self.skip is None else self.target.at(initial) - self.skip.at(initial)
        return cache._replace(base=base, gap=base - cache.mean, known=known)

    def measure(self, cache: ForwardCache, initial: Nodes, deltas: Nodes) -> Error:
        """E = target - f(A) - skip."""
        moves, activated = self.source_moves(cache, initial, deltas)
        error = plus(self.target.of(deltas), None if self.skip is None else self.skip.of(deltas), -1)
        work = cache.work
        drive: Tensor | None
        mean: Tensor | None
        if all(move is None for move in moves):  # until a source moves, the prediction is a constant
            drive, mean, error = cache.drive, cache.mean, plus(cache.gap, error)
        elif self.is_linear and cache.known is None and self.prediction.error_model is None:
            assert isinstance(self.prediction, Dense)
            drive, mean, error = None, None, self.prediction.product(work, moves, plus(cache.gap, error), sign=-1)
        else:
            work = work if self.is_plain_dense else work.copy()
            drive = self.prediction.follow(work, cache.inputs, moves)
            mean = self.activation.apply(drive)
            error = plus(cache.base - mean, error)
        extra: tuple[Tensor, ...] = ()
        if self.prediction.error_model is not None:
            assert mean is not None
            predicted = mean if self.skip is None else mean + value_at(self.skip, initial, deltas)
            target = value_at(self.target, initial, deltas)
            error, on_target = error_models.gradients(self.prediction.error_model, predicted, target)
            extra = (on_target, predicted, target)
        if cache.known is not None and error is not None:
            error = error * cache.known
        return Error(error, drive, mean, work, activated, extra)

    def source_moves(
        self, cache: ForwardCache, initial: Nodes, deltas: Nodes
    ) -> tuple[list[Tensor | None], list[tuple[Tensor, Tensor] | None]]:
        """How far each input of the product has moved, and X and f(X) of each source with an activation."""
        moves: list[Tensor | None] = []
        activated: list[tuple[Tensor, Tensor] | None] = []
        for place, f, at_start in zip(self.sources, self.source_activations, cache.inputs, strict=True):
            shift = place.of(deltas)
            if f is None or shift is None:
                moves.append(shift)
                activated.append(None if f is None else (place.at(initial), at_start))
            else:
                x = place.at(initial) + shift
                now = f.apply(x)
                moves.append(now - at_start)
                activated.append((x, now))
        return moves, activated

    def signal(self, error: Error, value: Tensor) -> Tensor:
        """H = E * f'(A), with `value` for E."""
        if error.drive is None or error.mean is None:
            return value
        return self.activation.modulate(value, error.drive, error.mean)

    def feed_back(
        self, error: Error, value: Tensor, state: InferenceState, to: Collection[str]
    ) -> list[tuple[NodeSlice, Tensor]]:
        """H W: `value` carried back through the prediction, to those nodes that are among `to`."""
        wanted = [place.node in to for place in self.sources]
        carried = [] if self.skip is None or self.skip.node not in to else [(self.skip, value)]
        if not any(wanted):
            return carried
        gradients = self.source_gradients(error, self.signal(error, value), state.initial, wanted)
        for place, f, at, gradient in zip(
            self.sources, self.source_activations, error.activated, gradients, strict=True
        ):
            if gradient is not None:
                carried.append((place, gradient if f is None or at is None else f.modulate(gradient, *at)))
        return carried

    def source_gradients(
        self, error: Error, signal: Tensor, initial: Nodes, wanted: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        if self._built_in is not None:
            return self._built_in.source_gradients(error.work, signal, wanted)
        into = [torch.zeros_like(p.at(initial)) if w else None for p, w in zip(self.sources, wanted, strict=True)]
        self.prediction.feed_back(error.work.copy(), signal, into, 1.0)
        return into

    def hebbian(self, error: Error, value: Tensor, state: InferenceState, scale: Scalar) -> Sequence[Tensor]:
        """scale * H^T X for each of the prediction's `learned_parameters`."""
        places = zip(self.sources, error.activated, strict=True)
        inputs = [state.value(place) if at is None else at[1] for place, at in places]
        if isinstance(scale, Tensor) and scale.dim():
            scale = by_row(scale, value[0] if len(self.names) > 1 else value)
        signal = self.signal(error, value) * (scale * self.weight)
        if self._built_in is not None:
            return self._built_in.weight_gradients(error.work, inputs, signal)
        into = [torch.zeros_like(weight) for weight in self.prediction.learned_parameters()]
        self.prediction.hebbian(error.work.copy(), inputs, signal, into, 1.0)
        return into

    def energies(self, cache: ForwardCache, error: Error) -> Tensor:
        """Of each unit or sample, in units of `energy_unit`, and before the anchor's precision."""
        if self.prediction.error_model is not None:
            energies = self.prediction.error_model.energy(*error.extra[1:])
        elif self.activation.cross_entropy is not None and error.drive is not None:
            energies = self.activation.cross_entropy(error.drive, cache.base)
        else:
            return torch.zeros_like(cache.mean) if error.value is None else error.value.square()
        return energies if cache.known is None else energies * cache.known

    def weighted_energies(self, state: InferenceState, index: int) -> Tensor:
        energies, precision = self.energies(state.caches[index], state.errors[index]), state.caches[index].precision
        if precision is None:
            return energies
        return energies * (precision if precision.dim() == energies.dim() else by_row(precision.flatten(), energies))

    def energy(self, state: InferenceState, index: int) -> Tensor | None:
        """Summed over the batch, in units of `energy_unit`. A stack gives one for each layer."""
        error, is_stack = state.errors[index].value, len(self.names) > 1
        if error is None:
            return None
        if self.is_squared and state.caches[index].precision is None:
            return torch.linalg.vector_norm(error, dim=(1, 2)).square() if is_stack else inner(error, error)
        return self.weighted_energies(state, index).sum((1, 2) if is_stack else None)

    @property
    def energy_unit(self) -> float:
        """Applied to a whole trace at once, which saves an operation at each step."""
        return self.weight / 2 if self.is_squared else self.weight


def inner(a: Tensor, b: Tensor) -> Tensor:
    if a.dim() == 4 and not a.is_contiguous():  # channels last flattens without a copy in this order
        a, b = a.permute(0, 2, 3, 1), b.permute(0, 2, 3, 1)
    return torch.dot(a.flatten(), b.flatten())
