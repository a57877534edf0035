"""Many SGD steps on the rows of one dense prediction, without touching its weights until the end.

With fixed sources X and c = rate / B, a step moves the drive by c X Xᵀ H. So the steps need only A:

    repeat:  S += H;   A += c K H,   where K = X Xᵀ;   H = (target - f(A)) * f'(A)
    once:    W += c Sᵀ X
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Scalar
from pcn_dist.network.activations import Activation
from pcn_dist.network.rules.term import inner
from pcn_dist.numerics.products import Operand, matmul, operand
from pcn_dist.numerics.tracing import is_tracing

# On a CPU, a block of this many values of A runs all its steps while it sits in cache.
_CPU_BLOCK = 256 * 1024


class Block(NamedTuple):
    """Some rows of the weight, which are columns of these."""

    drive: Tensor  # A
    signal: Tensor  # H
    total: Tensor  # S


class Problem(NamedTuple):
    activation: Activation
    dtype: torch.dtype | None
    sources: Operand
    factors: list[Operand]  # c K, or c X and Xᵀ
    targets: list[Tensor]
    blocks: list[Block]


def gram_is_cheaper(samples: int, width: int, rows: int, steps: int) -> bool:
    """Multiply-adds with K, building it included, against those of X (Xᵀ H)."""
    return samples * samples * (width + steps * rows) < steps * 2 * samples * width * rows


def pose(
    weight: Tensor,
    sources: Tensor,
    errors: Tensor,
    activation: Activation,
    dtype: torch.dtype | None,
    steps: int,
    c: Scalar,
) -> Problem:
    """`errors` has the rows' columns of E. A bias is one more column of W, against a column of ones in `sources`."""
    (samples, width), rows = sources.shape, len(weight)
    x = operand(sources, dtype)
    if gram_is_cheaper(samples, width, rows, steps):
        factors = [operand(matmul(x, x.T) * c, dtype)]
    else:
        factors = [operand(sources * c, dtype), x.T]
    rows_interact = activation.is_softmax
    count = 1 if rows_interact or not weight.is_cpu else -(-rows // max(_CPU_BLOCK // samples, 128))
    targets, blocks = [], []
    for w, error in zip(weight.chunk(count), errors.chunk(count, 1), strict=True) if rows else ():
        drive = matmul(x, operand(w, dtype).T)
        mean = activation.apply(drive)
        targets.append(mean + error)
        blocks.append(Block(drive, activation.modulate(error.contiguous(), drive, mean), torch.zeros_like(drive)))
    return Problem(activation, dtype, x, factors, targets, blocks)


def step(
    f: Activation, dtype: torch.dtype | None, factors: list[Operand], target: Tensor, track_energy: bool, block: Block
) -> tuple[Block, list[Tensor]]:
    """Also returns twice the energy after the step."""
    # Writing over the block keeps it in cache. A graph may not change its inputs, and reuses buffers anyway.
    drive, signal, total = (None, None, None) if is_tracing() else block
    total, h = torch.add(block.total, block.signal, out=total), operand(block.signal, dtype)
    if len(factors) == 2:
        h = operand(matmul(factors[1], h), dtype)
    drive = matmul(factors[0], h, block.drive, spare=drive)
    mean = f.apply(drive)
    error = torch.sub(target, mean, out=signal)
    row = []
    if track_energy:
        row.append(inner(error, error) if f.cross_entropy is None else 2 * f.cross_entropy(drive, target).sum())
    return Block(drive, f.modulate(error, drive, mean), total), row


def weight_change(problem: Problem, c: Scalar) -> Tensor:
    sources = problem.sources
    if not problem.blocks:
        return sources.tensor.new_zeros(0, sources.tensor.shape[1], dtype=sources.wide)
    return matmul(operand(torch.cat([block.total for block in problem.blocks], dim=1) * c, problem.dtype).T, sources)
