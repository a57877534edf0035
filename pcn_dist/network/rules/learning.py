"""Learning: the weights descend the energy while the latents stay fixed.

    W += rate / B * Hᵀ X        b += rate / B * H summed over the batch

B is the size of the batch over all ranks. Any optimizer can take the place of this plain step.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.rules.clamped_network import ClampedNetwork
from pcn_dist.network.rules.state import InferenceState
from pcn_dist.numerics.rows import plus


def gradients(clamped: ClampedNetwork, state: InferenceState, scale: Scalar) -> Iterator[Tensor]:
    """-scale * Hᵀ X / β for each weight that learns.

    Each is worked out when it is asked for, so that one can travel to the other ranks while the next is computed.
    """
    scale = -scale if state.nudge is None else -scale / state.nudge
    scale = scale if state.counted is None else state.counted * scale
    uses: dict[Tensor, list[tuple[int, int]]] = {weight: [] for weight in clamped.network.learned_weights()}
    for index, term in enumerate(clamped.terms):
        for position, own in enumerate(term.prediction.learned_parameters()):
            uses.get(own, []).append((index, position))  # several, if predictions share the weight
    changes: dict[int, Sequence[Tensor]] = {}
    for weight, places in uses.items():
        total = None
        for index, position in places:
            if index not in changes:
                e = state.weighted_error(index)
                changes[index] = () if e is None else clamped.terms[index].hebbian(state.errors[index], e, state, scale)
            total = plus(total, changes[index][position] if changes[index] else None)
        yield torch.zeros_like(weight) if total is None else total
