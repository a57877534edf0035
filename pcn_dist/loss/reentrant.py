"""Backward passes of inference through reentrant activation checkpoints.

`checkpoint(..., use_reentrant=True)` refuses `autograd.grad`, and its own backward method adds to every weight's
`.grad`. Inference must do the first and not the second. So in the graphs of inference, and nowhere else, the nodes of
such checkpoints get another backward method.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.utils import checkpoint

from pcn_dist import torch_private
from pcn_dist.loss.walking import nodes_under


def is_reentrant_checkpoint(node: Any) -> bool:
    """Whether a node of autograd's graph is that of a reentrant checkpoint."""
    return type(node).__name__ == "CheckpointFunctionBackward"


def backward_to(
    roots: Sequence[Tensor], gradients: Sequence[Tensor], inputs: Sequence[Tensor], leaves: Sequence[Tensor]
) -> Any:
    """Return the gradients of `inputs`, running every node that leads to them, to `leaves` or to a checkpoint.

    One of `leaves` is the tensor on which every latent depends, so the pass reaches all the latents.
    """
    targets: list[Any] = [*inputs, *leaves]
    for node in checkpoints_under(roots):
        torch_private.replace_backward(node, _SkipWeights)
        node.leaves = leaves
        # The latents inside are not in the graph yet, so only asking for what lies below makes the node run.
        targets += [GradientEdge(below, index) for below, index in node.next_functions if below is not None]
    return torch.autograd.grad(roots, targets, gradients, allow_unused=True)[: len(inputs)]


def checkpoints_under(roots: Sequence[Tensor]) -> list[Any]:
    """Return the nodes of the reentrant checkpoints that these tensors depend on."""
    nodes = nodes_under(*(root.grad_fn for root in roots))
    return [node for node in nodes if is_reentrant_checkpoint(node)]


def run_again(node: Any, tensors: Sequence[Tensor]) -> Sequence[Any]:
    """Return a checkpoint's outputs with their graph, computed from `tensors` as its forward pass computed them."""
    inputs = list(node.inputs)
    for index, tensor in zip(node.tensor_indices, tensors, strict=True):
        inputs[index] = tensor
    with torch.enable_grad(), _as_in_forward(node):
        outputs = node.run_function(*inputs)
    return [outputs] if isinstance(outputs, Tensor) else outputs


class _SkipWeights(torch.autograd.Function):
    """A checkpoint's backward method that reaches its inputs and the latents inside, but no weight."""

    @staticmethod
    def backward(node: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        tensors = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in node.saved_tensors]
        outputs = run_again(node, tensors)
        live = [index for index, output in enumerate(outputs) if isinstance(output, Tensor) and output.requires_grad]
        inputs = {index: x for index, x in zip(node.tensor_indices, tensors, strict=True) if x.requires_grad}
        by_index = {}
        if live:
            roots = [outputs[index] for index in live]
            results = backward_to(roots, [gradients[index] for index in live], list(inputs.values()), node.leaves)
            by_index = dict(zip(inputs, results, strict=True))
        # The first two arguments of its forward method are the function and a flag.
        return None, None, *(by_index.get(index) for index in range(len(node.inputs)))


@contextlib.contextmanager
def _as_in_forward(node: Any) -> Iterator[None]:
    """Bring back the autocast and the generators' states that a checkpoint noted."""
    has_device_states = node.preserve_rng_state and node.had_device_in_fwd
    devices = node.fwd_devices if has_device_states else []
    with contextlib.ExitStack() as stack:
        if node.preserve_rng_state:
            stack.enter_context(torch.random.fork_rng(devices, device_type=node.device_type))
            torch.set_rng_state(node.fwd_cpu_state)
        if has_device_states:
            checkpoint.set_device_states(devices, node.fwd_device_states, device_type=node.device_type)
        if node.device_autocast_kwargs is not None:
            stack.enter_context(torch.autocast(node.device_type, **node.device_autocast_kwargs))
        stack.enter_context(torch.autocast("cpu", **node.cpu_autocast_kwargs))
        yield
