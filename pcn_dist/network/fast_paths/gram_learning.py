"""Many steps of SGD on some rows of one dense prediction, without touching its weights until the end.

The latents are fixed, and so are the sources X. With the step size c = rate / B, a step W += c Hᵀ X moves the
preactivation A = X Wᵀ by c K H, where K = X Xᵀ is the samples' Gram matrix. So the steps need only A:

    repeat:  S += H;   A += c K H;   H = (target - f(A)) * f'(A)
    once:    W += c Sᵀ X

For a large batch K is dear, and K H is computed as X (Xᵀ H).

Here f is the activation, H the error times its slope, S the sum of H over the steps, and B the size of the batch.
"""

import math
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
_FEWEST_ROWS_OF_A_BLOCK = 128


class Block(NamedTuple):
    """What the steps change, for some rows of the weight. Each tensor is [samples, those rows]."""

    preactivation: Tensor  # A
    signal: Tensor  # H
    signal_sum: Tensor  # S


class Problem(NamedTuple):
    """Some rows of one weight, cut into blocks that take their steps independently."""

    activation: Activation
    dtype: torch.dtype | None  # of the products
    sources: Operand  # X
    factors: list[Operand]  # of c K: that matrix alone, or c X and Xᵀ
    targets: list[Tensor]  # one for each block
    blocks: list[Block]


def gram_is_cheaper(samples: int, width: int, rows: int, steps: int) -> bool:
    """Whether building K and stepping with it takes fewer multiply-adds than stepping with X (Xᵀ H)."""
    return samples * samples * (width + steps * rows) < steps * 2 * samples * width * rows


def set_up(
    weight: Tensor,
    sources: Tensor,
    errors: Tensor,
    activation: Activation,
    dtype: torch.dtype | None,
    steps: int,
    step_size: Scalar,
) -> Problem:
    """Prepare some rows of a weight for `step`.

    Args:
        weight: Those rows, as [rows, width]. A bias is one more column, against a column of ones in `sources`.
        sources: X, as [samples, width].
        errors: The columns of E that belong to those rows, as [samples, rows].
        activation: f.
        dtype: What the factors of each product are rounded to, if anything.
        steps: How many steps will be taken.
        step_size: c.
    """
    samples, width = sources.shape
    rows = len(weight)
    x = operand(sources, dtype)
    if gram_is_cheaper(samples, width, rows, steps):
        factors = [operand(matmul(x, x.T) * step_size, dtype)]
    else:
        factors = [operand(sources * step_size, dtype), x.T]
    problem = Problem(activation, dtype, x, factors, targets=[], blocks=[])
    if rows == 0:  # there are more ranks than rows
        return problem

    count = _block_count(weight, samples, activation)
    for block_weight, error in zip(weight.chunk(count), errors.chunk(count, 1), strict=True):
        preactivation = matmul(x, operand(block_weight, dtype).T)
        mean = activation.apply(preactivation)
        problem.targets.append(mean + error)
        signal = activation.modulate(error.contiguous(), preactivation, mean)
        problem.blocks.append(Block(preactivation, signal, signal_sum=torch.zeros_like(preactivation)))
    return problem


def _block_count(weight: Tensor, samples: int, activation: Activation) -> int:
    if activation.is_softmax or not weight.is_cpu:  # the rows of a softmax interact
        return 1
    rows_of_a_block = max(_CPU_BLOCK // samples, _FEWEST_ROWS_OF_A_BLOCK)
    return math.ceil(len(weight) / rows_of_a_block)


def step(
    f: Activation, dtype: torch.dtype | None, factors: list[Operand], target: Tensor, track_energy: bool, block: Block
) -> tuple[Block, list[Tensor]]:
    """Take one step. Return the new block and, with `track_energy`, twice the energy after the step."""
    # Writing over the block keeps it in cache. A compiled graph may not change its inputs, and reuses buffers anyway.
    spare_preactivation, spare_signal, spare_sum = (None, None, None) if is_tracing() else block

    signal_sum = torch.add(block.signal_sum, block.signal, out=spare_sum)
    signal = operand(block.signal, dtype)
    if len(factors) == 2:
        signal = operand(matmul(factors[1], signal), dtype)
    preactivation = matmul(factors[0], signal, add=block.preactivation, spare=spare_preactivation)
    mean = f.apply(preactivation)
    error = torch.sub(target, mean, out=spare_signal)

    if not track_energy:
        row = []
    elif f.cross_entropy is None:
        row = [inner(error, error)]
    else:
        row = [2 * f.cross_entropy(preactivation, target).sum()]
    return Block(preactivation, f.modulate(error, preactivation, mean), signal_sum), row


def weight_change(problem: Problem, step_size: Scalar) -> Tensor:
    """Return c Sᵀ X, which is what all the steps together add to the rows."""
    sources = problem.sources
    if not problem.blocks:
        return sources.tensor.new_zeros(0, sources.tensor.shape[1], dtype=sources.wide)
    signal_sums = torch.cat([block.signal_sum for block in problem.blocks], dim=1)
    return matmul(operand(signal_sums * step_size, problem.dtype).T, sources)
