"""A nudged loss: the energy is Σ |E|² / 2 + β loss, and the weights' gradient is divided by β."""

import torch
from torch import Tensor

from pcn_dist.inference.nodes import LABEL, Scalar
from pcn_dist.inference.scales import within_reach
from pcn_dist.network.rules.clamped_network import Circuit
from pcn_dist.network.rules.error_descent import pull_back
from pcn_dist.network.rules.state import State
from pcn_dist.numerics.rows import row_sums


def nudge_loss(circuit: Circuit, state: State, beta: Scalar) -> State:
    label, anchors, reach = state.initial[LABEL], list(state.anchors), circuit.learning.reach
    nudge = label.new_ones(len(label)) * beta
    if reach:
        pulls, absorbed = pull_back(circuit, state), torch.zeros_like(nudge)
        for term in circuit.terms:
            if (pull := pulls.get(term.target.node)) is not None:
                pull = pull if state.sizes is None else pull * state.sizes[term.target.node]
                absorbed = absorbed + row_sums(pull.square()) / term.weight
        nudge = within_reach(nudge, reach, losses(circuit, state, label), absorbed)
    anchors[circuit.label_term] = anchors[circuit.label_term]._replace(precision=circuit.spread(LABEL, nudge))
    return state._replace(anchors=anchors, nudge=nudge)


def losses(circuit: Circuit, state: State, label: Tensor) -> Tensor:
    """Each sample's, against the true `label` and with no β."""
    index = circuit.label_term
    term, anchor, error = circuit.terms[index], state.anchors[index], state.errors[index]
    if not circuit.learning.nudges_loss:  # then the clamp is not the label
        initial = {**state.initial, LABEL: label}
        anchor = term.aim(anchor, initial)
        error = term.measure(anchor, initial, state.shifts)
    return row_sums(term.energies(anchor, error)) * term.energy_unit
