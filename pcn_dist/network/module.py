"""Any `nn.Module` as a prediction.

A prediction is a layer that guesses one node of a network from others, its *sources*. Autograd supplies its backward
rules, as vector-Jacobian products with the *signal*: minus the gradient of the layer's own loss at the module's output.
The sources are detached first, so no gradient leaves the module and the rules stay local.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.nodes import Shape
from pcn_dist.inference.recurrent import ready_for_inference, recurrent_layers
from pcn_dist.network.module_checks import call_on_copies, checked_output_shape
from pcn_dist.network.prediction import BuiltInPrediction
from pcn_dist.numerics.products import Precision
from pcn_dist.numerics.workspace import Workspace
from pcn_dist.pickling import picklable


@picklable
class ModulePrediction(BuiltInPrediction):
    """A prediction whose preactivation is `module(*sources)`, for any `nn.Module`.

    The module must be a fixed function of each sample alone, or the result would depend on how a batch is split
    between ranks. So dropout and batch norm are refused unless they are in eval mode. `from_module` trains with both.

    Args:
        sources: The names of the nodes that it predicts from.
        target: The name of the node that it predicts.
        module: Takes a tensor of [samples, *shape] for each source. It returns one tensor, with as many values for
            each sample as the target has.
        **options: The keyword arguments of `Prediction`, such as `activation`.

    Example:
        >>> head = torch.nn.Sequential(torch.nn.LayerNorm(8), torch.nn.Linear(8, 3))
        >>> out = pcn_dist.ModulePrediction(["input"], "label", module=head, activation="softmax")
        >>> net = pcn_dist.Network({"input": 8, "label": 3}, {"out": out})
    """

    def __init__(self, sources: Sequence[str], target: str, *, module: nn.Module, **options: Any) -> None:
        super().__init__(sources, target, **options)
        self.module = module

    def build(self, source_shapes: Sequence[Shape], target_shape: Shape) -> None:
        self.source_shapes = list(source_shapes)
        self.target_shape = target_shape
        self._checked_modes: list[bool] = []
        self.check_mode()

    def check_mode(self) -> None:
        """Try the module on a few random samples, unless it has passed in its present train or eval mode.

        Raises:
            InputError: If the module does not fit its nodes, is random, or lets one sample affect another.
        """
        modes = [part.training for part in self.module.modules()]
        if modes == self._checked_modes:
            return
        subject = f"The module that predicts {self.target} ({type(self.module).__name__})"
        shape = checked_output_shape(self.module, self.source_shapes, subject)
        if math.prod(shape) != math.prod(self.target_shape):
            raise InputError(f"{subject} gives the shape {shape}, but the node has {self.target_shape}.")
        self._checked_modes = modes

    def autocasts_to(self, precision: Precision) -> bool:
        """Whether the module computes in 16 bits under `precision`. It has no place to rescale for fp16."""
        return precision == "bf16"

    def predict(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        work.saved = dict(zip(self.sources, sources, strict=True))
        work.graph = None
        _, preactivation = self._recorded_pass(work)
        return preactivation.detach()

    def source_gradients(self, work: Workspace, signal: Tensor, wanted: Sequence[bool]) -> Sequence[Tensor | None]:
        sources, preactivation = self._recorded_pass(work)
        wanted_sources = [source for source, is_wanted in zip(sources, wanted, strict=True) if is_wanted]
        gradients = iter(_vector_jacobian_products(preactivation, signal, wanted_sources))
        return [next(gradients) if is_wanted else None for is_wanted in wanted]

    def weight_gradients(self, work: Workspace, sources: Sequence[Tensor], signal: Tensor) -> Sequence[Tensor]:
        _, preactivation = self._recorded_pass(work)
        return _vector_jacobian_products(preactivation, signal, self.learned_parameters())

    def _recorded_pass(self, work: Workspace) -> tuple[list[Tensor], Tensor]:
        """Return the sources and the preactivation of the last forward pass, joined by autograd's graph.

        The pass runs again, on the saved sources, only if the workspace has lost that graph.
        """
        if work.graph is None:
            sources = [work.saved[name].detach().requires_grad_() for name in self.sources]
            with torch.enable_grad(), ready_for_inference(recurrent_layers(self.module.modules())):
                preactivation = self._run_module(work, sources)
            work.graph = (sources, preactivation)
        return work.graph

    def _run_module(self, work: Workspace, sources: Sequence[Tensor]) -> Tensor:
        """Return the module's output in the target's shape, and in the sources' dtype."""
        first = sources[0]
        samples = len(first)
        if samples == 0:  # a rank may get no samples, which many modules cannot take
            return first.new_zeros(0, *self.target_shape)
        use_bf16 = self.autocasts_to(work.precision)
        with torch.autocast(first.device.type, torch.bfloat16, enabled=use_bf16, cache_enabled=False):
            output = call_on_copies(self.module, sources)
        return output.to(first.dtype).reshape(samples, *self.target_shape)


def _vector_jacobian_products(output: Tensor, signal: Tensor, leaves: Sequence[Tensor]) -> Sequence[Tensor]:
    """Carry the signal back from `output` to each leaf. One that the output does not depend on gets zeros."""
    if not leaves or not output.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(output, leaves, signal, retain_graph=True, materialize_grads=True)
