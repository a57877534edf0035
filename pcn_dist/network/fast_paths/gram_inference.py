"""Two forms in which a step of inference multiplies by one small Gram matrix, and not by a weight and its transpose.

**On the source's side.** Take a latent whose own prediction is constant, and which one dense prediction reads with the
weight W. Its feedback is H W, so its delta is always some U W. Inference can then step U, which is often narrower:

    U += rate * (H - U)        A = A₀ + U (W Wᵀ)

**On the target's side.** A linear prediction of a clamped node has the error E₀ - D Wᵀ once its source has moved by D.
So a step need never touch the clamped node, which is often wide:

    feedback = E₀ W - D (Wᵀ W)

`with_gram_forms` swaps such terms into a network. `enter` and `leave` convert a state to that network and back. In
between, a term's `work.weights` are W and then its Gram matrix.

The letters are those of `rules/term.py`: A is the preactivation, E the error, and H = E * f'(A). A₀ and E₀ are their
initial values. A latent's *delta* is how far it has moved from its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from torch import Tensor

from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.solvers import Momentum
from pcn_dist.network.dense import Dense
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import ForwardCache, InferenceState, Measurement
from pcn_dist.network.rules.state_descent import measure
from pcn_dist.network.rules.term import Term, inner
from pcn_dist.numerics.products import matmul, operand
from pcn_dist.numerics.rows import plus

TermT = TypeVar("TermT", bound=Term)


class _GramTerm(Term):
    """A term that has W folded into a Gram matrix, so that its signal is its feedback already."""

    def source_gradients(
        self, measured: Measurement, signal: Tensor, initial: Nodes, wanted: Sequence[bool]
    ) -> list[Tensor]:
        return [signal]


class ReaderOfConstant(_GramTerm):
    """The form on the source's side. Its source's delta is kept as U, and its measured `change` is U (W Wᵀ)."""

    def measure(self, cache: ForwardCache, initial: Nodes, deltas: Nodes) -> Measurement:
        u = self.sources[0].get(deltas)
        target_delta = self.target.get(deltas)
        if u is None:
            error = plus(cache.error, target_delta)
            return Measurement(error, cache.preactivation, cache.mean, cache.work, activated=[None])
        _, gram = cache.work.weights
        change = matmul(operand(u, cache.work.dtype), gram)
        preactivation = cache.preactivation + change
        mean = self.activate(cache.work, preactivation)
        error = plus(cache.target - mean, target_delta)
        return Measurement(error, preactivation, mean, cache.work, activated=[None], change=change)


class ConstantPrediction(Term):
    """The constant prediction of the source of a `ReaderOfConstant`. Its error U W is kept as U."""

    reader: int  # the index of that term

    def energy(self, state: InferenceState, index: int) -> Tensor | None:
        u = state.errors[index].value
        change = state.errors[self.reader].change
        if u is None or change is None:
            return None
        return inner(u, change)  # |U W|² = U · U (W Wᵀ)


class PredictionOfClamped(_GramTerm):
    """The form on the target's side. Its error is kept as its feedback E W, and its measured `change` is D."""

    def measure(self, cache: ForwardCache, initial: Nodes, deltas: Nodes) -> Measurement:
        (delta,), activated = self.input_deltas(cache, initial, deltas)
        work = cache.work
        feedback = work.saved["initial_feedback"]
        if delta is not None:
            _, gram = work.weights
            feedback = matmul(operand(delta, work.dtype), gram, add=feedback, sign=-1)
        return Measurement(feedback, preactivation=None, mean=None, work=work, activated=activated, change=delta)

    def energy(self, state: InferenceState, index: int) -> Tensor | None:
        measured = state.errors[index]
        saved = state.caches[index].work.saved
        if measured.value is None or measured.change is None:
            return saved["initial_energy"]
        # |E|² = |E₀|² - D · (E₀ W + E W)
        return saved["initial_energy"] - inner(measured.change, saved["initial_feedback"] + measured.value)


def with_gram_forms(clamped: ClampedNetwork, samples: int, is_masked: bool, is_recorded: bool) -> ClampedNetwork:
    """Return the network with each form wherever it costs fewer multiply-adds, or `clamped` if that is nowhere.

    Args:
        clamped: The network in its plain form.
        samples: The size of the batch.
        is_masked: Whether only a part of the input is known.
        is_recorded: Whether the latents of every step are kept.
    """
    if is_masked:
        return clamped
    config = clamped.config
    steps = _steps_with_work(clamped)
    # U can stand for the delta only while every move is linear in the feedback, and nobody looks at the delta.
    can_step_u = isinstance(clamped.solver, Momentum) and not (config.multipliers or config.temperature or is_recorded)

    terms = list(clamped.terms)
    for index in clamped.active:
        term = terms[index]
        layer = term.prediction
        if type(layer) is not Dense or len(layer.reads) > 1 or layer.error_model:
            continue
        if term.sources[0].node not in clamped.free:
            continue
        rows, width = layer.weight.shape
        # Multiply-adds of all steps. A Gram form pays once for its matrix and the conversion, and then by step.
        plain_cost = 2 * samples * steps * rows * width
        target_side_cost = rows * width * (width + 2 * samples) + samples * steps * width**2
        source_side_cost = rows * width * (rows + samples) + samples * steps * rows**2

        is_target_fixed = not (term.predicts_free_node or clamped.learning.nudges_loss)
        fits_target_side = term.is_linear and is_target_fixed and len(layer.source_shapes[0]) == 1
        if fits_target_side and is_cheaper(target_side_cost, plain_cost):
            terms[index] = _recast(term, PredictionOfClamped)
        elif can_step_u and len(layer.target_shape) == 1 and is_cheaper(source_side_cost, plain_cost):
            predictor = _constant_predictor(clamped, reader=index)
            if predictor is not None:
                constant = _recast(terms[predictor], ConstantPrediction)
                constant.reader = index
                terms[predictor] = constant
                terms[index] = _recast(term, ReaderOfConstant)
    if terms == list(clamped.terms):
        return clamped
    return replace(clamped, terms=terms)


def is_cheaper(gram: int, plain: int) -> bool:
    """Compare two counts of multiply-adds. Tests replace this, to force a form on or off."""
    return gram < plain


def enter(gram: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Convert a state in which nothing has moved yet to the network `gram`, and compute the Gram matrices."""
    caches = list(state.caches)
    converted = []
    for index, term in enumerate(gram.terms):
        if not isinstance(term, _GramTerm):
            continue
        work = caches[index].work.copy()
        (weight,) = work.weights
        if isinstance(term, PredictionOfClamped):
            error = caches[index].error
            assert error is not None
            work.saved["initial_feedback"] = matmul(operand(error.flatten(1), work.dtype), weight)
            work.saved["initial_energy"] = inner(error, error)
            gram_matrix = matmul(weight.T, weight)
        else:
            gram_matrix = matmul(weight, weight.T)
        work.weights = [weight, operand(gram_matrix, work.dtype)]
        caches[index] = caches[index]._replace(work=work)
        converted.append(index)
    return measure(gram, state._replace(caches=caches), converted)


def leave(gram: ClampedNetwork, clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Convert a state of the network `gram` back to its plain form, `clamped`."""
    deltas = dict(state.deltas)
    caches = list(state.caches)
    errors = list(state.errors)
    for index, term in enumerate(gram.terms):
        if not isinstance(term, _GramTerm):
            continue
        work = caches[index].work.copy()
        weight, _ = work.weights
        work.weights = [weight]
        caches[index] = caches[index]._replace(work=work)
        errors[index] = errors[index]._replace(work=work)
        source = term.sources[0].node
        if isinstance(term, ReaderOfConstant) and source in deltas:
            u = operand(deltas[source], work.dtype)
            deltas[source] = matmul(u, weight).view_as(state.initial[source])

    # These terms kept something else in place of their errors.
    stale = [
        index for index, term in enumerate(gram.terms) if isinstance(term, ConstantPrediction | PredictionOfClamped)
    ]
    return measure(clamped, state._replace(deltas=deltas, caches=caches, errors=errors), stale)


def _steps_with_work(clamped: ClampedNetwork) -> int:
    """Return in how many steps the first latent moves. After a feed-forward start, an error must first reach it."""
    network = clamped.network
    config = clamped.config
    started_count = sum(step.started_node is not None for step in clamped.feed_forward)
    if not network.is_discriminative or started_count < len(network.latents):
        return config.steps
    if clamped.outputs:  # with no label there is no error
        return 0
    if config.order == "together":  # the error crosses one layer a step
        return config.steps - (len(network.latents) - 1)
    return config.steps


def _constant_predictor(clamped: ClampedNetwork, reader: int) -> int | None:
    """Return the term that predicts the reader's source from clamped nodes, if that source's delta is always U W."""
    network = clamped.network
    node = clamped.terms[reader].sources[0].node
    is_flat_latent = node in network.shapes and len(network.shapes[node]) == 1  # a stack is not in `shapes`
    if not is_flat_latent or node in network.latent_priors or clamped.terms[reader].source_activations[0]:
        return None

    others = [index for index, term in enumerate(clamped.terms) if node in term.nodes and index != reader]
    if len(others) != 1 or others[0] not in clamped.active:
        return None
    predictor = clamped.terms[others[0]]
    if predictor.error_model or predictor.nodes & set(clamped.free) != {node}:
        return None

    # The node must start at this prediction, with no error.
    for term, started_node in clamped.feed_forward:
        if started_node == node and term is not None and term.names == predictor.names:
            return others[0]
    return None


def _recast(term: Term, form: type[TermT]) -> TermT:
    """Return a copy of a term that has the methods of the subclass `form`."""
    recast = form.__new__(form)
    vars(recast).update(vars(term))
    return recast
