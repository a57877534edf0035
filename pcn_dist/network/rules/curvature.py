"""`inference.rate: auto`: the inverse of the energy's largest curvature in the latents.

The curvature is that of the network with every activation at its steepest, so it holds however the gates move
during inference. It follows from the weights alone, and so needs no communication and no checkpoint. Only a
user's own prediction, which may bend anywhere, is measured at each sample's start, and gives each its own rate.

A few Lanczos steps reduce the Hessian to a tridiagonal matrix. Its largest row sum is at most 1.4 times the largest
curvature, and descent stays stable down to half of it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.nodes import LABEL, Nodes
from pcn_dist.network.conv import Conv
from pcn_dist.network.dense import Dense
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import Error, InferenceState, NodeSlice
from pcn_dist.network.rules.term import Term
from pcn_dist.numerics.rows import add_to, plus
from pcn_dist.numerics.workspace import Workspace

LANCZOS_STEPS = 8
_NUDGE = 1e-2  # of a finite difference, on values near 1
_TINY = 1e-20


class Probe(NamedTuple):
    """One term, where it is made linear."""

    inputs: list[Tensor]
    at: Error


class Lanczos(NamedTuple):
    vector: Nodes
    previous: Nodes
    coupling: Tensor  # between the two, for each row
    bound: Tensor


def begin_search(clamped: ClampedNetwork, state: InferenceState) -> tuple[Mapping[int, Probe], Lanczos]:
    terms = {index: clamped.terms[index] for index in clamped.active}
    terms = {index: term for index, term in terms.items() if not term.nodes.isdisjoint(clamped.free)}
    is_known = all(term.is_plain_dense or type(term.prediction) is Conv for term in terms.values())
    like = state.caches[0].mean
    keys = like.new_ones(1 if is_known else state.samples, dtype=torch.int64)
    probes = {index: _probe(clamped, term, state, index, keys, is_known) for index, term in terms.items()}
    vector = {node: _normal(clamped, node, like, keys) for node in clamped.free}
    zero = like.new_zeros(len(keys))
    vector = _scaled(clamped, vector, _inner(clamped, vector, vector).rsqrt())
    return probes, Lanczos(vector, {node: torch.zeros_like(v) for node, v in vector.items()}, zero, zero.clone())


def search_step(clamped: ClampedNetwork, probes: Mapping[int, Probe], search: Lanczos) -> tuple[Lanczos, list[Tensor]]:
    vector, previous, coupling, bound = search
    times_hessian = _on_errors if clamped.config.method == "error" else _on_states
    image = times_hessian(clamped, probes, vector)
    diagonal = _inner(clamped, image, vector)
    along, behind = _scaled(clamped, vector, diagonal), _scaled(clamped, previous, coupling)
    rest = {node: image[node] - along[node] - behind[node] for node in vector}
    length = _inner(clamped, rest, rest).sqrt()
    bound = torch.maximum(bound, diagonal + coupling + length)
    return Lanczos(_scaled(clamped, rest, 1 / length.clamp_min(_TINY)), vector, length, bound), []


def rate_from(clamped: ClampedNetwork, search: Lanczos) -> Tensor:
    """Multipliers are stable while rate * curvature * (2 + α) < 4."""
    return min(1, 3 / (2 + clamped.config.multipliers)) / search.bound.clamp_min(1e-6)


def _probe(
    clamped: ClampedNetwork, term: Term, state: InferenceState, index: int, keys: Tensor, is_known: bool
) -> Probe:
    if term.is_plain_dense:
        return Probe([], Error(None, None, None, state.caches[index].work, []))
    inputs = state.caches[index].inputs
    if is_known:  # any point will do: it only picks the winners of the pooling
        inputs = [_normal(clamped, node, inputs[0], keys + 1) for node in term.prediction.sources]
    work = Workspace("fp32")
    return Probe(inputs, Error(None, term.prediction.predict(work, inputs), None, work, []))


def _on_states(clamped: ClampedNetwork, probes: Mapping[int, Probe], vector: Nodes) -> dict[str, Tensor]:
    parts = []
    for index, probe in probes.items():
        term = clamped.terms[index]
        error = plus(term.target.of(vector), _forward(term, probe, vector), -1)
        assert error is not None
        parts += [(term.target, error, _stiffness(clamped, term))] * term.predicts_free_node
        parts += [(place, part, -_stiffness(clamped, term)) for place, part in _backward(term, probe, error, vector)]
    parts += [(NodeSlice(node), vector[node], prior.l2) for node, prior in clamped.network.latent_priors.items()]
    totals = clamped.add_up(parts, vector)
    return {node: totals[node] if node in totals else torch.zeros_like(v) for node, v in vector.items()}


def _on_errors(clamped: ClampedNetwork, probes: Mapping[int, Probe], vector: Nodes) -> dict[str, Tensor]:
    order, moves = [index for index in clamped.sources_first if index in probes], dict(vector)
    for index in order:
        add_to(moves, clamped.terms[index].target.node, _forward(clamped.terms[index], probes[index], moves))
    priors = clamped.network.latent_priors
    image = {node: moves[node] * (priors[node].l2 if node in priors else 0) for node in vector}
    for index in reversed(order):
        term, node = clamped.terms[index], clamped.terms[index].target.node
        value = image[node] if term.predicts_free_node else moves[node] * _stiffness(clamped, term)
        for place, part in _backward(term, probes[index], value, vector):
            image[place.node] = image[place.node] + part
        if term.predicts_free_node:
            image[node] = image[node] + vector[node] * _stiffness(clamped, term)
    return image


def _forward(term: Term, probe: Probe, vector: Nodes) -> Tensor | None:
    """How the prediction moves with the nodes."""
    moves = [place.of(vector) for place in term.sources]
    moves = [
        v if v is None or f is None else plus(None, v, f.slope)
        for v, f in zip(moves, term.source_activations, strict=True)
    ]
    change = None
    if isinstance(term.prediction, Dense) and term.is_plain_dense and any(v is not None for v in moves):
        change = term.prediction.product(probe.at.work, moves, None)
    elif any(v is not None for v in moves):
        size = max(x[0:1].numel() for x in probe.inputs) ** 0.5 * _NUDGE
        nudged = [x if v is None else x + size * v for x, v in zip(probe.inputs, moves, strict=True)]
        assert probe.at.drive is not None
        change = (term.prediction.predict(Workspace("fp32"), nudged) - probe.at.drive) / (size or 1)
    return plus(None if term.skip is None else term.skip.of(vector), change, term.activation.slope)


def _backward(term: Term, probe: Probe, value: Tensor, vector: Nodes) -> list[tuple[NodeSlice, Tensor]]:
    wanted = [place.node in vector for place in term.sources]
    parts = [] if term.skip is None or term.skip.node not in vector else [(term.skip, value)]
    gradients = term.source_gradients(probe.at, value, vector, wanted) if any(wanted) else []
    for place, f, gradient in zip(term.sources, term.source_activations, gradients, strict=False):
        if (part := plus(None, gradient, term.activation.slope * (1 if f is None else f.slope))) is not None:
            parts.append((place, part))
    return parts


def _stiffness(clamped: ClampedNetwork, term: Term) -> float:
    nudge = clamped.learning.beta if clamped.learning.nudges_loss and term.target.node == LABEL else 1
    return nudge * term.weight * (1 if term.prediction.error_model is None else term.prediction.error_model.curvature)


def _inner(clamped: ClampedNetwork, a: Nodes, b: Nodes) -> Tensor:
    return torch.stack([clamped.sum_each_sample(node, a[node] * b[node]) for node in a]).sum(0)


def _scaled(clamped: ClampedNetwork, vector: Nodes, by: Tensor) -> dict[str, Tensor]:
    return {node: values * clamped.spread(node, by) for node, values in vector.items()}


def _normal(clamped: ClampedNetwork, node: str, like: Tensor, keys: Tensor) -> Tensor:
    return noise.normal(clamped.spread(node, keys), clamped.units(node, like.device), like.dtype)
