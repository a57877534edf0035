"""`inference.method: error`, and the backprop baseline. Both carry a gradient through the whole network at once.

Descent on the errors takes each latent's error as the variable, and derives the latent from it: X = prediction + E.
The equilibria are those of descent on the states, and the label's pull does not fade with depth, but inference is no
longer layer-local. It needs a network with no cycle, and at most one prediction of each node.

`variables`, `neg_grads` and `move_to` are what `inference_step.py` asks of a method. All nodes move in one turn here.
"""

from collections.abc import Collection, Iterable

from torch import Tensor

from pcn_dist.inference.nodes import Nodes
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import add_to, plus


def variables(clamped: ClampedNetwork, state: InferenceState) -> Nodes:
    """Return what the solver moves: each free node's error or, if nothing predicts the node, its delta."""
    errors = {clamped.terms[index].target.node: state.errors[index].value for index in clamped.sources_first}
    variables = {}
    for node in clamped.free:
        variable = errors[node] if node in errors else state.deltas.get(node)
        if variable is not None:
            variables[node] = variable
    return variables


def neg_grads(
    clamped: ClampedNetwork, state: InferenceState, nodes: Collection[str], terms: Iterable[int]
) -> dict[str, Tensor]:
    """Return minus the energy's gradient at each variable where it is not zero."""
    totals = pull_back(clamped, state)
    for index in clamped.sources_first:
        term = clamped.terms[index]
        if term.predicts_free_node:
            add_to(totals, term.target.node, state.weighted_error(index), factor=-term.weight)
    return totals


def move_to(
    clamped: ClampedNetwork, state: InferenceState, variables: Nodes, nodes: Collection[str], terms: Iterable[int]
) -> InferenceState:
    """Return the state at new `variables`: from the input up, each node moves to its prediction plus its error."""
    deltas = dict(variables)
    errors = list(state.errors)
    for index in clamped.sources_first:
        term = clamped.terms[index]
        node = term.target.node
        new_error = deltas.pop(node, None)
        # This is the error that the node would have if it stayed at its initial value.
        measured = term.measure(state.caches[index], state.initial, deltas)
        if term.predicts_free_node:
            add_to(deltas, node, plus(new_error, measured.value, factor=-1))
            measured = measured._replace(value=new_error)
        errors[index] = measured
    return state._replace(deltas=deltas, errors=errors)


def backpropagate(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Replace the latents' errors with those for which the Hebbian rule gives backprop's gradient."""
    totals = pull_back(clamped, state)
    errors = list(state.errors)
    for index in clamped.active:
        term = clamped.terms[index]
        if term.target.node in totals:
            errors[index] = errors[index]._replace(value=totals[term.target.node] / term.weight)
    return state._replace(errors=errors)


def pull_back(clamped: ClampedNetwork, state: InferenceState) -> dict[str, Tensor]:
    """Backpropagate the energy of the clamped nodes and of the priors. Return minus its gradient at each free node."""
    totals: dict[str, Tensor] = {}
    for node, prior in clamped.network.latent_priors.items():
        add_to(totals, node, state.value(clamped.slices[node]), factor=-prior.l2)
    for index in reversed(clamped.sources_first):
        term = clamped.terms[index]
        if term.predicts_free_node:
            at_target = totals.get(term.target.node)
            factor = 1.0
        else:
            at_target = state.weighted_error(index)
            factor = term.weight
        if at_target is None:
            continue
        for source, feedback in term.feed_back(state.errors[index], at_target, state.initial, to=clamped.free):
            add_to(totals, source.node, feedback, factor)
    return totals
