"""One trial pass of a model, which shows how its modules are connected and leaves it as it was."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.inference.generators import seed_generators
from pcn_dist.inference.snapshot import ModelSnapshot, preserve_model_state
from pcn_dist.loss import reentrant
from pcn_dist.loss.forward_pass import is_prediction
from pcn_dist.module import calling
from pcn_dist.module.calling import Example

# A module's name, and which tensor of its output.
Output = tuple[str, int]


@contextlib.contextmanager
def trial(model: nn.Module) -> Iterator[ModelSnapshot]:
    """Let the model run with the same random numbers each time, and undo all that this does to it."""
    device = next(model.parameters()).device
    with (
        preserve_model_state(model, device) as snapshot,
        calling.without_fused_transformer(),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "None of the inputs have requires_grad")  # a checkpoint's, under no_grad
        seed_generators(0, device)
        yield snapshot


class ProbePass:
    """A forward pass in which the graph is cut at each output that might become a latent.

    Args:
        model: The user's.
        example: Its inputs.
        names: The modules at which to cut.
        wanted: Which of their outputs. With None, all that can have a latent.
    """

    def __init__(
        self, model: nn.Module, example: Example, names: Sequence[str], wanted: Collection[Output] | None = None
    ) -> None:
        self.predictions: list[tuple[Output, Tensor]] = []  # each with its graph
        self.cuts: dict[Tensor, Output] = {}  # the leaves that the model went on with, in the same order
        self.called: set[str] = set()
        self.last_features: int | None = None  # of the last linear or convolutional layer
        self._names = set(names)
        self._wanted = wanted
        self._checkpoint_outputs: dict[Any, list[Any]] = {}
        example = example.to(next(model.parameters()).device)
        with trial(model), _recording_all_weights(model), contextlib.ExitStack() as hooks:
            for name, module in model.named_modules():
                if not isinstance(module, torch.jit.RecursiveScriptModule):  # which takes no hooks
                    hooks.enter_context(module.register_forward_hook(partial(self._hook, name), with_kwargs=True))
            result = calling.call(model, example.fixed, example.keywords)
            self.output = calling.output_of(result)
            self.losses = calling.losses_in(result)
            self._open_reentrant_checkpoints()

    def leaves_under(self, tensor: Tensor) -> set[Tensor]:
        """Return the weights and the cuts that a tensor was computed from."""
        leaves = {tensor} if tensor.grad_fn is None else set()
        seen = set()
        waiting: list[Any] = [tensor.grad_fn]
        while waiting:
            node = waiting.pop()
            if node is None or node in seen:
                continue
            seen.add(node)
            if hasattr(node, "variable"):  # the node that accumulates a leaf's gradient
                leaves.add(node.variable)
            waiting += self._checkpoint_outputs.get(node) or [below for below, _ in node.next_functions]
        return leaves

    def used_outputs(self) -> set[Output]:
        """Return the cut outputs that reach the model's output."""
        prediction_of = {cut: prediction for cut, (_, prediction) in zip(self.cuts, self.predictions, strict=True)}
        reached: set[Tensor] = set()
        waiting = [self.output]
        while waiting:
            new = (self.leaves_under(waiting.pop()) & prediction_of.keys()) - reached
            reached |= new
            waiting += [prediction_of[cut] for cut in new]
        return {self.cuts[cut] for cut in reached}

    def _hook(self, name: str, module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        self.called.add(name)
        self.last_features = getattr(module, "out_features", getattr(module, "out_channels", self.last_features))
        if name not in self._names:
            return None
        parts, structure = torch_private.tree_flatten(output)
        for index, part in enumerate(parts):
            is_wanted = self._wanted is None or (name, index) in self._wanted
            if is_wanted and is_prediction(parts, index, list(args)):
                cut = part.detach().requires_grad_()
                self.predictions.append(((name, index), part))
                self.cuts[cut] = (name, index)
                parts[index] = cut.clone()
        return torch_private.tree_unflatten(parts, structure)

    def _open_reentrant_checkpoints(self) -> None:
        """Run what such checkpoints hold once more, since their forward pass records no graph."""
        last_features = self.last_features
        roots = [self.output]
        while True:
            roots += [prediction for _, prediction in self.predictions]
            closed = [node for node in reentrant.checkpoints_under(roots) if node not in self._checkpoint_outputs]
            if not closed:
                break
            for node in closed:
                outputs = [part for part in reentrant.run_again(node, node.saved_tensors) if isinstance(part, Tensor)]
                self._checkpoint_outputs[node] = [output.grad_fn for output in outputs]
                roots += outputs
        self.last_features = last_features


@contextlib.contextmanager
def _recording_all_weights(model: nn.Module) -> Iterator[None]:
    """Have autograd record the frozen weights too."""
    frozen = [weight for weight in model.parameters() if weight.is_floating_point() and not weight.requires_grad]
    try:
        for weight in frozen:
            weight.requires_grad = True
        with torch.enable_grad():
            yield
    finally:
        for weight in frozen:
            weight.requires_grad = False
