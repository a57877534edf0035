"""`inference.method: error`, and backprop. Both carry an error through the whole network, and are not layer-local."""

from collections.abc import Collection, Iterable

from torch import Tensor

from pcn_dist.inference.nodes import Nodes
from pcn_dist.network.rules.clamped_network import Circuit
from pcn_dist.network.rules.state import State
from pcn_dist.numerics.rows import add_to, plus


def variables(circuit: Circuit, state: State) -> Nodes:
    """The free nodes' errors, and the shifts of those that nothing predicts."""
    errors = {circuit.terms[index].target.node: state.errors[index].value for index in circuit.sources_first}
    found = {node: errors[node] if node in errors else state.shifts.get(node) for node in circuit.free}
    return {node: value for node, value in found.items() if value is not None}


def pulls(circuit: Circuit, state: State, nodes: Collection[str], terms: Iterable[int]) -> dict[str, Tensor]:
    totals = pull_back(circuit, state)
    for index in circuit.sources_first:
        if (term := circuit.terms[index]).predicts_free_node:
            add_to(totals, term.target.node, state.weighted_error(index), -term.weight)
    return totals


def move_to(circuit: Circuit, state: State, moved: Nodes, nodes: Collection[str], terms: Iterable[int]) -> State:
    """Each node shifts by what it takes to have its new error."""
    shifts, errors = dict(moved), list(state.errors)
    for index in circuit.sources_first:
        term, node = circuit.terms[index], circuit.terms[index].target.node
        shifts.pop(node, None)
        errors[index] = term.measure(state.anchors[index], state.initial, shifts)
        if term.predicts_free_node:
            add_to(shifts, node, plus(moved.get(node), errors[index].value, -1))
            errors[index] = errors[index]._replace(value=moved.get(node))
    return state._replace(shifts=shifts, errors=errors)


def backpropagate(circuit: Circuit, state: State) -> State:
    """The baseline. Leaves errors for which the Hebbian rule gives backprop's gradient."""
    totals, errors = pull_back(circuit, state), list(state.errors)
    for index in circuit.active:
        if (term := circuit.terms[index]).target.node in totals:
            errors[index] = errors[index]._replace(value=totals[term.target.node] / term.weight)
    return state._replace(errors=errors)


def pull_back(circuit: Circuit, state: State) -> dict[str, Tensor]:
    """Minus the gradient of the clamped nodes' energy and the priors at each free node, through all between."""
    totals: dict[str, Tensor] = {}
    for node, prior in circuit.network.latent_priors.items():
        add_to(totals, node, state.value(circuit.places[node]), -prior.l2)
    for index in reversed(circuit.sources_first):
        term = circuit.terms[index]
        value = totals.get(term.target.node) if term.predicts_free_node else state.weighted_error(index)
        for place, part in term.feed_back(state.errors[index], value, state, circuit.free) if value is not None else ():
            add_to(totals, place.node, part, 1.0 if term.predicts_free_node else term.weight)
    return totals
