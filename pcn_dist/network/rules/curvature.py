"""`inference.rate: auto`: the inverse of the energy's largest curvature in the latents.

The curvature is that of the network with every activation at its steepest, so it holds wherever the latents move during
inference. It follows from the weights alone, and so needs no communication and no checkpoint. Only a user's own
prediction, which may bend anywhere, is measured at each sample's initial values, and gives each sample its own rate.

A few Lanczos steps reduce the Hessian to a tridiagonal matrix. Its largest row sum is at most 1.4 times the largest
curvature, and descent stays stable down to half of it. A *vector* here has a tensor for each free node, with one row
if the weights alone decide the curvature, and else a row for each sample.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.nodes import LABEL, Nodes
from pcn_dist.network.conv import Conv
from pcn_dist.network.dense import Dense
from pcn_dist.network.rules.clamped_network import ClampedNetwork, Summand
from pcn_dist.network.rules.state import InferenceState, Measurement, NodeSlice
from pcn_dist.network.rules.term import Term
from pcn_dist.numerics.rows import add_to, plus
from pcn_dist.numerics.workspace import Workspace

LANCZOS_STEPS = 8

_FINITE_DIFFERENCE = 1e-2  # how far it moves each unit, whose values are near 1
_SHORTEST_VECTOR = 1e-20  # one that is shorter is not scaled up to length 1
_LEAST_CURVATURE = 1e-6


class Probe(NamedTuple):
    """The point at which one term is made linear."""

    inputs: list[Tensor]
    measured: Measurement


class Lanczos(NamedTuple):
    """Where the Lanczos iteration stands."""

    vector: Nodes  # the latest of the orthonormal basis
    previous: Nodes  # the one before
    off_diagonal: Tensor  # the entry of the tridiagonal matrix between those two
    bound: Tensor  # that matrix's largest row sum so far


def begin_search(clamped: ClampedNetwork, state: InferenceState) -> tuple[Mapping[int, Probe], Lanczos]:
    """Return a probe for each term that touches a free node, and the iteration at a random unit vector."""
    terms = {
        index: clamped.terms[index]
        for index in clamped.active
        if not clamped.terms[index].nodes.isdisjoint(clamped.free)
    }
    from_weights_alone = all(term.is_plain_dense or _is_piecewise_linear_conv(term) for term in terms.values())
    rows = 1 if from_weights_alone else state.samples
    keys = state.example.new_ones(rows, dtype=torch.int64)  # the same noise for every sample, on every rank
    probes = {index: _probe(clamped, state, index, keys, from_weights_alone=from_weights_alone) for index in terms}

    vector = {node: _random_values(clamped, node, keys, like=state.example) for node in clamped.free}
    vector = _scaled(clamped, vector, _inner(clamped, vector, vector).rsqrt())
    previous = {node: torch.zeros_like(values) for node, values in vector.items()}
    zeros = state.example.new_zeros(rows)
    return probes, Lanczos(vector, previous, off_diagonal=zeros, bound=zeros.clone())


def search_step(clamped: ClampedNetwork, probes: Mapping[int, Probe], search: Lanczos) -> tuple[Lanczos, list[Tensor]]:
    """Take one Lanczos step. As the body of `repeat` it also returns a row, which is empty."""
    vector = search.vector
    if clamped.config.method == "error":
        product = _hessian_of_errors_times(clamped, probes, vector)
    else:
        product = _hessian_of_states_times(clamped, probes, vector)
    diagonal = _inner(clamped, product, vector)

    along_vector = _scaled(clamped, vector, diagonal)
    along_previous = _scaled(clamped, search.previous, search.off_diagonal)
    orthogonal = {node: product[node] - along_vector[node] - along_previous[node] for node in vector}
    length = _inner(clamped, orthogonal, orthogonal).sqrt()

    bound = torch.maximum(search.bound, diagonal + search.off_diagonal + length)
    next_vector = _scaled(clamped, orthogonal, 1 / length.clamp_min(_SHORTEST_VECTOR))
    return Lanczos(next_vector, previous=vector, off_diagonal=length, bound=bound), []


def rate_from(clamped: ClampedNetwork, search: Lanczos) -> Tensor:
    """Return the rate for the curvature that the search has found."""
    # Multipliers at the rate α are stable while rate * curvature * (2 + α) < 4.
    margin = min(1, 3 / (2 + clamped.config.multipliers))
    return margin / search.bound.clamp_min(_LEAST_CURVATURE)


def _is_piecewise_linear_conv(term: Term) -> bool:
    """Whether a term is a convolution with no smooth maximum. Its gain then hardly depends on its input."""
    return type(term.prediction) is Conv and term.prediction.pool_temperature == 0


def _probe(
    clamped: ClampedNetwork, state: InferenceState, index: int, keys: Tensor, *, from_weights_alone: bool
) -> Probe:
    """Return the point at which to make term number `index` linear."""
    term = clamped.terms[index]
    cache = state.caches[index]
    if term.is_plain_dense:  # its product is linear already
        return Probe([], Measurement(None, preactivation=None, mean=None, work=cache.work, activated=[]))
    inputs = cache.inputs
    gates = cache.work.gates
    if from_weights_alone:  # any point will do: it only picks the winners of the pooling
        inputs = [_random_values(clamped, node, keys + 1, like=inputs[0]) for node in term.prediction.sources]
        gates = None
    work = Workspace("fp32", gates)
    preactivation = term.prediction.predict(work, inputs)
    return Probe(inputs, Measurement(None, preactivation, mean=None, work=work, activated=[]))


def _hessian_of_states_times(clamped: ClampedNetwork, probes: Mapping[int, Probe], vector: Nodes) -> Nodes:
    """Multiply a vector by the energy's Hessian in the states."""
    summands = []
    for index, probe in probes.items():
        term = clamped.terms[index]
        curvature = _curvature_in_error(clamped, term)
        error = plus(term.target.get(vector), _jvp(term, probe, vector), factor=-1)
        assert error is not None
        if term.predicts_free_node:
            summands.append(Summand(term.target, error, curvature))
        for source, feedback in _vjp(term, probe, error, vector):
            summands.append(Summand(source, feedback, -curvature))
    for node, prior in clamped.network.latent_priors.items():
        summands.append(Summand(NodeSlice(node), vector[node], prior.l2))
    totals = clamped.add_up(summands, vector)
    return {node: totals[node] if node in totals else torch.zeros_like(vector[node]) for node in vector}


def _hessian_of_errors_times(clamped: ClampedNetwork, probes: Mapping[int, Probe], vector: Nodes) -> Nodes:
    """Multiply a vector by the energy's Hessian in the errors, in one pass up the network and one down."""
    order = [index for index in clamped.sources_first if index in probes]
    deltas = dict(vector)
    for index in order:
        term = clamped.terms[index]
        add_to(deltas, term.target.node, _jvp(term, probes[index], deltas))

    priors = clamped.network.latent_priors
    product = {node: deltas[node] * (priors[node].l2 if node in priors else 0) for node in vector}
    for index in reversed(order):
        term = clamped.terms[index]
        node = term.target.node
        curvature = _curvature_in_error(clamped, term)
        at_target = product[node] if term.predicts_free_node else deltas[node] * curvature
        for source, feedback in _vjp(term, probes[index], at_target, vector):
            product[source.node] = product[source.node] + feedback
        if term.predicts_free_node:
            product[node] = product[node] + vector[node] * curvature
    return product


def _jvp(term: Term, probe: Probe, vector: Nodes) -> Tensor | None:
    """Return how the prediction moves when the nodes move by `vector`, with every activation at its steepest."""
    input_deltas = []
    for source, f in zip(term.sources, term.source_activations, strict=True):
        delta = source.get(vector)
        input_deltas.append(delta if f is None else plus(None, delta, factor=f.slope))
    skip_delta = None if term.skip is None else term.skip.get(vector)
    return plus(skip_delta, _preactivation_delta(term, probe, input_deltas), factor=term.activation.slope)


def _preactivation_delta(term: Term, probe: Probe, input_deltas: Sequence[Tensor | None]) -> Tensor | None:
    """Return how A moves with its inputs: exactly for a dense prediction, and else by a finite difference."""
    if all(delta is None for delta in input_deltas):
        return None
    if term.is_plain_dense:
        assert isinstance(term.prediction, Dense)
        return term.prediction.product(probe.measured.work, input_deltas, None)
    units = max(x[0:1].numel() for x in probe.inputs)
    step = units**0.5 * _FINITE_DIFFERENCE  # the vector has a length of 1 over all its units
    moved = [x if delta is None else x + step * delta for x, delta in zip(probe.inputs, input_deltas, strict=True)]
    assert probe.measured.preactivation is not None
    work = Workspace("fp32", probe.measured.work.gates)
    return (term.prediction.predict(work, moved) - probe.measured.preactivation) / (step or 1)


def _vjp(term: Term, probe: Probe, at_target: Tensor, vector: Nodes) -> list[tuple[NodeSlice, Tensor]]:
    """Carry `at_target` back to the nodes of `vector`, with every activation at its steepest."""
    feedback = []
    if term.skip is not None and term.skip.node in vector:
        feedback.append((term.skip, at_target))
    wanted = [source.node in vector for source in term.sources]
    if not any(wanted):
        return feedback
    gradients = term.source_gradients(probe.measured, at_target, vector, wanted)
    for source, f, gradient in zip(term.sources, term.source_activations, gradients, strict=True):
        source_slope = 1 if f is None else f.slope
        scaled = plus(None, gradient, factor=term.activation.slope * source_slope)
        if scaled is not None:
            feedback.append((source, scaled))
    return feedback


def _curvature_in_error(clamped: ClampedNetwork, term: Term) -> float:
    """Return the largest second derivative of a term's energy in its own error."""
    curvature = term.weight
    if clamped.learning.nudges_loss and term.target.node == LABEL:
        curvature *= clamped.learning.beta
    if term.error_model is not None:
        curvature *= term.error_model.curvature
    return curvature


def _inner(clamped: ClampedNetwork, a: Nodes, b: Nodes) -> Tensor:
    """Return the inner product of each row of two vectors."""
    return torch.stack([clamped.sum_each_sample(node, a[node] * b[node]) for node in a]).sum(0)


def _scaled(clamped: ClampedNetwork, vector: Nodes, factors: Tensor) -> dict[str, Tensor]:
    """Multiply each row of a vector by its own factor."""
    return {node: values * clamped.spread(node, factors) for node, values in vector.items()}


def _random_values(clamped: ClampedNetwork, node: str, keys: Tensor, like: Tensor) -> Tensor:
    return noise.normal(clamped.spread(node, keys), clamped.units(node, like.device), like.dtype)
