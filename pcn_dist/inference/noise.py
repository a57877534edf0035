"""Random numbers inside inference: a hash of the sample's key, the step and the unit.

There is no generator, so they are the same on any rank, after a resume, stacked or not, and in compiled code.
"""

import math

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Scalar
from pcn_dist.numerics.tracing import kept

_32_BITS = 0xFFFFFFFF
_ODD = 0x45D9F3B  # below 2**31, so that its product with 32 bits fits an int64


def of_step(keys: Tensor, step: Scalar) -> Tensor:
    return kept(_mix((kept(_mix(keys)) + (step.long() if isinstance(step, Tensor) else int(step))) & _32_BITS))


def normal(keys: Tensor, units: Tensor, dtype: torch.dtype) -> Tensor:
    """N(0, 1) values. The two broadcast."""
    bits = _mix(keys ^ _mix(units)) >> 9  # as many as a float32 holds
    return torch.erfinv((bits.to(dtype) + 0.5) / 2**22 - 1) * math.sqrt(2)


def coin(keys: Tensor, units: Tensor) -> Tensor:
    """One fair toss for each key, at the node that has these units."""
    return kept(_mix(kept(_mix(keys ^ _32_BITS)) ^ units.flatten()[0]) >> 31 == 1)


def _mix(bits: Tensor) -> Tensor:
    for _ in range(2):
        bits = ((bits >> 16) ^ bits) * _ODD & _32_BITS
    return (bits >> 16) ^ bits
