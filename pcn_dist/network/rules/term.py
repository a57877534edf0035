"""One prediction's term of the energy: its error, and what that error does to its sources and to its weights.

    A = X Wᵀ + b        E = target - f(A) - skip        H = E * f'(A)

The *feedback* to the source X is H W, and the weights' Hebbian change is Hᵀ X. Both read this term's own nodes and
nothing else, which is what makes predictive coding local. A `Prediction` supplies the three products.

The *skip* is a node that is added to the prediction, as in a residual block. H is called the *signal*. A node's
*delta* is how far it has moved from its initial value. The *precision* Π is a factor on a sample's energy.
"""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor

from pcn_dist.inference import error_models
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.network.activations import IDENTITY
from pcn_dist.network.dense import Dense
from pcn_dist.network.prediction import BuiltInPrediction, Prediction
from pcn_dist.network.rules.state import Activated, CustomError, ForwardCache, InferenceState, Measurement, NodeSlice
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.rows import by_row, plus
from pcn_dist.numerics.workspace import Gates, Workspace


class Term:
    """A prediction, joined to the tensors of its nodes. It holds no tensors itself, so one serves every batch.

    Args:
        names: The prediction's name, or the names of several equal ones that are stacked to share one product.
        prediction: What computes the products.
        slices: Where the values of each node are kept.
        free: The nodes that inference moves.
    """

    def __init__(
        self, names: Sequence[str], prediction: Prediction, slices: Mapping[str, NodeSlice], free: Collection[str]
    ) -> None:
        self.names = tuple(names)
        self.prediction = prediction
        self.sources = [slices[node] for node in prediction.sources]
        self.target = slices[prediction.target]
        self.skip = None if prediction.skip is None else slices[prediction.skip]
        self.reads = {slices[node].node for node in prediction.reads}
        self.nodes = self.reads | {self.target.node}

        self.activation = prediction.activation
        self.source_activations = [None if f is IDENTITY else f for f in prediction.source_activations]
        self._source_gates = [f"source {index}" for index in range(len(self.sources))]  # their names in `Gates`
        self.error_model = prediction.error_model
        self.weight = prediction.precision_weight  # a factor on the whole term

        self.predicts_free_node = self.target.node in free
        self.is_stack = len(names) > 1
        self.is_plain_dense = type(prediction) is Dense or self.is_stack
        self.is_linear = self.is_plain_dense and self.activation is IDENTITY
        self.is_squared = self.error_model is None and self.activation.cross_entropy is None
        self._built_in = _with_built_in_rules(prediction)

    # The error.

    def predict(self, initial: Nodes, precision: Precision, gates: Gates | None) -> ForwardCache:
        """Predict from the nodes' initial values. The target is taken to start where it is predicted.

        `gates` are those to hold: empty in the first pass, which fills them, or None to leave all gates free.
        """
        work = Workspace(precision, gates)
        inputs = self.initial_inputs(work, initial)
        preactivation = self.prediction.predict(work, inputs)
        mean = self.activate(work, preactivation)
        return ForwardCache(work, inputs, preactivation, mean, target=mean, error=None)

    def activate(self, work: Workspace, preactivation: Tensor) -> Tensor:
        """Return f(A)."""
        return self.activation.forward(preactivation, work.gates, "activation")

    def initial_inputs(self, work: Workspace, initial: Nodes) -> list[Tensor]:
        """Return the sources' initial values, after their source activations."""
        inputs = []
        for source, f, gate in zip(self.sources, self.source_activations, self._source_gates, strict=True):
            x = source.read(initial)
            inputs.append(x if f is None else f.forward(x, work.gates, gate))
        return inputs

    def with_target(self, cache: ForwardCache, initial: Nodes, known: Tensor | None = None) -> ForwardCache:
        """Complete what `predict` returned, for a target that has an initial value of its own."""
        target = self.target.read(initial)
        if self.skip is not None:
            target = target - self.skip.read(initial)
        return cache._replace(target=target, error=target - cache.mean, known=known)

    def measure(self, cache: ForwardCache, initial: Nodes, deltas: Nodes) -> Measurement:
        """Compute E = target - f(A) - skip, after the nodes have moved by `deltas`."""
        input_deltas, activated = self.input_deltas(cache, initial, deltas)
        target_delta = self.target.get(deltas)
        if self.skip is not None:
            target_delta = plus(target_delta, self.skip.get(deltas), factor=-1)

        work = cache.work
        preactivation: Tensor | None
        mean: Tensor | None
        if all(delta is None for delta in input_deltas):
            # Until a source moves, the prediction is a constant.
            preactivation = cache.preactivation
            mean = cache.mean
            error = plus(cache.error, target_delta)
        elif self.is_linear and cache.known is None and self.error_model is None:
            # One fused product gives the error, and the prediction itself is never formed.
            assert isinstance(self.prediction, Dense)
            preactivation = mean = None
            error = self.prediction.product(work, input_deltas, plus(cache.error, target_delta), sign=-1)
        else:
            if not self.is_plain_dense:
                work = work.copy()  # `follow` may write to it
            preactivation = self.prediction.follow(work, cache.inputs, input_deltas)
            mean = self.activate(work, preactivation)
            error = plus(cache.target - mean, target_delta)

        custom = None
        if self.error_model is not None:
            assert mean is not None
            error, custom = self._custom_error(self.error_model, mean, initial, deltas)
        if cache.known is not None and error is not None:
            error = error * cache.known
        return Measurement(error, preactivation, mean, work, activated, custom)

    def input_deltas(
        self, cache: ForwardCache, initial: Nodes, deltas: Nodes
    ) -> tuple[list[Tensor | None], list[Activated | None]]:
        """Return how far each input of the product has moved, and both sides of each source activation."""
        input_deltas: list[Tensor | None] = []
        activated: list[Activated | None] = []
        for source, f, gate, initial_input in zip(
            self.sources, self.source_activations, self._source_gates, cache.inputs, strict=True
        ):
            delta = source.get(deltas)
            if f is None:
                input_deltas.append(delta)
                activated.append(None)
            elif delta is None:
                input_deltas.append(None)
                activated.append(Activated(source.read(initial), initial_input))
            else:
                before = source.read(initial) + delta
                after = f.forward(before, cache.work.gates, gate)
                input_deltas.append(after - initial_input)
                activated.append(Activated(before, after))
        return input_deltas, activated

    def _custom_error(
        self, model: error_models.ErrorModel, mean: Tensor, initial: Nodes, deltas: Nodes
    ) -> tuple[Tensor, CustomError]:
        """Return what stands for E under a user's energy, which is minus its gradient at the prediction."""
        prediction = mean
        if self.skip is not None:
            prediction = mean + self.skip.value(initial, deltas)
        target = self.target.value(initial, deltas)
        error, target_grad = error_models.gradients(model, prediction, target)
        return error, CustomError(prediction, target, target_grad)

    # What the error does. `error` may be weighted, or be any other tensor of the target's shape.

    def signal(self, measured: Measurement, error: Tensor) -> Tensor:
        """Return H = E * f'(A)."""
        if measured.preactivation is None or measured.mean is None:
            return error
        return self.activation.backward(error, measured.preactivation, measured.mean, measured.work.gates, "activation")

    def feed_back(
        self, measured: Measurement, error: Tensor, initial: Nodes, to: Collection[str]
    ) -> list[tuple[NodeSlice, Tensor]]:
        """Carry `error` back through the prediction. Return each node among `to` that it reaches, with its feedback."""
        feedback = []
        if self.skip is not None and self.skip.node in to:
            feedback.append((self.skip, error))
        wanted = [source.node in to for source in self.sources]
        if not any(wanted):
            return feedback

        gradients = self.source_gradients(measured, self.signal(measured, error), initial, wanted)
        for source, f, gate, activated, gradient in zip(
            self.sources, self.source_activations, self._source_gates, measured.activated, gradients, strict=True
        ):
            if gradient is None:
                continue
            if f is not None and activated is not None:
                gradient = f.backward(gradient, activated.before, activated.after, measured.work.gates, gate)
            feedback.append((source, gradient))
        return feedback

    def source_gradients(
        self, measured: Measurement, signal: Tensor, initial: Nodes, wanted: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        """Return H W for each source that is wanted, and None for the others."""
        if self._built_in is not None:
            return self._built_in.source_gradients(measured.work, signal, wanted)
        gradients = [
            torch.zeros_like(source.read(initial)) if is_wanted else None
            for source, is_wanted in zip(self.sources, wanted, strict=True)
        ]
        self.prediction.feed_back(measured.work.copy(), signal, gradients, 1.0)
        return gradients

    def hebbian(self, measured: Measurement, error: Tensor, state: InferenceState, scale: Scalar) -> Sequence[Tensor]:
        """Return scale * Hᵀ X for each of the prediction's `learned_parameters`. `scale` may differ by sample."""
        inputs = [
            state.value(source) if activated is None else activated.after
            for source, activated in zip(self.sources, measured.activated, strict=True)
        ]
        if isinstance(scale, Tensor) and scale.dim():
            one_layer = error[0] if self.is_stack else error
            scale = by_row(scale, one_layer)
        signal = self.signal(measured, error) * (scale * self.weight)
        if self._built_in is not None:
            return self._built_in.weight_gradients(measured.work, inputs, signal)
        changes = [torch.zeros_like(weight) for weight in self.prediction.learned_parameters()]
        self.prediction.hebbian(measured.work.copy(), inputs, signal, changes, 1.0)
        return changes

    # The energy. All three methods leave out `energy_factor`.

    @property
    def energy_factor(self) -> float:
        """The constant factor of the energy. Applying it to all steps at once saves an operation at each."""
        return self.weight / 2 if self.is_squared else self.weight

    def energies(self, cache: ForwardCache, measured: Measurement) -> Tensor:
        """Return the energy of each unit or sample, without the precision Π."""
        if self.error_model is not None:
            assert measured.custom is not None
            energies = self.error_model.energy(measured.custom.prediction, measured.custom.target)
        elif self.activation.cross_entropy is not None and measured.preactivation is not None:
            energies = self.activation.cross_entropy(measured.preactivation, cache.target)
        elif measured.value is None:
            return torch.zeros_like(cache.mean)
        else:
            return measured.value.square()  # `measure` has masked it already
        return energies if cache.known is None else energies * cache.known

    def weighted_energies(self, state: InferenceState, index: int) -> Tensor:
        """Return `energies` times the precision Π. `index` is this term's place in the state's lists."""
        energies = self.energies(state.caches[index], state.errors[index])
        precision = state.caches[index].precision
        if precision is None:
            return energies
        if precision.dim() != energies.dim():
            precision = by_row(precision.flatten(), energies)
        return energies * precision

    def energy(self, state: InferenceState, index: int) -> Tensor | None:
        """Return `weighted_energies` summed over the batch. A stack gives one sum for each layer."""
        error = state.errors[index].value
        if error is None:
            return None
        if not self.is_squared or state.caches[index].precision is not None:
            return self.weighted_energies(state, index).sum((1, 2) if self.is_stack else None)
        if self.is_stack:
            return torch.linalg.vector_norm(error, dim=(1, 2)).square()
        return inner(error, error)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return the sum of `a * b`, in one operation."""
    if a.dim() == 4 and not a.is_contiguous():
        # Images with their channels last flatten without a copy in this order.
        a = a.permute(0, 2, 3, 1)
        b = b.permute(0, 2, 3, 1)
    return torch.dot(a.flatten(), b.flatten())


def _with_built_in_rules(prediction: Prediction) -> BuiltInPrediction | None:
    """Return the prediction if its faster rules, which return their results, may stand for the documented ones.

    They may not if a subclass has overridden `feed_back` or `hebbian`.
    """
    if not isinstance(prediction, BuiltInPrediction):
        return None
    kind = type(prediction)
    if kind.feed_back is BuiltInPrediction.feed_back and kind.hebbian is BuiltInPrediction.hebbian:
        return prediction
    return None
