"""Rules that carry an error through the whole network, and so are not layer-local."""

from torch import Tensor

from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.latent_steps import advance, count_step
from pcn_dist.rules.state import State, plus, value_at


def step(circuit: Circuit, state: State) -> State:
    """`inference.method: error`. The variables are the free nodes' errors, and the shifts of those with none."""
    pulls, variables = pull_back(circuit, state), dict(state.shifts)
    for index in circuit.sources_first:
        link, error = circuit.links[index], state.errors[index].value
        if link.predicts_free_node and error is not None:
            variables[link.target.block] = error
            _add(pulls, link.target.block, error, -link.weight)
        elif link.predicts_free_node:
            variables.pop(link.target.block, None)
    state = count_step(state)
    moved, memory = advance(circuit, state, circuit.free, variables, pulls, with_priors=False)
    shifts, errors = dict(moved), list(state.errors)
    for index in circuit.sources_first:
        link, node = circuit.links[index], circuit.links[index].target.block
        shifts.pop(node, None)
        errors[index] = link.measure(state.anchors[index], state.starts, shifts)
        if link.predicts_free_node:  # it moves by what it takes to have the error that it now has
            _add(shifts, node, plus(moved.get(node), errors[index].value, -1))
            errors[index] = errors[index]._replace(value=moved.get(node))
    return state._replace(shifts=shifts, errors=errors, memory=memory)


def backpropagate(circuit: Circuit, state: State) -> State:
    """The baseline. Leaves errors for which the Hebbian rule gives backprop's gradient."""
    pulls, errors = pull_back(circuit, state), list(state.errors)
    for index in circuit.active:
        link = circuit.links[index]
        if link.target.block in pulls:
            errors[index] = errors[index]._replace(value=pulls[link.target.block] / link.weight)
    return state._replace(errors=errors)


def pull_back(circuit: Circuit, state: State) -> dict[str, Tensor]:
    """Minus the gradient of the clamped nodes' energy and the priors at each free node, through all between."""
    pulls: dict[str, Tensor] = {}
    for node, prior in circuit.network.latent_priors.items():
        _add(pulls, node, value_at(circuit.places[node], state.starts, state.shifts), -prior.l2)
    for index in reversed(circuit.sources_first):
        link, error = circuit.links[index], state.errors[index]
        value, factor = (pulls.get(link.target.block), 1.0) if link.predicts_free_node else (error.value, link.weight)
        for place, feedback in link.feed_back(error, value, state, circuit.free) if value is not None else ():
            _add(pulls, place.block, feedback, factor)
    return pulls


def _add(totals: dict[str, Tensor], node: str, term: Tensor | None, factor: float = 1) -> None:
    if (total := plus(totals.get(node), term, factor)) is not None:
        totals[node] = total
