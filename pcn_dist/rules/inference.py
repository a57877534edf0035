"""Inference: the latents descend the energy while the weights stay fixed.

    A = X Wᵀ + b        E = target - f(A)        H = E * f'(A)

    X += rate * (H W of each prediction that reads X  -  E of each prediction of X)

With multipliers, E + λ stands for E in both rules, and λ += α E between the steps.
"""

from collections.abc import Iterable

from torch import Tensor

from pcn_dist.rules.circuit import Circuit, Turn
from pcn_dist.rules.latent_steps import advance, count_step
from pcn_dist.rules.state import State, plus
from pcn_dist.rules.sums import Sums


def step(circuit: Circuit, state: State) -> State:
    """All latents move from one snapshot or, under `inference.order`, each in its turn."""
    state = count_step(raise_multipliers(circuit, state))
    for turn in circuit.turns:
        shifts, memory = advance(circuit, state, turn.blocks, state.shifts, pulls(circuit, state, turn))
        state = measure(circuit, state._replace(shifts=shifts, memory=memory), turn.links)
    return state


def pulls(circuit: Circuit, state: State, turn: Turn) -> dict[str, Tensor]:
    """Minus the gradient of the predictions' energy, at each of the turn's nodes that feels any."""
    sums = Sums(state.starts)
    for index in turn.links:
        link, error, e = circuit.links[index], state.errors[index], augmented_error(state, index)
        if e is None:
            continue
        for place, feedback in link.feed_back(error, e, state, turn.blocks):
            sums.add(place, feedback, link.weight)
        if link.target.block in turn.blocks:
            sums.add(link.target, e if link.prediction.error_model is None else error.extra[0], -link.weight)
    return sums.totals()


def measure(circuit: Circuit, state: State, links: Iterable[int]) -> State:
    """These links' errors, at the nodes' present values."""
    errors = list(state.errors)
    for index in links:
        errors[index] = circuit.links[index].measure(state.anchors[index], state.starts, state.shifts)
    return state._replace(errors=errors)


def augmented_error(state: State, index: int) -> Tensor | None:
    """E + λ."""
    return plus(state.errors[index].value, state.multipliers[index] if state.multipliers else None)


def raise_multipliers(circuit: Circuit, state: State) -> State:
    """λ += α E before each step but the first. The error of a clamped node has no multiplier."""
    if not circuit.config.multipliers:
        return state
    multipliers = list(state.multipliers or [None] * len(circuit.links))
    for index in circuit.active if state.multipliers else ():
        if circuit.links[index].predicts_free_node:
            multipliers[index] = plus(multipliers[index], state.errors[index].value, circuit.config.multipliers)
    return state._replace(multipliers=multipliers)
