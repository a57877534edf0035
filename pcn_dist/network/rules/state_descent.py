"""`inference.method: state`, which is layer-local.

A = X Wᵀ + b        E = target - f(A)        H = E * f'(A)

pull on X = H W of each prediction that reads X  -  E of each prediction of X
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import add_to, plus


def variables(clamped: ClampedNetwork, state: InferenceState) -> Nodes:
    return state.deltas


def neg_grads(
    clamped: ClampedNetwork, state: InferenceState, nodes: Collection[str], terms: Iterable[int]
) -> dict[str, Tensor]:
    """At each of these nodes that feels any. Under L1, it is the one whose plain step lands on the soft threshold."""
    parts = []
    for index in terms:
        term, error = clamped.terms[index], state.errors[index]
        if (e := state.weighted_error(index)) is None:
            continue
        parts += [(place, feedback, term.weight) for place, feedback in term.feed_back(error, e, state, nodes)]
        if term.target.node in nodes:
            parts.append((term.target, e if term.prediction.error_model is None else error.extra[0], -term.weight))
    totals = clamped.add_up(parts, state.initial)
    for node, prior in clamped.network.latent_priors.items():
        if node in nodes:
            add_to(totals, node, x := state.value(clamped.places[node]), -prior.l2)
            if prior.l1:
                threshold = (x / rate_at(clamped, state, node) + totals[node]).clamp(-prior.l1, prior.l1)
                totals[node] = totals[node] - threshold
    return totals


def move_to(
    clamped: ClampedNetwork, state: InferenceState, deltas: Nodes, nodes: Collection[str], terms: Iterable[int]
) -> InferenceState:
    """Only `nodes` have moved. A prediction whose sources are not among them needs no new product."""
    errors = list(state.errors)
    for index in terms:
        term, error = clamped.terms[index], errors[index]
        if len(clamped.turns) > 1 and term.is_squared and term.reads.isdisjoint(nodes):
            value = plus(plus(error.value, term.target.of(state.deltas), -1), term.target.of(deltas))
            errors[index] = error._replace(value=value)
        else:
            errors[index] = term.measure(state.caches[index], state.initial, deltas)
    return state._replace(deltas=deltas, errors=errors)


def measure(clamped: ClampedNetwork, state: InferenceState, terms: Iterable[int]) -> InferenceState:
    """These terms' errors, at the nodes' present values."""
    errors = list(state.errors)
    for index in terms:
        errors[index] = clamped.terms[index].measure(state.caches[index], state.initial, state.deltas)
    return state._replace(errors=errors)


def rate_at(clamped: ClampedNetwork, state: InferenceState, node: str) -> Scalar:
    if state.rate is not None:
        return clamped.spread(node, state.rate)
    return 1.0 if isinstance(clamped.config.rate, str) else clamped.config.rate


def keep_zeros(
    clamped: ClampedNetwork, state: InferenceState, deltas: Nodes, neg_grads: Nodes, memory: Mapping[str, Any]
) -> Nodes:
    """What a plain step's soft threshold sends to zero is exactly zero, though the step to it was rounded."""
    for node, prior in clamped.network.latent_priors.items():
        if prior.l1 and node in neg_grads and not memory.get(node):
            start, step = state.initial[node], (neg_grads[node].abs() + prior.l1) * rate_at(clamped, state, node)
            is_zero = (start + deltas[node]).abs() <= 8 * torch.finfo(start.dtype).eps * (start.abs() + step)
            deltas = {**deltas, node: torch.where(is_zero, -start, deltas[node])}
    return deltas
