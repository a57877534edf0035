"""Learning: the weights descend the energy while the latents stay fixed.

    W += rate / B * Hᵀ X        b += rate / B * H summed over the batch

B is the size of the batch over all ranks. Any optimizer can take the place of this plain step.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.inference import augmented_error
from pcn_dist.rules.state import Scalar, State, plus


def gradients(circuit: Circuit, frames: Sequence[State], scale: Scalar) -> Iterator[Tensor]:
    """-scale * Hᵀ X for each weight that learns, summed over the frames of a sequence.

    Each is worked out when it is asked for, so that one can travel to the other ranks while the next is computed.
    """
    changes: dict[int, list[Sequence[Tensor]]] = {}
    for weight, uses in circuit.weight_uses():
        total = None
        for index, position in uses:  # several, if predictions share the weight
            if index not in changes:
                changes[index] = [
                    circuit.links[index].hebbian(state.errors[index], e, state, -scale)
                    for state in frames
                    if (e := augmented_error(state, index)) is not None
                ]
            for of_frame in changes[index]:
                total = plus(total, of_frame[position])
        yield torch.zeros_like(weight) if total is None else total
