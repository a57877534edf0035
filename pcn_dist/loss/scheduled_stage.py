"""`ScheduledStage`, which steps in between a user's pipeline schedule and the module of one of its stages."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.inference.patching import attribute_set, forward_replaced
from pcn_dist.inference.snapshot import preserve_model_state
from pcn_dist.loss import choice
from pcn_dist.loss.call import CallObserver
from pcn_dist.loss.criterion import PredictiveCodingLoss
from pcn_dist.loss.edges import Edges
from pcn_dist.loss.forward_pass import ForwardPass
from pcn_dist.loss.metrics import CallMetrics
from pcn_dist.loss.settle import Point, Settling
from pcn_dist.loss.stage_call import StageCall, is_stage_node
from pcn_dist.loss.stage_choice import WHOLE
from pcn_dist.loss.walking import nodes_under

_WHOLE_STAGE = "stage"  # the name of a latent that follows a stage's own module


class ScheduledStage(PredictiveCodingLoss):
    """The loss's settings and state for one stage, and the calls of the batch that is settling.

    It is never called. The schedule calls the stage's module, whose `forward` is replaced by `_forward`. That leaves
    its arguments for the micro-batch's closure, and resumes the call, which runs the module's own `forward`.

    Args:
        stage: A `PipelineStage`.
        latents: The names of the modules with latents, for every stage of the pipeline.
        keywords: The loss's.
        averages: Whether the schedule divides the stage's gradients by the number of micro-batches.
    """

    def __init__(
        self, stage: Any, latents: Mapping[int, list[str]], keywords: Mapping[str, Any], *, averages: bool
    ) -> None:
        self.stage = stage
        self._averages = averages
        self.calls: dict[int, StageCall[Point]] = {}  # by micro-batch
        self.call_metrics: list[CallMetrics] = []
        self._latents = latents
        self._holds_top = not any(names for number, names in latents.items() if number > stage.stage_index)
        is_under_ddp = isinstance(stage.submod, nn.parallel.DistributedDataParallel)
        self._module: nn.Module = stage.submod.module if is_under_ddp else stage.submod
        self._plain = _Plain(self._module.forward)
        self._micro_batch: int | None = None  # None while the schedule only tries the stage to learn its shapes
        self._arguments: tuple[Any, Any] = ((), {})
        self._structure: tuple[list[Any], Any] = ([], None)  # of the last output, with `Tensor` for each tensor
        super().__init__(self._module, **keywords)
        self._sites = replace(self._sites, stem=[])  # its graph would wait in memory for every micro-batch
        self.steps = self._config.steps
        self.has_reach = bool(self._reach)

    def warn(self) -> None:
        self._watch.warn()

    @contextlib.contextmanager
    def settling_batch(self) -> Iterator[None]:
        """Within this, the schedule's passes through the stage are those of inference on one batch."""
        self.call_metrics = []
        forward_one_chunk = partial(self._forward_micro_batch, self.stage.forward_one_chunk)
        with (
            attribute_set(self.stage, "forward_one_chunk", forward_one_chunk),
            forward_replaced(self._module, self._forward),
        ):
            try:
                yield
            finally:
                for call in self.calls.values():
                    call.close()
                self.calls = {}
                self._arguments = ((), {})

    @contextlib.contextmanager
    def without_learning(self) -> Iterator[None]:
        """Hide DDP and any earlier gradients from a run of inference, and drop those that `loss_fn` gives weights."""
        gradients: dict[Tensor, Tensor | None] = {}
        backward_one_chunk = self.stage.backward_one_chunk

        def set_aside(weights: Iterable[Tensor]) -> None:
            for weight in weights:
                if weight not in gradients:
                    gradients[weight] = weight.grad
                    weight.grad = None

        def backward(number: int, loss: Tensor | None = None, *args: Any, **kwargs: Any) -> Any:
            if loss is not None:
                nodes = nodes_under(loss.grad_fn, stop_at=is_stage_node)
                set_aside(node.variable for node in nodes if hasattr(node, "variable"))
            return backward_one_chunk(number, loss, *args, **kwargs)

        set_aside(self._module.parameters())
        try:
            with (
                attribute_set(self.stage, "submod", self._module),
                attribute_set(self.stage, "backward_one_chunk", backward),
            ):
                yield
        finally:
            for weight, gradient in gradients.items():
                weight.grad = gradient

    def _blocks_at(self, at: choice.At | None) -> dict[str, nn.Module]:
        names = self._latents[self.stage.stage_index]
        return {
            name or _WHOLE_STAGE: self._plain if name == WHOLE else self._model.get_submodule(name) for name in names
        }

    def _latents_elsewhere(self) -> list[str]:
        return [name or _WHOLE_STAGE for names in self._latents.values() for name in names]

    def _forward_micro_batch(
        self, forward_one_chunk: Callable[..., Any], number: int, *args: Any, **kwargs: Any
    ) -> Any:
        self._micro_batch = number
        try:
            return forward_one_chunk(number, *args, **kwargs)
        finally:
            self._micro_batch = None

    def _forward(self, *args: Any, **kwargs: Any) -> Any:
        """Take the place of the module's `forward`, and make the next forward pass of one micro-batch."""
        device = torch.device(self.stage.device)
        if self._micro_batch is None:
            # With its latents, since even a frozen block's output then needs a gradient.
            forward_pass = ForwardPass(self._sites, {}, None, device, keeps_predictions=False)
            with preserve_model_state(self._model, device, self._sites.restored), forward_pass.hooks():
                parts, structure = torch_private.tree_flatten(self._plain(*args, **kwargs))
            # The schedule's trial backward pass could not go through a reentrant checkpoint.
            parts = [x.detach().requires_grad_(x.requires_grad) if isinstance(x, Tensor) else x for x in parts]
            return torch_private.tree_unflatten(parts, structure)

        if self._micro_batch not in self.calls:
            edges = Edges(is_first=self.stage.is_first, holds_top=self._holds_top)
            self.calls[self._micro_batch] = StageCall(self._next_call(edges), edges, self._learn)
        self._arguments = (args, kwargs)
        outputs = iter(self.calls[self._micro_batch](() if self.stage.is_first else args, device))
        parts, structure = self._structure
        return torch_private.tree_unflatten([next(outputs) if part is Tensor else part for part in parts], structure)

    def _next_call(self, edges: Edges) -> Settling[Point]:
        def closure() -> Tensor:
            args, kwargs = self._arguments
            inputs = args if edges.is_first else edges.enter()
            parts, structure = torch_private.tree_flatten(self._plain(*inputs, **kwargs))
            self._structure = ([Tensor if isinstance(part, Tensor) else part for part in parts], structure)
            return edges.leave([part for part in parts if isinstance(part, Tensor)])

        observer = _StageObserver(self, is_first_call=not self._is_checked)
        settling = self._settling(closure, self._config, self._next_sign(), observer, edges)
        self._is_checked = True
        self._calls += 1
        return settling

    def _learn(self, point: Point) -> None:
        metrics = point.metrics()
        if self._sites.modules:
            metrics.on_end = self._after_backward
            self.call_metrics.append(metrics)
        if self._averages:
            self._average_precisions(point)
        point.loss(metrics, self._open_hooks).backward()
        metrics.release()

    def _average_precisions(self, point: Point) -> None:
        """Divide the gradients of those precisions that the schedule does not know, as it divides the weights'."""
        for latent, precision in point.method.precisions.items():
            given = self._sites.precisions[point.forward_pass.module_of[latent]]
            if precision.requires_grad and not any(given is weight for weight in self._module.parameters()):
                precision.register_hook(lambda gradient: gradient / len(self.calls))


class _StageObserver(CallObserver):
    """Hands what the first pass has found on to the next micro-batch, which begins before this one has settled."""

    scales_fp16 = False  # only the last stage could choose a scale, so that is left to `loss_fn`

    def __init__(self, stage: ScheduledStage, *, is_first_call: bool) -> None:
        super().__init__(stage._config, None, is_first_call=is_first_call)
        self._stage = stage

    def at_point(self, point: Point, step: int) -> None:
        self._stage._sites = replace(point.runner.sites, edges=None)


class _Plain(nn.Module):
    """A module's own `forward`, as a module on which a latent's hook can go."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        super().__init__()
        self._forward = forward

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self._forward(*args, **kwargs)
