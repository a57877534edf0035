"""Inference: the latents descend the energy while the weights stay fixed.

A step takes the pull on the states or on the errors, lets the solver move them, and measures the errors there.
With multipliers, E + λ stands for E in both rules, and λ += α E between the steps.
"""

from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.advance import advance
from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.solvers import Point, rounding_of
from pcn_dist.network.rules import error_descent, state_descent
from pcn_dist.network.rules.clamped_network import Circuit
from pcn_dist.network.rules.energy import sample_energies, total_energy
from pcn_dist.network.rules.state import State
from pcn_dist.numerics.products import widened
from pcn_dist.numerics.rows import plus

_METHODS = {"state": state_descent, "error": error_descent}


def step(circuit: Circuit, state: State) -> State:
    """All latents move from one snapshot or, under `inference.order`, each in its turn."""
    method, state = _METHODS[circuit.config.method], _raise_multipliers(circuit, state)
    state = state if state.step is None else state._replace(step=state.step + 1)
    keys = None if state.keys is None or state.step is None else noise.of_step(state.keys, state.step)

    def chance(node: str) -> tuple[Tensor, Tensor]:
        assert keys is not None
        return circuit.spread(node, keys), circuit.units(node, keys.device)

    for nodes, terms in circuit.turns:
        point = _point(circuit, state, method.pulls(circuit, state, nodes, terms))
        rates = {node: state_descent.rate_at(circuit, state, node) for node in nodes}
        moved, memory = advance(circuit.solver, point, rates, state.memory, state.step, chance, state.anchors[0].mean)
        moved = state_descent.keep_zeros(circuit, state, _times(moved, state.sizes), point.pulls, memory)
        state = method.move_to(circuit, state._replace(memory=memory), moved, nodes, terms)
    return with_energies(circuit, state)


def conclude(circuit: Circuit, state: State) -> State:
    """The last step is judged too."""
    if not (circuit.solver.takes_back and state.memory):
        return state
    method = _METHODS[circuit.config.method]
    best = circuit.solver.best(_point(circuit, state, {}), state.memory)
    state = method.move_to(circuit, state._replace(memory={}), _times(best.variables, state.sizes), *circuit.turns[0])
    return with_energies(circuit, state)


def with_energies(circuit: Circuit, state: State) -> State:
    return state._replace(energies=sample_energies(circuit, state)) if circuit.solver.takes_back else state


def squared_gradient(circuit: Circuit, state: State) -> Tensor:
    """In the variables that inference descends, summed over the samples. Under L1, the least subgradient's."""
    pulls = _METHODS[circuit.config.method].pulls(circuit, state, circuit.free, circuit.active)
    total = widened(state.anchors[0].mean.new_zeros(()))
    for node, pull in _times(pulls, state.sizes).items():
        squares = circuit.sum_each_sample(node, widened(pull).square())
        total = total + (squares if state.nudge is None else squares / state.nudge**2).sum()
    return total


def _point(circuit: Circuit, state: State, pulls: Nodes) -> Point:
    """Under `inference.relative`, a solver sees each latent in units of its size."""
    variables = _METHODS[circuit.config.method].variables(circuit, state)
    if state.sizes is not None:
        variables = {node: value / state.sizes[node] for node, value in variables.items()}
    energy = None if state.energies is None else total_energy(circuit, state.energies)
    return Point(variables, _times(pulls, state.sizes), energy, rounding_of(state.anchors[0].mean.dtype))


def _times(values: Nodes, sizes: Nodes | None) -> Nodes:
    return values if sizes is None else {node: value * sizes[node] for node, value in values.items()}


def _raise_multipliers(circuit: Circuit, state: State) -> State:
    """Before each step but the first. The error of a clamped node has no multiplier."""
    if not circuit.config.multipliers:
        return state
    multipliers = list(state.multipliers or [None] * len(circuit.terms))
    for index in circuit.active if state.multipliers else ():
        if circuit.terms[index].predicts_free_node:
            multipliers[index] = plus(multipliers[index], state.errors[index].value, circuit.config.multipliers)
    return state._replace(multipliers=multipliers)
