"""`learning.nudged: loss`: the label pulls only weakly, with the strength β.

The energy is then Σ |E|² / 2 + β loss, and the weights' gradient is divided by β. As β goes to 0, the gradient at the
equilibrium becomes backprop's.
"""

import torch
from torch import Tensor

from pcn_dist.inference.nodes import LABEL, Scalar
from pcn_dist.inference.scales import within_reach
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.error_descent import pull_back
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import row_sums


def nudge_loss(clamped: ClampedNetwork, state: InferenceState, beta: Scalar) -> InferenceState:
    """Weight the label's term of a first state by β. `learning.reach` may lower β for each sample."""
    label = state.initial[LABEL]
    betas = label.new_ones(len(label)) * beta
    if clamped.learning.reach:
        squared_gradient = _squared_loss_gradient(clamped, state, like=betas)
        betas = within_reach(betas, clamped.learning.reach, losses(clamped, state, label), squared_gradient)
    caches = list(state.caches)
    caches[clamped.label_term] = caches[clamped.label_term]._replace(precision=clamped.spread(LABEL, betas))
    return state._replace(caches=caches, nudge=betas)


def losses(clamped: ClampedNetwork, state: InferenceState, label: Tensor) -> Tensor:
    """Return each sample's loss against the true `label`, with no β."""
    term = clamped.terms[clamped.label_term]
    cache = state.caches[clamped.label_term]
    measured = state.errors[clamped.label_term]
    if not clamped.learning.nudges_loss:
        # Under `learning.nudged: target` the node is clamped short of the true label.
        initial = {**state.initial, LABEL: label}
        cache = term.with_target(cache, initial)
        measured = term.measure(cache, initial, state.deltas)
    return row_sums(term.energies(cache, measured)) * term.energy_factor


def _squared_loss_gradient(clamped: ClampedNetwork, state: InferenceState, like: Tensor) -> Tensor:
    """Return each sample's |∇loss|² over all latents, each in the unit in which the energy measures its error."""
    neg_grads = pull_back(clamped, state)
    total = torch.zeros_like(like)
    for term in clamped.terms:
        neg_grad = neg_grads.get(term.target.node)
        if neg_grad is None:
            continue
        if state.sizes is not None:
            neg_grad = neg_grad * state.sizes[term.target.node]
        total = total + row_sums(neg_grad.square()) / term.weight
    return total
