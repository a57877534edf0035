"""Many SGD steps on the rows of one dense prediction, without touching its weights until the end.

With fixed sources X and c = rate / B, a step moves the drive by c X X^T H. So the steps need only A:

    repeat:  H = (target - f(A)) * f'(A);   S += H;   A += c K H,   where K = X X^T
    once:    W += c S^T X
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pcn_dist.model.activations import Activation
from pcn_dist.model.workspace import Operand, Precision, Workspace
from pcn_dist.rules.stretches import stretches

# On a CPU, a block of this many values of A runs all its steps while it sits in cache.
_CPU_BLOCK = 256 * 1024


def gram_is_cheaper(samples: int, width: int, rows: int, steps: int) -> bool:
    """Multiply-adds with K, building it included, against those of X (X^T H)."""
    return samples * samples * (width + steps * rows) < steps * 2 * samples * width * rows


def run_steps(
    work: Workspace, activation: Activation, factors: list[Operand], block: list[Tensor], steps: int, track_energy: bool
) -> list[Tensor]:
    """Step `block`, which is [A, target, H, S], in place. Returns twice the energy after each step."""
    if torch.compiler.is_compiling():  # a CUDA graph may not change its inputs, and the compiler drops the copies
        block[:] = [part.clone() for part in block]
    drive, target, signal, total = block
    mean = work.scratch("mean", drive)
    update = drive.new_empty(len(factors[1].tensor), drive.shape[1]) if len(factors) == 2 else None
    energies = []
    for _ in range(steps):
        total.add_(signal)
        h = work.operand("signal", signal)
        if update is not None:
            h = work.operand("update", work.matmul(factors[1], h, add=None, out=update))
        work.matmul(factors[0], h, add=drive, out=drive)
        predicted = activation.apply(drive, mean)
        error = torch.sub(target, predicted, out=signal)  # one buffer fewer to keep in cache
        if track_energy:
            energies.append(activation.twice_energy(error, drive, target))
        activation.modulate(error, drive, predicted, signal)
    return energies


def descend_rows(
    weight: Tensor,
    sources: Tensor,
    errors: Tensor,
    activation: Activation,
    *,
    steps: int,
    rate: float,
    precision: Precision,
    track_energy: bool,
    run: Callable[..., list[Tensor]] = run_steps,
) -> tuple[Tensor, Tensor]:
    """The change of these rows of W over `steps` steps, and twice their energy after each.

    `errors` has the rows' columns of E before the first step, and `rate` is c. A bias is one more column
    of W, against a column of ones in `sources`.
    """
    (samples, width), rows = sources.shape, len(weight)
    change, energies = torch.empty_like(weight), weight.new_zeros(steps)
    if rows == 0:
        return change, energies
    work = Workspace(precision)
    x = work.operand("sources", sources)
    # The rate goes into a factor, so that compiled steps do not change with the schedule.
    if gram_is_cheaper(samples, width, rows, steps):
        gram = work.matmul(x, x.T, add=None, out=sources.new_empty(samples, samples), scale=rate)
        factors = [work.operand("factor", gram)]
    else:
        factors = [work.operand("factor", sources * rate), x.T]
    rows_interact = activation.is_softmax
    blocks = 1 if rows_interact or not weight.is_cpu else -(-rows // max(_CPU_BLOCK // samples, 128))
    for w, error, out in zip(weight.chunk(blocks), errors.chunk(blocks, 1), change.chunk(blocks), strict=True):
        drive = work.matmul(x, work.operand("weight", w).T, add=None, out=w.new_empty(samples, len(w)))
        mean = activation.apply(drive, torch.empty_like(drive))
        signal = activation.modulate(error, drive, mean, torch.empty_like(drive))
        block = [drive, mean + error, signal.clone(memory_format=torch.contiguous_format), torch.zeros_like(drive)]
        trace = []
        for count in stretches(steps):
            trace += run(work, activation, factors, block, count, track_energy)
        if track_energy:
            energies += torch.stack(trace)
        work.matmul(work.operand("signal", block[-1]).T, x, add=None, out=out, scale=rate)
    return change, energies
