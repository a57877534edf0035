"""A nudged loss: the energy is Σ |E|² / 2 + β loss, and the weights' gradient is divided by β."""

import torch
from torch import Tensor

from pcn_dist.inference.nodes import LABEL, Scalar
from pcn_dist.inference.scales import within_reach
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.error_descent import pull_back
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import row_sums


def nudge_loss(clamped: ClampedNetwork, state: InferenceState, beta: Scalar) -> InferenceState:
    label, caches, reach = state.initial[LABEL], list(state.caches), clamped.learning.reach
    nudge = label.new_ones(len(label)) * beta
    if reach:
        neg_grads, absorbed = pull_back(clamped, state), torch.zeros_like(nudge)
        for term in clamped.terms:
            if (pull := neg_grads.get(term.target.node)) is not None:
                pull = pull if state.sizes is None else pull * state.sizes[term.target.node]
                absorbed = absorbed + row_sums(pull.square()) / term.weight
        nudge = within_reach(nudge, reach, losses(clamped, state, label), absorbed)
    caches[clamped.label_term] = caches[clamped.label_term]._replace(precision=clamped.spread(LABEL, nudge))
    return state._replace(caches=caches, nudge=nudge)


def losses(clamped: ClampedNetwork, state: InferenceState, label: Tensor) -> Tensor:
    """Each sample's, against the true `label` and with no β."""
    index = clamped.label_term
    term, cache, error = clamped.terms[index], state.caches[index], state.errors[index]
    if not clamped.learning.nudges_loss:  # then the clamp is not the label
        initial = {**state.initial, LABEL: label}
        cache = term.aim(cache, initial)
        error = term.measure(cache, initial, state.deltas)
    return row_sums(term.energies(cache, error)) * term.energy_unit
