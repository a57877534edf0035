"""Random numbers inside inference. Each is a hash of a sample's key, the step and a unit.

A *key* is a random integer that belongs to one sample. A *unit* is one value of a node, and has a number that no other
unit of the network has. There is no generator, so a sample gets the same noise on any rank, after a resume, in any
layout of the layers, and in compiled code.

`kept` changes no value. It only matters to the compiler.
"""

import math

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Scalar
from pcn_dist.numerics.tracing import kept

_HASH_BITS = 32
_HASH_MASK = 2**_HASH_BITS - 1
_MULTIPLIER = 0x45D9F3B  # odd, and below 2**31, so that its product with 32 bits fits an int64
_UNIFORM_BITS = 23  # as many as a float32 holds, with one left for the half that centres them


def of_step(keys: Tensor, step: Scalar) -> Tensor:
    """Return the keys that the samples have at one step of inference."""
    number = step.long() if isinstance(step, Tensor) else int(step)
    return kept(_hash((kept(_hash(keys)) + number) & _HASH_MASK))


def normal(keys: Tensor, units: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a draw from N(0, 1) for each pair of a key and a unit. The two tensors broadcast."""
    bits = _hash(keys ^ _hash(units)) >> (_HASH_BITS - _UNIFORM_BITS)
    uniform = (bits.to(dtype) + 0.5) / 2 ** (_UNIFORM_BITS - 1) - 1  # strictly between -1 and 1
    return torch.erfinv(uniform) * math.sqrt(2)


def coin(keys: Tensor, units: Tensor) -> Tensor:
    """Return one fair toss for each key, at the node that has these units."""
    coin_keys = kept(_hash(keys ^ _HASH_MASK))  # other than those of `normal`
    first_unit = units.flatten()[0]
    top_bit = _hash(coin_keys ^ first_unit) >> (_HASH_BITS - 1)
    return kept(top_bit == 1)


def _hash(bits: Tensor) -> Tensor:
    """Scramble 32-bit integers, which are held as int64, by shifts and multiplications."""
    for _ in range(2):
        bits = ((bits >> 16) ^ bits) * _MULTIPLIER & _HASH_MASK
    return (bits >> 16) ^ bits
