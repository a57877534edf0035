"""Lets the later passes of inference skip the first block that has a latent.

No latent lies below that block, so its output is the same in every pass. Inference never goes backward through it
either, so the graph of the first pass can wait for the backward pass that learns. For a model of four blocks, that
saves a quarter of each later forward pass.

Skipping is only right for a block that does nothing but return its output. Every call of the loss looks for signs of a
side effect, and the first call also tries the skip out. On any doubt, the block just runs again.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.inference.generators import GeneratorStates
from pcn_dist.inference.patching import forward_replaced, never_compiled


class FirstBlock:
    """The first call, in a forward pass, of a module that has a latent.

    Args:
        module: The block, which has just returned.
        output: What it returned, with its graph.
    """

    def __init__(self, module: nn.Module, output: Tensor) -> None:
        self.module = module
        self.output = output
        self._generators = GeneratorStates(output.device)

    def skipped(self) -> AbstractContextManager[None]:
        """Return a context in which the block gives the same output again, without running."""
        return forward_replaced(self.module, never_compiled(self._repeat))

    def _repeat(self, *args: Any, **kwargs: Any) -> Tensor:
        self._generators.restore()  # so that later modules draw the numbers that they drew in the first pass
        return self.output


def may_be_skipped(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> bool:
    """Whether a block that has just returned shows no sign of needing to run in every pass."""
    if not isinstance(output, Tensor) or output.grad_fn is None:
        return False
    if torch_private.is_in_checkpoint():  # a checkpoint must find the same operations when it runs again
        return False
    if not _is_plain(inputs):  # it may write to a list or to a cache
        return False
    ddp = torch_private.running_ddp()
    if ddp is not None and any(True for _ in ddp.buffers()):  # DDP's next pass writes over those that the graph saved
        return False
    return not any(torch_private.has_forward_hooks(inner) for inner in module.modules() if inner is not module)


def _is_plain(value: Any) -> bool:
    """Whether a value is a tensor, a constant, or a tuple of those."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, Tensor | int | float | str | torch.dtype)
