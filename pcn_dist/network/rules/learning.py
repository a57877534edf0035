"""Learning: the weights move down the energy while the latents stay fixed.

    W += rate / B * Hᵀ X        b += rate / B * H summed over the batch

H is a prediction's signal E * f'(A), X its source, and B the size of the batch over all ranks. This file gives the
gradients, so any optimizer can take the place of that plain step.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import plus


class _Use(NamedTuple):
    """One place where a weight is used."""

    term: int
    position: int  # among that term's `learned_parameters`


def gradients(clamped: ClampedNetwork, state: InferenceState, scale: Scalar) -> Iterator[Tensor]:
    """Yield -scale * Hᵀ X / β for each of the network's `learned_weights`.

    Each is computed when it is asked for, so that one can travel to the other ranks while the next is computed.
    """
    scale = -scale
    if state.nudge is not None:
        scale = scale / state.nudge
    if state.counted is not None:
        scale = state.counted * scale

    by_term: dict[int, Sequence[Tensor]] = {}
    for weight, uses in _uses_of_weights(clamped).items():
        total = None
        for index, position in uses:
            if index not in by_term:
                by_term[index] = _gradients_of_term(clamped, state, index, scale)
            if by_term[index]:
                total = plus(total, by_term[index][position])
        yield torch.zeros_like(weight) if total is None else total


def _uses_of_weights(clamped: ClampedNetwork) -> dict[Tensor, list[_Use]]:
    """Return where each weight that learns is used. One that predictions share has several uses."""
    uses: dict[Tensor, list[_Use]] = {weight: [] for weight in clamped.network.learned_weights()}
    for index, term in enumerate(clamped.terms):
        for position, weight in enumerate(term.prediction.learned_parameters()):
            if weight in uses:
                uses[weight].append(_Use(index, position))
    return uses


def _gradients_of_term(clamped: ClampedNetwork, state: InferenceState, index: int, scale: Scalar) -> Sequence[Tensor]:
    """Return scale * Hᵀ X for each of one term's weights, or nothing if its error is zero."""
    error = state.weighted_error(index)
    if error is None:
        return ()
    return clamped.terms[index].hebbian(state.errors[index], error, state, scale)
