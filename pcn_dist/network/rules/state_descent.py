"""`inference.method: state`: gradient descent on the latents themselves, which is layer-local.

With E = target - f(A) and H = E * f'(A) for each prediction, minus the energy's gradient at the latent X is

    H W of each prediction that reads X  -  E of each prediction of X

`variables`, `neg_grads` and `move_to` are what `inference_step.py` asks of a method. `error_descent.py` has them too.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.inference.solvers import rounding_of
from pcn_dist.network.rules.clamped_network import ClampedNetwork, Summand
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import add_to, plus


def variables(clamped: ClampedNetwork, state: InferenceState) -> Nodes:
    """Return what the solver moves: how far each latent is from its initial value."""
    return state.deltas


def neg_grads(
    clamped: ClampedNetwork, state: InferenceState, nodes: Collection[str], terms: Iterable[int]
) -> dict[str, Tensor]:
    """Return minus the energy's gradient at those of `nodes` where it is not zero. `terms` are those touching them."""
    summands = []
    for index in terms:
        error = state.weighted_error(index)
        if error is None:
            continue
        term = clamped.terms[index]
        measured = state.errors[index]
        for source, feedback in term.feed_back(measured, error, state.initial, to=nodes):
            summands.append(Summand(source, feedback, term.weight))
        if term.target.node in nodes:
            target_grad = error if measured.custom is None else measured.custom.target_grad
            summands.append(Summand(term.target, target_grad, -term.weight))
    totals = clamped.add_up(summands, state.initial)
    _add_priors(clamped, state, nodes, totals)
    return totals


def _add_priors(
    clamped: ClampedNetwork, state: InferenceState, nodes: Collection[str], totals: dict[str, Tensor]
) -> None:
    """Add minus the priors' gradients to `totals`.

    L1 has no gradient at zero, so it takes the subgradient with which a plain step lands on the soft threshold.
    """
    for node, prior in clamped.network.latent_priors.items():
        if node not in nodes:
            continue
        x = state.value(clamped.slices[node])
        add_to(totals, node, x, factor=-prior.l2)
        if prior.l1:
            subgradient = (x / rate_at(clamped, state, node) + totals[node]).clamp(-prior.l1, prior.l1)
            totals[node] = totals[node] - subgradient


def move_to(
    clamped: ClampedNetwork, state: InferenceState, deltas: Nodes, nodes: Collection[str], terms: Iterable[int]
) -> InferenceState:
    """Return the state at new `deltas`. Only `nodes` have moved, and `terms` are those touching them."""
    errors = list(state.errors)
    takes_turns = len(clamped.turns) > 1
    for index in terms:
        term = clamped.terms[index]
        if takes_turns and term.is_squared and term.reads.isdisjoint(nodes):
            # Only the target has moved, so no new product is needed.
            without_delta = plus(errors[index].value, term.target.get(state.deltas), factor=-1)
            errors[index] = errors[index]._replace(value=plus(without_delta, term.target.get(deltas)))
        else:
            errors[index] = term.measure(state.caches[index], state.initial, deltas)
    return state._replace(deltas=deltas, errors=errors)


def measure(clamped: ClampedNetwork, state: InferenceState, terms: Iterable[int]) -> InferenceState:
    """Compute these terms' errors anew, at the nodes' present values."""
    errors = list(state.errors)
    for index in terms:
        errors[index] = clamped.terms[index].measure(state.caches[index], state.initial, state.deltas)
    return state._replace(errors=errors)


def rate_at(clamped: ClampedNetwork, state: InferenceState, node: str) -> Scalar:
    """Return the step size of a node: one number, or under `inference.rate: auto` a tensor that broadcasts over it."""
    if state.rate is not None:
        return clamped.spread(node, state.rate)
    if isinstance(clamped.config.rate, str):
        return 1.0  # the solver finds its own
    return clamped.config.rate


def snap_to_zero(
    clamped: ClampedNetwork, state: InferenceState, deltas: Nodes, neg_grads: Nodes, memory: Mapping[str, Any]
) -> Nodes:
    """Return `deltas` with exact zeros wherever a plain step under an L1 prior missed zero only by rounding."""
    for node, prior in clamped.network.latent_priors.items():
        is_plain_step = node in neg_grads and not memory.get(node)
        if not (prior.l1 and is_plain_step):
            continue
        initial = state.initial[node]
        step_length = (neg_grads[node].abs() + prior.l1) * rate_at(clamped, state, node)
        is_zero = (initial + deltas[node]).abs() <= rounding_of(initial.dtype) * (initial.abs() + step_length)
        deltas = {**deltas, node: torch.where(is_zero, -initial, deltas[node])}
    return deltas
