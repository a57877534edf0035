"""Lets the later passes of inference skip the first block that has a latent.

No latent lies below that block, so its output is the same in every pass. Inference never goes backward through it
either, so the graph of the first pass can wait for the backward pass that learns. For a model of four blocks, that
saves a quarter of each later forward pass.

A skipped block leaves the generators and the buffers as it did when it ran. Any other side effect would be lost. So
every call of the loss looks for signs of one, and the first call also tries the skip out. On any doubt, the block just
runs again.

`forward_pass.py` defines the anchor, and `checks.py` makes the first call's trial.
"""

from collections.abc import Collection
from contextlib import AbstractContextManager
from functools import partial
from types import BuiltinFunctionType, FunctionType, NoneType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from pcn_dist import torch_private
from pcn_dist.inference.generators import Generator
from pcn_dist.inference.patching import forward_replaced, never_compiled
from pcn_dist.inference.snapshot import ModelSnapshot, SavedValues
from pcn_dist.loss.forward_pass import ForwardPass, latent_of_node
from pcn_dist.loss.walking import nodes_under

_CONSTANTS = (NoneType, int, float, str, torch.dtype, torch.device, FunctionType, BuiltinFunctionType)


class FirstBlock:
    """Watches a feed-forward pass for the first call of a module that has a latent.

    Args:
        candidates: The modules that may be skipped, if one of them comes first.
        before: The model's state before the pass.

    Attributes:
        module: The block. It is None until that has returned, and once it has shown that it cannot be skipped.
    """

    module: nn.Module | None = None
    _output: Tensor  # with its graph
    _values: SavedValues  # as the block left them

    def __init__(self, candidates: Collection[nn.Module], before: ModelSnapshot) -> None:
        self._candidates = candidates
        self._before = before
        self._is_first_call = True

    def note_call(self, module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        """Note that a module with a latent has just returned."""
        if self._is_first_call and module in self._candidates and _shows_no_side_effect(module, inputs, output):
            self.module = module
            self._output = output
            self._values = self._before.save_values_again()
        elif module is self.module:  # a second call may read latents
            self.module = None
        self._is_first_call = False

    def can_be_skipped(self, loss: Tensor, forward_pass: ForwardPass) -> bool:
        """Whether the whole pass, which has ended with this loss, shows no side effect of the block."""
        if self.module is None or torch_private.has_forward_hooks(self.module):
            return False
        if forward_pass.has_inner_backward:  # it may ask for the gradient of an input that only this pass has
            return False
        if not self._before.has_same_attributes():
            return False
        # Compiled code, FSDP and reentrant checkpoints are custom functions, and each keeps state from pass to pass.
        if any(isinstance(node, BackwardCFunction) for node in nodes_under(self._output.grad_fn)):
            return False
        return _is_reached_only_through_first_latent(loss, forward_pass)

    def skipped(self) -> AbstractContextManager[None]:
        """Return a context in which the block gives the same output again, without running."""
        assert self.module is not None
        return forward_replaced(self.module, partial(never_compiled(FirstBlock._repeat), self))

    def has_intact_graph(self) -> bool:
        """Whether the block's graph still has, after a later pass, all that its backward pass needs."""
        return all(map(torch_private.has_intact_saved_tensors, nodes_under(self._output.grad_fn)))

    def _repeat(self, *args: Any, **kwargs: Any) -> Tensor:
        self._values.restore()
        return self._output


def _shows_no_side_effect(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> bool:
    """Whether a block that has just returned shows no sign of needing to run in every pass."""
    if not isinstance(output, Tensor) or output.grad_fn is None:
        return False
    if torch_private.is_in_checkpoint():  # a checkpoint must find the same operations when it runs again
        return False
    ddp = torch_private.running_ddp()
    if ddp is not None and any(True for _ in ddp.buffers()):  # DDP's next pass writes over those that the graph saved
        return False
    if torch_private.has_global_forward_hooks() or not _is_untouched(inputs):
        return False
    # The block's own hooks include ours until the pass has ended.
    has_inner_hooks = any(torch_private.has_forward_hooks(inner) for inner in module.modules() if inner is not module)
    return not has_inner_hooks and not any(map(_holds_unknown_state, module.modules()))


def _is_untouched(value: Any) -> bool:
    """Whether a block cannot have written to this input, as it might to a list, to a cache or by an in-place ReLU."""
    if isinstance(value, tuple):
        return all(map(_is_untouched, value))
    if isinstance(value, Tensor):
        return not value.is_inference() and torch_private.version_of(value) == 0
    return isinstance(value, _CONSTANTS)


def _holds_unknown_state(module: nn.Module) -> bool:
    """Whether a module has an attribute that no snapshot looks into, such as an object of the user's own class."""
    known = (*_CONSTANTS, tuple, list, dict, set, Tensor, Generator)
    # `forward` is among the attributes while our hooks are on.
    return not all(isinstance(value, known) for name, value in vars(module).items() if name != "forward")


def _is_reached_only_through_first_latent(loss: Tensor, forward_pass: ForwardPass) -> bool:
    """Whether the first latent is the loss's only way to all that the pass computed before it.

    Anything else, such as an auxiliary loss that the block has stashed, would be missing from a pass that skips it.
    """
    first_latent = next(iter(forward_pass.module_of))

    def is_first_latent(node: Any) -> bool:
        return latent_of_node(node, forward_pass) == first_latent

    nodes = list(nodes_under(loss.grad_fn, stop_at=is_first_latent))
    # Nodes are numbered as they are made, and the anchor's is the first of the pass.
    pass_start = torch_private.sequence_number(forward_pass.anchor.grad_fn)
    block_end = torch_private.sequence_number(next(filter(is_first_latent, nodes), None))
    if pass_start is None or block_end is None:
        return False
    numbers = map(torch_private.sequence_number, nodes)
    return not any(number is None or pass_start < number < block_end for number in numbers)
