"""Random numbers inside inference: a hash of the sample's key, the step and the unit.

There is no generator, so they are the same on any rank, after a resume, stacked or not, and in compiled code.
"""

import math

import torch
from torch import Tensor

from pcn_dist.rules.circuit import Circuit
from pcn_dist.rules.state import State

_32_BITS = 0xFFFFFFFF
_ODD = 0x45D9F3B  # below 2**31, so that its product with 32 bits fits an int64


def normal(circuit: Circuit, state: State, block: str) -> Tensor:
    """N(0, 1) values for a block."""
    return normal_like(circuit, block, state.starts[block], _of_this_step(state))


def coin(circuit: Circuit, state: State, node: str) -> Tensor:
    """One fair toss for each sample, shaped to broadcast over the node."""
    heads = _mix(_mix(_of_this_step(state) ^ _32_BITS) ^ circuit.first_unit[node]) >> 31 == 1
    return heads.view(-1, *[1] * len(circuit.network.shapes[node]))


def normal_like(circuit: Circuit, block: str, like: Tensor, keys: Tensor) -> Tensor:
    """A block with one row for each of `keys`."""
    nodes = circuit.stacks.get(block, [block])
    shape, first = circuit.network.shapes[nodes[0]], circuit.first_unit[nodes[0]]
    units = torch.arange(first, first + len(nodes) * math.prod(shape), device=like.device)
    units = units.view(len(nodes), 1, *shape) if block in circuit.stacks else units.view(shape)
    bits = _mix(keys.view(-1, *[1] * len(shape)) ^ _mix(units)) >> 9  # as many as a float32 holds
    return torch.erfinv((bits.to(like.dtype) + 0.5) / 2**22 - 1) * math.sqrt(2)


def _of_this_step(state: State) -> Tensor:
    assert state.keys is not None and state.step is not None
    step = state.step.long() if isinstance(state.step, Tensor) else int(state.step)
    return _mix((_mix(state.keys) + step) & _32_BITS)


def _mix(bits: Tensor) -> Tensor:
    for _ in range(2):
        bits = ((bits >> 16) ^ bits) * _ODD & _32_BITS
    return (bits >> 16) ^ bits
