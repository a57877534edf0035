"""Lets torch's recurrent layers, such as `nn.LSTM`, take part in inference on a GPU, where cuDNN runs them.

cuDNN differs from the CPU in two ways (see `aten/src/ATen/native/cudnn/RNN.cpp` in torch's sources):

- It has no backward pass for a layer that ran in eval mode.
- The dropout between stacked layers has a generator of its own. Whenever torch's is seeded or restored, as it is before
  every pass of inference, cuDNN waits for the device to draw a seed, and builds its own generator anew.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from pcn_dist import torch_private
from pcn_dist.inference.patching import attribute_set, forward_replaced

_PLAIN_FORWARDS = (nn.RNN.forward, nn.GRU.forward, nn.LSTM.forward)
# What those call, with positional arguments only.
_KERNELS = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
_COPIES_WEIGHTS = "RNN module weights are not part of single contiguous chunk"  # cuDNN's warning


def recurrent_layers(modules: Iterable[nn.Module]) -> list[nn.RNNBase]:
    """Return those of the modules that cuDNN would run as recurrent layers."""
    return [module for module in modules if isinstance(module, nn.RNNBase)]


def never_flatten(model: nn.Module) -> None:
    """Keep the model's recurrent layers from moving their weights into a buffer of cuDNN's.

    They do so whenever their parameters are replaced. FSDP2 would go on gathering into the memory that the weights have
    left, and the layers would keep their first values for ever. cuDNN now copies the weights for each call.
    """
    for layer in recurrent_layers(model.modules()):
        vars(layer)["flatten_parameters"] = lambda: None
        warnings.filterwarnings("ignore", _COPIES_WEIGHTS)


@contextlib.contextmanager
def ready_for_inference(layers: Iterable[nn.RNNBase]) -> Iterator[None]:
    """Give each layer a backward pass in either mode, and dropout from torch's generator. It computes the same."""
    with contextlib.ExitStack() as stack:
        for layer in layers:
            torch_private.relist_weights(layer)  # restoring its attributes may have undone a gather of FSDP2's
            if not layer.training:
                stack.enter_context(forward_replaced(layer, partial(_with_backward_pass, layer, layer.forward)))
            elif layer.dropout and layer.num_layers > 1:
                stack.enter_context(forward_replaced(layer, partial(_with_torch_dropout, layer.forward)))
        yield


def _with_backward_pass(layer: nn.RNNBase, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a layer that is in eval mode: in training mode with no dropout, or else without cuDNN, which is slower."""
    if type(layer).forward in _PLAIN_FORWARDS:
        with attribute_set(layer, "training", True), attribute_set(layer, "dropout", 0.0):
            return forward(*args, **kwargs)
    # A subclass may do more in training mode.
    was_enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        return forward(*args, **kwargs)
    finally:
        torch.backends.cudnn.enabled = was_enabled


def _with_torch_dropout(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    with _LayerByLayer():
        return forward(*args, **kwargs)


class _LayerByLayer(TorchFunctionMode):
    """Turns one call for a stack of recurrent layers into a call for each, with plain dropout between them."""

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if func not in _KERNELS or kwargs:
            return func(*args, **(kwargs or {}))
        # The kernel's arguments are (input, hidden, weights, has_biases, ...) or, for a packed sequence, (data,
        # batch_sizes, hidden, weights, ...). So the fourth tells which it is.
        is_packed = not isinstance(args[3], bool)
        if is_packed:
            return _run_stack(func, [args[1]], [], args[0], *args[2:])
        # Time comes first inside torch's own stack, so this draws the masks that it would on a CPU.
        batch_first = args[8]
        x = args[0].transpose(0, 1) if batch_first else args[0]
        output, *states = _run_stack(func, [], [False], x, *args[1:8])
        return (output.transpose(0, 1) if batch_first else output, *states)


def _run_stack(
    kernel: Callable[..., tuple[Tensor, ...]],
    leading: list[Any],
    trailing: list[Any],
    x: Tensor,
    hidden: Tensor | Sequence[Tensor],
    weights: Sequence[Tensor],
    has_biases: bool,
    layer_count: int,
    dropout: float,
    is_training: bool,
    is_bidirectional: bool,
) -> tuple[Tensor, ...]:
    """Return the last layer's output, and the final states of all layers.

    The arguments are the kernel's. `leading` has a packed sequence's batch sizes, and `trailing` has `batch_first` for
    any other input.
    """
    directions = 2 if is_bidirectional else 1
    weights_per_layer = len(weights) // layer_count
    final_states = []
    for number in range(layer_count):
        if number > 0:
            x = F.dropout(x, dropout, is_training)
        rows = slice(number * directions, (number + 1) * directions)
        initial = hidden[rows] if isinstance(hidden, Tensor) else [state[rows] for state in hidden]
        layer_weights = weights[number * weights_per_layer : (number + 1) * weights_per_layer]
        with warnings.catch_warnings():
            # cuDNN copies one layer's weights out of the stack's buffer, which costs far less than the wait.
            warnings.filterwarnings("ignore", _COPIES_WEIGHTS)
            settings = (has_biases, 1, 0.0, is_training, is_bidirectional)
            x, *states = kernel(x, *leading, initial, layer_weights, *settings, *trailing)
        final_states.append(states)
    return (x, *map(torch.cat, zip(*final_states, strict=True)))
