"""The rate at which, under `inference.method: inversion`, a top latent's signal follows its feedback.

A *top* latent is one that the loss reads. Its *feedback* is the loss's gradient there, and its *signal* is what it
sends on down to the layers below. At an equilibrium the two are equal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.numerics.rows import by_row, row_sums

# At 1, the error takes its feedback whole.
MAX_RATE = 1.0


class TopSignal(NamedTuple):
    """What a top latent sends down, and what its next rate is worked out from."""

    signal: Tensor
    gap: Tensor  # the feedback less the signal, before the last move
    rate: Tensor  # of the last move: one for each sample, or one for all


def follow_feedback(last: TopSignal | None, feedback: Tensor, *, shares_rate: bool = False) -> TopSignal:
    """Move a top latent's signal toward its feedback, at the secant rate of its own last two gaps.

    Moving the latent changes the loss's gradient, so whole steps can overshoot. The secant rate would have closed the
    last gap best, had the gap been linear in the move. The first move is whole, and so equals backprop's.

    Args:
        last: The result of the last move, or None before the first.
        feedback: [samples, ...], from the loss.
        shares_rate: Whether all samples take one rate, as those must that batch norm couples.
    """
    if last is None:
        return TopSignal(feedback, feedback, feedback.new_ones(1 if shares_rate else len(feedback)))
    gap = feedback - last.signal
    change = last.gap - gap
    overlap = row_sums(last.gap * change)
    squared_change = row_sums(change.square())
    if shares_rate:
        overlap = overlap.sum(0, keepdim=True)
        squared_change = squared_change.sum(0, keepdim=True)
    secant = last.rate * overlap / squared_change
    # A gap that grew along itself, or did not change, says nothing of the best rate.
    rate = torch.where(secant > 0, secant, last.rate).clamp(max=MAX_RATE)
    return TopSignal(last.signal.addcmul(gap, by_row(rate, gap)), gap, rate)
