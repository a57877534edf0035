"""Inference: the latents descend the energy while the weights stay fixed.

A step takes the pull on the states or on the errors, lets the solver move them, and measures the errors there.
With multipliers, E + λ stands for E in both rules, and λ += α E between the steps.
"""

from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.advance import advance
from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.solvers import Iterate, rounding_of
from pcn_dist.network.rules import error_descent, state_descent
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import sample_energies, total_energy
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.products import widened
from pcn_dist.numerics.rows import plus

_METHODS = {"state": state_descent, "error": error_descent}


def step(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """All latents move from one snapshot or, under `inference.order`, each in its turn."""
    method, state = _METHODS[clamped.config.method], _raise_multipliers(clamped, state)
    state = state if state.step is None else state._replace(step=state.step + 1)
    keys = None if state.keys is None or state.step is None else noise.of_step(state.keys, state.step)

    def chance(node: str) -> tuple[Tensor, Tensor]:
        assert keys is not None
        return clamped.spread(node, keys), clamped.units(node, keys.device)

    for nodes, terms in clamped.turns:
        point = _point(clamped, state, method.neg_grads(clamped, state, nodes, terms))
        rates = {node: state_descent.rate_at(clamped, state, node) for node in nodes}
        moved, memory = advance(clamped.solver, point, rates, state.memory, state.step, chance, state.caches[0].mean)
        moved = state_descent.keep_zeros(clamped, state, _times(moved, state.sizes), point.neg_grads, memory)
        state = method.move_to(clamped, state._replace(memory=memory), moved, nodes, terms)
    return with_energies(clamped, state)


def conclude(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """The last step is judged too."""
    if not (clamped.solver.takes_back and state.memory):
        return state
    method = _METHODS[clamped.config.method]
    best = clamped.solver.best(_point(clamped, state, {}), state.memory)
    state = method.move_to(clamped, state._replace(memory={}), _times(best.variables, state.sizes), *clamped.turns[0])
    return with_energies(clamped, state)


def with_energies(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    return state._replace(energies=sample_energies(clamped, state)) if clamped.solver.takes_back else state


def squared_gradient(clamped: ClampedNetwork, state: InferenceState) -> Tensor:
    """In the variables that inference descends, summed over the samples. Under L1, the least subgradient's."""
    neg_grads = _METHODS[clamped.config.method].neg_grads(clamped, state, clamped.free, clamped.active)
    total = widened(state.caches[0].mean.new_zeros(()))
    for node, pull in _times(neg_grads, state.sizes).items():
        squares = clamped.sum_each_sample(node, widened(pull).square())
        total = total + (squares if state.nudge is None else squares / state.nudge**2).sum()
    return total


def _point(clamped: ClampedNetwork, state: InferenceState, neg_grads: Nodes) -> Iterate:
    """Under `inference.relative`, a solver sees each latent in units of its size."""
    variables = _METHODS[clamped.config.method].variables(clamped, state)
    if state.sizes is not None:
        variables = {node: value / state.sizes[node] for node, value in variables.items()}
    energy = None if state.energies is None else total_energy(clamped, state.energies)
    return Iterate(variables, _times(neg_grads, state.sizes), energy, rounding_of(state.caches[0].mean.dtype))


def _times(values: Nodes, sizes: Nodes | None) -> Nodes:
    return values if sizes is None else {node: value * sizes[node] for node, value in values.items()}


def _raise_multipliers(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Before each step but the first. The error of a clamped node has no multiplier."""
    if not clamped.config.multipliers:
        return state
    multipliers = list(state.multipliers or [None] * len(clamped.terms))
    for index in clamped.active if state.multipliers else ():
        if clamped.terms[index].predicts_free_node:
            multipliers[index] = plus(multipliers[index], state.errors[index].value, clamped.config.multipliers)
    return state._replace(multipliers=multipliers)
