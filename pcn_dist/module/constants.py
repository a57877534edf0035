"""Runs what lies below the first latent once for each micro-batch, since inference cannot change it."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.inference.generators import GeneratorStates
from pcn_dist.inference.patching import forward_replaced
from pcn_dist.loss.reentrant import checkpoints_under
from pcn_dist.module import calling
from pcn_dist.module.info import ModuleInfo
from pcn_dist.module.probe import trial
from pcn_dist.module.trials import is_close


class ConstantCache:
    """The outputs of the modules that end before any latent has a say, with their graph for the weights' gradients."""

    def __init__(self, model: nn.Module, info: ModuleInfo) -> None:
        self._model = model
        self._info = info
        self._device = next(model.parameters()).device
        # By module and call: the output, and the generators as that call left them.
        self._outputs: dict[tuple[str, int], tuple[Any, GeneratorStates]] = {}
        self._calls: Counter[str] = Counter()
        self._is_below_latents = False

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Route the constant modules through this cache."""
        with contextlib.ExitStack() as stack:
            for name in self._info.constant:
                module = self._model.get_submodule(name)
                stack.enter_context(forward_replaced(module, partial(self._forward, name, module.forward)))
            for name in self._info.axes:
                stack.enter_context(self._model.get_submodule(name).register_forward_hook(self._note_latent))
            yield

    def begin_pass(self) -> None:
        """Call this before each forward pass."""
        self._calls.clear()
        self._is_below_latents = True

    def clear(self) -> None:
        """Forget the outputs, whose graph is used up or whose weights have changed."""
        self._outputs.clear()

    def _note_latent(self, *_: Any) -> None:
        self._is_below_latents = False

    def _forward(self, name: str, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        # A checkpoint must find the same operations when it runs again.
        if not self._is_below_latents or not torch.is_grad_enabled() or torch_private.is_in_checkpoint():
            return forward(*args, **kwargs)
        self._calls[name] += 1
        key = (name, self._calls[name])
        if key in self._outputs:
            output, generators = self._outputs[key]
            generators.restore()  # so that later modules draw the numbers that they drew in the first pass
        else:
            output = forward(*args, **kwargs)
            tensors = [part for part in torch_private.tree_flatten(output)[0] if isinstance(part, Tensor)]
            if checkpoints_under(tensors):  # a backward pass of inference would use up their graph
                return output
            self._outputs[key] = (output, GeneratorStates(self._device))
        return _cloned(output) if name in self._info.overwritten else output


def can_reuse_constants(model: nn.Module, info: ModuleInfo) -> bool:
    """Whether skipping the constant modules changes nothing on the example. It does if they work by a side effect."""
    example = info.short_example.to(next(model.parameters()).device)
    cache = ConstantCache(model, info)

    def run() -> Tensor:
        cache.begin_pass()
        with cache.installed(), torch.enable_grad():
            return calling.output_of(calling.call(model, example.fixed, example.keywords)).detach()

    try:
        with trial(model):
            run()  # a first pass may set a model up
            cache.clear()
            with trial(model) as before:
                first = run()
                if not before.has_same_attributes():
                    return False
            with trial(model):
                return is_close(first, run())
    except Exception:
        return False


def _cloned(output: Any) -> Any:
    parts, structure = torch_private.tree_flatten(output)
    return torch_private.tree_unflatten([x.clone() if isinstance(x, Tensor) else x for x in parts], structure)
