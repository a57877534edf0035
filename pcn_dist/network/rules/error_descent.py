"""`inference.method: error`, and backprop. Both carry an error through the whole network, and are not layer-local."""

from collections.abc import Collection, Iterable

from torch import Tensor

from pcn_dist.inference.nodes import Nodes
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import add_to, plus


def variables(clamped: ClampedNetwork, state: InferenceState) -> Nodes:
    """The free nodes' errors, and the shifts of those that nothing predicts."""
    errors = {clamped.terms[index].target.node: state.errors[index].value for index in clamped.sources_first}
    found = {node: errors[node] if node in errors else state.deltas.get(node) for node in clamped.free}
    return {node: value for node, value in found.items() if value is not None}


def neg_grads(
    clamped: ClampedNetwork, state: InferenceState, nodes: Collection[str], terms: Iterable[int]
) -> dict[str, Tensor]:
    totals = pull_back(clamped, state)
    for index in clamped.sources_first:
        if (term := clamped.terms[index]).predicts_free_node:
            add_to(totals, term.target.node, state.weighted_error(index), -term.weight)
    return totals


def move_to(
    clamped: ClampedNetwork, state: InferenceState, moved: Nodes, nodes: Collection[str], terms: Iterable[int]
) -> InferenceState:
    """Each node shifts by what it takes to have its new error."""
    deltas, errors = dict(moved), list(state.errors)
    for index in clamped.sources_first:
        term, node = clamped.terms[index], clamped.terms[index].target.node
        deltas.pop(node, None)
        errors[index] = term.measure(state.caches[index], state.initial, deltas)
        if term.predicts_free_node:
            add_to(deltas, node, plus(moved.get(node), errors[index].value, -1))
            errors[index] = errors[index]._replace(value=moved.get(node))
    return state._replace(deltas=deltas, errors=errors)


def backpropagate(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """The baseline. Leaves errors for which the Hebbian rule gives backprop's gradient."""
    totals, errors = pull_back(clamped, state), list(state.errors)
    for index in clamped.active:
        if (term := clamped.terms[index]).target.node in totals:
            errors[index] = errors[index]._replace(value=totals[term.target.node] / term.weight)
    return state._replace(errors=errors)


def pull_back(clamped: ClampedNetwork, state: InferenceState) -> dict[str, Tensor]:
    """Minus the gradient of the clamped nodes' energy and the priors at each free node, through all between."""
    totals: dict[str, Tensor] = {}
    for node, prior in clamped.network.latent_priors.items():
        add_to(totals, node, state.value(clamped.places[node]), -prior.l2)
    for index in reversed(clamped.sources_first):
        term = clamped.terms[index]
        value = totals.get(term.target.node) if term.predicts_free_node else state.weighted_error(index)
        for place, part in term.feed_back(state.errors[index], value, state, clamped.free) if value is not None else ():
            add_to(totals, place.node, part, 1.0 if term.predicts_free_node else term.weight)
    return totals
