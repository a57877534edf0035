"""Tries a user's module on a few random samples, to learn whether it can serve as a prediction.

It must return one tensor, and be a fixed function of each sample alone. Dropout and batch norm in training mode are
not: with them, the result would depend on how a batch is split between ranks.
"""

import random
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.generators import seed_generators
from pcn_dist.inference.nodes import Shape
from pcn_dist.inference.snapshot import preserve_model_state

_TRIAL_SAMPLES = 6


class _Trial(NamedTuple):
    """What trying a module has shown."""

    shape: Shape  # of one sample's output
    flaw: str | None = None  # why it cannot serve, as words that follow "The module"


def call_on_copies(module: nn.Module, sources: Sequence[Tensor]) -> Tensor:
    """Return `module(*sources)`. The module gets copies, since it may write to them as `ReLU(inplace=True)` does."""
    copies = [source.clone(memory_format=torch.contiguous_format) for source in sources]
    output = module(*copies)
    if not isinstance(output, Tensor):
        raise InputError(
            f"The module returns a {type(output).__name__}, and not one tensor. Wrap it in a module that picks one "
            "out, or use pcn_dist.from_module."
        )
    return output


def checked_output_shape(module: nn.Module, source_shapes: Sequence[Shape], subject: str) -> Shape:
    """Return the shape of one sample's output, or raise an InputError if the module cannot serve as a prediction.

    `subject` names the module, and begins the error's message.
    """
    try:
        trial = _try_on_random_samples(module, source_shapes)
    except InputError as error:  # from `call_on_copies`, which has no name for the module
        raise InputError(subject + str(error).removeprefix("The module")) from error
    except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{subject} cannot take sources of shape {list(source_shapes)}: {error}") from error
    if trial.flaw:
        raise InputError(
            f"{subject} {trial.flaw}, so the result would depend on the number of ranks. "
            "Call .eval() on it first: that turns dropout off, and fixes batch norm's statistics. "
            "Or use pcn_dist.from_module, which trains with both."
        )
    return trial.shape


@torch.no_grad()
def _try_on_random_samples(module: nn.Module, source_shapes: Sequence[Shape]) -> _Trial:
    # The samples take the dtype and device of the module's first float tensor, or else torch's defaults.
    tensors = chain(module.parameters(), module.buffers(), [torch.empty(0)])
    template = next(tensor for tensor in tensors if tensor.is_floating_point())
    with torch.device("cpu"):
        generator = torch.Generator().manual_seed(0)
        samples = [torch.randn(_TRIAL_SAMPLES, *shape, generator=generator) for shape in source_shapes]
    # The module may look its input up in a table, as an embedding does. On a GPU an index outside the table raises no
    # error, but ends all use of the device. So the values are 0, 1, or in between, and about equally often each.
    sources = [(sample + 0.5).clamp(0, 1).to(template) for sample in samples]

    if template.is_meta:  # the network is only being measured, and has no values to compare
        output = call_on_copies(module, sources)
        return _Trial(tuple(output.shape[1:]))
    return _compare_batches(module, sources)


def _compare_batches(module: nn.Module, sources: Sequence[Tensor]) -> _Trial:
    """Run the module on several batches that begin with the same two samples, whose outputs must never change.

    The random generators are watched too: a module whose output only rarely varies still draws numbers every time.
    """

    def run_on(rows: list[int]) -> Tensor:
        return call_on_copies(module, [source[rows] for source in sources])

    device = sources[0].device
    with preserve_model_state(module, device):
        seed_generators(0, device)
        first_draws = _next_draws(device)
        seed_generators(0, device)
        buffers = [buffer.clone() for buffer in module.buffers()]

        output = run_on([0, 1, 2, 3])
        repeated = run_on([0, 1, 2, 3])
        among_others = run_on([0, 1, 4, 5])
        alone = run_on([0, 1])

        drew_numbers = _next_draws(device) != first_draws
        moved_buffers = not all(map(torch.equal, buffers, module.buffers()))

    largest = float(output.nan_to_num(nan=0, posinf=0, neginf=0).abs().max())
    tolerance = torch.finfo(output.dtype).eps ** 0.5 * largest

    def differs(other: Tensor) -> bool:
        return not torch.allclose(output[:2], other[:2], rtol=0, atol=tolerance, equal_nan=True)

    # An output that changes on a repeat is put down to the buffers if they moved, and otherwise to randomness.
    varies = differs(repeated)
    depends_on_batch = any([differs(among_others), differs(alone)])
    shape = tuple(output.shape[1:])
    if drew_numbers or (varies and not moved_buffers):
        return _Trial(shape, "is random, as dropout is")
    if moved_buffers or depends_on_batch:
        return _Trial(shape, "keeps statistics across the batch, as batch norm does (LayerNorm and GroupNorm do not)")
    return _Trial(shape)


def _next_draws(device: torch.device) -> list[float]:
    """Return a number from each global generator. They differ from those after seeding if anything else has drawn."""
    return [random.random(), np.random.rand(), float(torch.rand(())), float(torch.rand((), device=device))]
