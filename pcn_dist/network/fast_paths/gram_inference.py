"""Two forms in which an inference step multiplies by a small Gram matrix in place of a weight and its transpose.

A latent with a constant prediction, read by one weight W, only ever shifts by U W. So inference steps U:

    U += rate * (H - U)        A = A₀ + U (W Wᵀ)

A linear prediction of a clamped node has the error E₀ - D Wᵀ once its source has moved by D. So a step never
touches the clamped side:

    feedback = E₀ W - D (Wᵀ W)
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.solvers import Momentum
from pcn_dist.network.dense import Dense
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import Error, ForwardCache, InferenceState
from pcn_dist.network.rules.state_descent import measure
from pcn_dist.network.rules.term import Term, inner
from pcn_dist.numerics.products import matmul, operand
from pcn_dist.numerics.rows import plus


class ReaderOfConstant(Term):
    """Its source's shift is kept as U. `extra` is the change of its drive."""

    def measure(self, cache: ForwardCache, initial: Nodes, deltas: Nodes) -> Error:
        u, moved = self.sources[0].of(deltas), self.target.of(deltas)
        if u is None:
            return Error(plus(cache.gap, moved), cache.drive, cache.mean, cache.work, [None])
        change = matmul(operand(u, cache.work.dtype), cache.work.weights[1])
        drive = cache.drive + change
        mean = self.activation.apply(drive)
        return Error(plus(cache.base - mean, moved), drive, mean, cache.work, [None], (change,))

    def source_gradients(self, error: Error, signal: Tensor, initial: Nodes, wanted: Sequence[bool]) -> list[Tensor]:
        return [signal]


class ConstantPrediction(Term):
    """Its error is U W, whose square is U times the change of the reader's drive."""

    reader: int

    def energy(self, state: InferenceState, index: int) -> Tensor | None:
        u = state.errors[index].value
        return None if u is None else inner(u, state.errors[self.reader].extra[0])


class PredictionOfClamped(Term):
    """Its error is kept as its feedback. `extra` is D."""

    def measure(self, cache: ForwardCache, initial: Nodes, deltas: Nodes) -> Error:
        (move,), activated = self.source_moves(cache, initial, deltas)
        work, at_start = cache.work, cache.work.saved["feedback"]
        if move is None:
            return Error(at_start, None, None, work, activated)
        return Error(
            matmul(operand(move, work.dtype), work.weights[1], at_start, -1), None, None, work, activated, (move,)
        )

    def source_gradients(self, error: Error, signal: Tensor, initial: Nodes, wanted: Sequence[bool]) -> list[Tensor]:
        return [signal]

    def energy(self, state: InferenceState, index: int) -> Tensor | None:
        error, saved = state.errors[index], state.caches[index].work.saved
        if error.value is None or not error.extra:
            return saved["energy"]
        return saved["energy"] - inner(error.extra[0], saved["feedback"] + error.value)


def with_gram_forms(clamped: ClampedNetwork, samples: int, is_masked: bool, is_recorded: bool) -> ClampedNetwork:
    """The circuit with each form wherever it costs fewer multiply-adds, or `clamped` if that is nowhere."""
    config, network, terms = clamped.config, clamped.network, list(clamped.terms)
    steps = config.steps
    is_feed_forward = sum(node is not None for _, node in clamped.feed_forward) >= len(network.latents)
    if network.is_discriminative and is_feed_forward:  # an error must first arrive
        steps = 0 if clamped.outputs else steps - (len(network.latents) - 1) * (config.order == "together")
    is_linear_in_u = isinstance(clamped.solver, Momentum) and not (
        config.multipliers or config.temperature or is_recorded
    )
    for index in () if is_masked else clamped.active:
        term, p = terms[index], terms[index].prediction
        if type(p) is not Dense or len(p.reads) > 1 or p.error_model or term.sources[0].node not in clamped.free:
            continue
        (rows, width), is_flat = p.weight.shape, len(p.source_shapes[0]) == 1
        plain = 2 * samples * steps * rows * width
        on_target_side = rows * width * (width + 2 * samples) + samples * steps * width**2
        on_source_side = rows * width * (rows + samples) + samples * steps * rows**2
        own = _constant_predictor(clamped, index) if is_linear_in_u and len(p.target_shape) == 1 else None
        is_of_clamped = not (term.predicts_free_node or clamped.learning.nudges_loss)
        if term.is_linear and is_flat and is_of_clamped and is_cheaper(on_target_side, plain):
            terms[index] = _as(PredictionOfClamped, term)
        elif own is not None and is_cheaper(on_source_side, plain):
            terms[index], terms[own] = _as(ReaderOfConstant, term), _as(ConstantPrediction, terms[own])
            terms[own].reader = index  # type: ignore[attr-defined]
    return clamped if terms == list(clamped.terms) else replace(clamped, terms=terms)


def is_cheaper(gram: int, plain: int) -> bool:
    return gram < plain


def enter(gram: ClampedNetwork, state: InferenceState) -> InferenceState:
    """From a state in which nothing has moved yet."""
    caches, changed = list(state.caches), []
    for index, term in enumerate(gram.terms):
        if not isinstance(term, ReaderOfConstant | PredictionOfClamped):
            continue
        work, gap = caches[index].work.copy(), caches[index].gap
        (w,) = work.weights
        if isinstance(term, PredictionOfClamped):
            assert gap is not None
            work.saved |= {"feedback": matmul(operand(gap.flatten(1), work.dtype), w), "energy": inner(gap, gap)}
        work.weights = [
            w,
            operand(matmul(w.T, w) if isinstance(term, PredictionOfClamped) else matmul(w, w.T), work.dtype),
        ]
        caches[index] = caches[index]._replace(work=work)
        changed.append(index)
    return measure(gram, state._replace(caches=caches), changed)


def leave(gram: ClampedNetwork, clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    deltas, caches, errors, stale = dict(state.deltas), list(state.caches), list(state.errors), []
    for index, term in enumerate(gram.terms):
        if isinstance(term, ReaderOfConstant | PredictionOfClamped):
            work = caches[index].work.copy()
            work.weights = work.weights[:1]
            caches[index], errors[index] = caches[index]._replace(work=work), errors[index]._replace(work=work)
            node = term.sources[0].node
            if isinstance(term, ReaderOfConstant) and node in deltas:
                deltas[node] = matmul(operand(deltas[node], work.dtype), work.weights[0]).view_as(state.initial[node])
        if isinstance(term, ConstantPrediction | PredictionOfClamped):
            stale.append(index)
    return measure(clamped, state._replace(deltas=deltas, caches=caches, errors=errors), stale)


def _constant_predictor(clamped: ClampedNetwork, reader: int) -> int | None:
    """The term that alone predicts the reader's source, from clamped nodes, and gave it its start."""
    term = clamped.terms[reader]
    node = term.sources[0].node
    others = [index for index, other in enumerate(clamped.terms) if node in other.nodes and index != reader]
    if (
        len(others) != 1
        or node not in clamped.network.shapes
        or node in clamped.network.latent_priors
        or term.source_activations[0]
    ):
        return None
    own = clamped.terms[others[0]]
    starters = [starter.names for starter, started in clamped.feed_forward if started == node and starter is not None]
    is_constant = own.nodes & set(clamped.free) == {node} and others[0] in clamped.active
    is_flat = len(clamped.network.shapes[node]) == 1
    return others[0] if is_constant and is_flat and starters == [own.names] and not own.prediction.error_model else None


def _as(kind: type[Term], term: Term) -> Term:
    other = copy.copy(term)
    other.__class__ = kind
    return other
