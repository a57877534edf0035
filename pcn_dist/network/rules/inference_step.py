"""One step of inference by gradient descent: the latents move down the energy while the weights stay fixed.

A step takes the gradient at the variables, lets the solver move them, and measures the errors there. The *variables*
are the latents' deltas (`state_descent.py`) or their errors (`error_descent.py`).

Under `inference.multipliers` each latent's error E has a multiplier λ. Both inference and learning then use E + λ, and
λ += α E between the steps.
"""

import torch
from torch import Tensor

from pcn_dist.inference import noise
from pcn_dist.inference.advance import advance
from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.solvers import Iterate, fell_by_slopes, rounding_of
from pcn_dist.network.rules import error_descent, state_descent
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.energy import sample_energies, total_energy
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.products import PRODUCT_DTYPES, widened
from pcn_dist.numerics.rows import plus

# Inversion takes its own steps, in `inversion.py`, but is judged by the gradient in the states.
_METHODS = {"state": state_descent, "error": error_descent, "inversion": state_descent}
# 16 bits round only what inference has changed of the energy, which under a nudge is about this share of it.
_ROUNDED_SHARE = 1 / 64


def step(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Move every free node once: all from the same errors or, under `inference.order`, each in its turn."""
    method = _METHODS[clamped.config.method]
    if clamped.config.multipliers:
        state = _update_multipliers(clamped, state)
    keys = None
    if state.step is not None:
        number = state.step + 1
        state = state._replace(step=number)
        if state.keys is not None:
            keys = noise.of_step(state.keys, number)

    def keys_and_units(node: str) -> tuple[Tensor, Tensor]:
        assert keys is not None
        return clamped.spread(node, keys), clamped.units(node, keys.device)

    for nodes, terms in clamped.turns:
        point = _as_iterate(clamped, state, method.neg_grads(clamped, state, nodes, terms))
        rates = {node: state_descent.rate_at(clamped, state, node) for node in nodes}
        moved, memory = advance(clamped.solver, point, rates, state.memory, state.step, keys_and_units, state.example)
        moved = _times_sizes(moved, state.sizes)
        moved = state_descent.snap_to_zero(clamped, state, moved, point.neg_grads, memory)
        state = method.move_to(clamped, state._replace(memory=memory), moved, nodes, terms)
    return with_energies(clamped, state)


def conclude(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Let a solver that takes steps back judge the last step too, and move to the best point that it has seen."""
    if not (clamped.solver.takes_back and state.memory):
        return state
    if clamped.rounds_energy:  # only the gradient could judge the last step, and none has followed it
        return state._replace(memory={})
    method = _METHODS[clamped.config.method]
    best = clamped.solver.best(_as_iterate(clamped, state, neg_grads={}), state.memory)
    nodes, terms = clamped.turns[0]
    state = method.move_to(clamped, state._replace(memory={}), _times_sizes(best.variables, state.sizes), nodes, terms)
    return with_energies(clamped, state)


def with_energies(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Add each sample's energies to the state, if the solver judges its steps by them."""
    if not clamped.solver.takes_back:
        return state
    return state._replace(energies=sample_energies(clamped, state))


def squared_gradient(clamped: ClampedNetwork, state: InferenceState) -> Tensor:
    """Return the squared norm of the energy's gradient at the variables, over β², summed over the samples.

    Under an L1 prior it is that of the least subgradient.
    """
    neg_grads = _METHODS[clamped.config.method].neg_grads(clamped, state, clamped.free, clamped.active)
    total = widened(state.example.new_zeros(()))
    for node, neg_grad in _times_sizes(neg_grads, state.sizes).items():
        squares = clamped.sum_each_sample(node, widened(neg_grad).square())
        if state.nudge is not None:
            squares = squares / state.nudge**2
        total = total + squares.sum()
    return total


def _as_iterate(clamped: ClampedNetwork, state: InferenceState, neg_grads: Nodes) -> Iterate:
    """Return the state as a solver sees it: under `inference.relative`, with each latent in units of its size."""
    variables = _METHODS[clamped.config.method].variables(clamped, state)
    if state.sizes is not None:
        variables = {node: value / state.sizes[node] for node, value in variables.items()}
    energy = None if state.energies is None else total_energy(clamped, state.energies)
    point = Iterate(variables, _times_sizes(neg_grads, state.sizes), energy, _rounding(clamped, state))
    if energy is not None and clamped.rounds_energy and "best" in state.memory:
        return point._replace(is_accepted=fell_by_slopes(state.memory["best"], point, energy))
    return point


def _rounding(clamped: ClampedNetwork, state: InferenceState) -> float:
    """Return the share of the energy by which rounding alone may raise it."""
    share = rounding_of(state.example.dtype)
    low_dtype = PRODUCT_DTYPES[clamped.precision]
    return share if low_dtype is None else share + _ROUNDED_SHARE * torch.finfo(low_dtype).eps


def _times_sizes(values: Nodes, sizes: Nodes | None) -> Nodes:
    """Multiply each node's values by its size, the unit of its error under `inference.relative`."""
    if sizes is None:
        return values
    return {node: value * sizes[node] for node, value in values.items()}


def _update_multipliers(clamped: ClampedNetwork, state: InferenceState) -> InferenceState:
    """Apply λ += α E before each step but the first. The error of a clamped node has no multiplier."""
    if not state.multipliers:
        return state._replace(multipliers=[None] * len(clamped.terms))
    multipliers = list(state.multipliers)
    for index in clamped.active:
        if clamped.terms[index].predicts_free_node:
            multipliers[index] = plus(multipliers[index], state.errors[index].value, factor=clamped.config.multipliers)
    return state._replace(multipliers=multipliers)
