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

from pcn_dist.model.conv import Conv
from pcn_dist.model.dense import Dense
from pcn_dist.model.workspace import Workspace
from pcn_dist.rules import noise
from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.link import Link
from pcn_dist.rules.state import Error, Nodes, Place, State, plus
from pcn_dist.rules.sums import Sums

LANCZOS_STEPS = 8
_NUDGE = 1e-2  # of a finite difference, on values near 1
_TINY = 1e-20


class Probe(NamedTuple):
    """One link, where it is made linear."""

    inputs: list[Tensor]
    at: Error


class Lanczos(NamedTuple):
    vector: Nodes
    previous: Nodes
    coupling: Tensor  # between the two, for each row
    bound: Tensor


def begin_search(circuit: Circuit, state: State) -> tuple[Mapping[int, Probe], Lanczos]:
    links = {index: circuit.links[index] for index in circuit.active}
    links = {index: link for index, link in links.items() if not link.blocks.isdisjoint(circuit.free)}
    is_known = all(link.is_plain_dense or type(link.prediction) is Conv for link in links.values())
    like = state.anchors[0].mean
    keys = like.new_ones(1 if is_known else circuit.samples(state), dtype=torch.int64)
    probes = {index: _probe(circuit, link, state, index, keys, is_known) for index, link in links.items()}
    vector = {block: noise.normal_like(circuit, block, like, keys) for block in circuit.free}
    zero = like.new_zeros(len(keys))
    vector = _scaled(circuit, vector, _inner(circuit, vector, vector).rsqrt())
    return probes, Lanczos(vector, {block: torch.zeros_like(v) for block, v in vector.items()}, zero, zero.clone())


def search_step(circuit: Circuit, probes: Mapping[int, Probe], search: Lanczos) -> tuple[Lanczos, list[Tensor]]:
    vector, previous, coupling, bound = search
    times_hessian = _on_errors if circuit.config.method == "error" else _on_states
    image = times_hessian(circuit, probes, vector)
    diagonal = _inner(circuit, image, vector)
    along, behind = _scaled(circuit, vector, diagonal), _scaled(circuit, previous, coupling)
    rest = {block: image[block] - along[block] - behind[block] for block in vector}
    length = _inner(circuit, rest, rest).sqrt()
    bound = torch.maximum(bound, diagonal + coupling + length)
    return Lanczos(_scaled(circuit, rest, 1 / length.clamp_min(_TINY)), vector, length, bound), []


def rate_from(circuit: Circuit, search: Lanczos) -> Tensor:
    """Multipliers are stable while rate * curvature * (2 + α) < 4."""
    return min(1, 3 / (2 + circuit.config.multipliers)) / search.bound.clamp_min(1e-6)


def _probe(circuit: Circuit, link: Link, state: State, index: int, keys: Tensor, is_known: bool) -> Probe:
    if link.is_plain_dense:
        return Probe([], Error(None, None, None, state.anchors[index].work, []))
    inputs = state.anchors[index].inputs
    if is_known:  # any point will do: it only picks the winners of the pooling
        inputs = [noise.normal_like(circuit, node, inputs[0], keys + 1) for node in link.prediction.sources]
    work = Workspace("fp32")
    return Probe(inputs, Error(None, link.prediction.predict(work, inputs), None, work, []))


def _on_states(circuit: Circuit, probes: Mapping[int, Probe], vector: Nodes) -> dict[str, Tensor]:
    sums = Sums(vector)
    for index, probe in probes.items():
        link = circuit.links[index]
        error = plus(link.target.of(vector), _forward(link, probe, vector), -1)
        assert error is not None
        if link.predicts_free_node:
            sums.add(link.target, error, _stiffness(link))
        for place, term in _backward(link, probe, error, vector):
            sums.add(place, term, -_stiffness(link))
    for node, prior in circuit.network.latent_priors.items():
        sums.add(Place(node), vector[node], prior.l2)
    totals = sums.totals()
    return {block: totals[block] if block in totals else torch.zeros_like(v) for block, v in vector.items()}


def _on_errors(circuit: Circuit, probes: Mapping[int, Probe], vector: Nodes) -> dict[str, Tensor]:
    order, moves = [index for index in circuit.sources_first if index in probes], dict(vector)
    for index in order:
        if (
            change := plus(circuit.links[index].target.of(moves), _forward(circuit.links[index], probes[index], moves))
        ) is not None:
            moves[circuit.links[index].target.block] = change
    priors = circuit.network.latent_priors
    image = {node: moves[node] * (priors[node].l2 if node in priors else 0) for node in vector}
    for index in reversed(order):
        link, node = circuit.links[index], circuit.links[index].target.block
        value = image[node] if link.predicts_free_node else moves[node] * _stiffness(link)
        for place, term in _backward(link, probes[index], value, vector):
            image[place.block] = image[place.block] + term
        if link.predicts_free_node:
            image[node] = image[node] + vector[node] * _stiffness(link)
    return image


def _forward(link: Link, probe: Probe, vector: Nodes) -> Tensor | None:
    """How the prediction moves with the nodes."""
    moves = [place.of(vector) for place in link.sources]
    moves = [
        v if v is None or f is None else plus(None, v, f.slope)
        for v, f in zip(moves, link.source_activations, strict=True)
    ]
    change = None
    if isinstance(link.prediction, Dense) and link.is_plain_dense and any(v is not None for v in moves):
        change = link.prediction.product(probe.at.work, moves, None)
    elif any(v is not None for v in moves):
        size = max(x[0:1].numel() for x in probe.inputs) ** 0.5 * _NUDGE
        nudged = [x if v is None else x + size * v for x, v in zip(probe.inputs, moves, strict=True)]
        assert probe.at.drive is not None
        change = (link.prediction.predict(Workspace("fp32"), nudged) - probe.at.drive) / (size or 1)
    return plus(None if link.skip is None else link.skip.of(vector), change, link.activation.slope)


def _backward(link: Link, probe: Probe, value: Tensor, vector: Nodes) -> list[tuple[Place, Tensor]]:
    wanted = [place.block in vector for place in link.sources]
    terms = [] if link.skip is None or link.skip.block not in vector else [(link.skip, value)]
    gradients = link.source_gradients(probe.at, value, vector, wanted) if any(wanted) else []
    for place, f, gradient in zip(link.sources, link.source_activations, gradients, strict=False):
        if (term := plus(None, gradient, link.activation.slope * (1 if f is None else f.slope))) is not None:
            terms.append((place, term))
    return terms


def _stiffness(link: Link) -> float:
    return link.weight * (1 if link.prediction.error_model is None else link.prediction.error_model.curvature)


def _inner(circuit: Circuit, a: Nodes, b: Nodes) -> Tensor:
    products = ((block, a[block] * b[block]) for block in a)
    return torch.stack(
        [p.sum((0, 2)) if block in circuit.stacks else p.flatten(1).sum(1) for block, p in products]
    ).sum(0)


def _scaled(circuit: Circuit, vector: Nodes, by: Tensor) -> dict[str, Tensor]:
    return {k: v * by.view(-1, *[1] * (1 if k in circuit.stacks else v.dim() - 1)) for k, v in vector.items()}
