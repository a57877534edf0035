"""`inference.method: state`, which is layer-local.

A = X Wᵀ + b        E = target - f(A)        H = E * f'(A)

pull on X = H W of each prediction that reads X  -  E of each prediction of X
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.network.rules.clamped_network import Circuit
from pcn_dist.network.rules.state import State
from pcn_dist.numerics.rows import add_to, plus


def variables(circuit: Circuit, state: State) -> Nodes:
    return state.shifts


def pulls(circuit: Circuit, state: State, nodes: Collection[str], terms: Iterable[int]) -> dict[str, Tensor]:
    """At each of these nodes that feels any. Under L1, it is the one whose plain step lands on the soft threshold."""
    parts = []
    for index in terms:
        term, error = circuit.terms[index], state.errors[index]
        if (e := state.weighted_error(index)) is None:
            continue
        parts += [(place, feedback, term.weight) for place, feedback in term.feed_back(error, e, state, nodes)]
        if term.target.node in nodes:
            parts.append((term.target, e if term.prediction.error_model is None else error.extra[0], -term.weight))
    totals = circuit.add_up(parts, state.initial)
    for node, prior in circuit.network.latent_priors.items():
        if node in nodes:
            add_to(totals, node, x := state.value(circuit.places[node]), -prior.l2)
            if prior.l1:
                threshold = (x / rate_at(circuit, state, node) + totals[node]).clamp(-prior.l1, prior.l1)
                totals[node] = totals[node] - threshold
    return totals


def move_to(circuit: Circuit, state: State, shifts: Nodes, nodes: Collection[str], terms: Iterable[int]) -> State:
    """Only `nodes` have moved. A prediction whose sources are not among them needs no new product."""
    errors = list(state.errors)
    for index in terms:
        term, error = circuit.terms[index], errors[index]
        if len(circuit.turns) > 1 and term.is_squared and term.reads.isdisjoint(nodes):
            value = plus(plus(error.value, term.target.of(state.shifts), -1), term.target.of(shifts))
            errors[index] = error._replace(value=value)
        else:
            errors[index] = term.measure(state.anchors[index], state.initial, shifts)
    return state._replace(shifts=shifts, errors=errors)


def measure(circuit: Circuit, state: State, terms: Iterable[int]) -> State:
    """These terms' errors, at the nodes' present values."""
    errors = list(state.errors)
    for index in terms:
        errors[index] = circuit.terms[index].measure(state.anchors[index], state.initial, state.shifts)
    return state._replace(errors=errors)


def rate_at(circuit: Circuit, state: State, node: str) -> Scalar:
    if state.rate is not None:
        return circuit.spread(node, state.rate)
    return 1.0 if isinstance(circuit.config.rate, str) else circuit.config.rate


def keep_zeros(circuit: Circuit, state: State, shifts: Nodes, pulls: Nodes, memory: Mapping[str, Any]) -> Nodes:
    """What a plain step's soft threshold sends to zero is exactly zero, though the step to it was rounded."""
    for node, prior in circuit.network.latent_priors.items():
        if prior.l1 and node in pulls and not memory.get(node):
            start, step = state.initial[node], (pulls[node].abs() + prior.l1) * rate_at(circuit, state, node)
            is_zero = (start + shifts[node]).abs() <= 8 * torch.finfo(start.dtype).eps * (start.abs() + step)
            shifts = {**shifts, node: torch.where(is_zero, -start, shifts[node])}
    return shifts
