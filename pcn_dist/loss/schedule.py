"""`PredictiveCodingSchedule`, which trains by predictive coding on a schedule of `torch.distributed.pipelining`.

`stage_call.py` tells how a schedule's runs become the sweeps of inversion.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.inference.patching import attribute_set, forward_replaced
from pcn_dist.inference.snapshot import preserve_model_state
from pcn_dist.loss import choice
from pcn_dist.loss.call import CallObserver
from pcn_dist.loss.criterion import PredictiveCodingLoss
from pcn_dist.loss.edges import Edges
from pcn_dist.loss.forward_pass import ForwardPass
from pcn_dist.loss.metrics import CallMetrics, combined
from pcn_dist.loss.settle import Point, Settling
from pcn_dist.loss.stage_call import StageCall, is_stage_node, share_beta, with_own_errors
from pcn_dist.loss.stage_choice import WHOLE, choose_stage_latents
from pcn_dist.loss.walking import nodes_under

# These make the weights' gradients in a second backward pass, which would not pass the latents.
_SPLIT_BACKWARD = ("ScheduleInterleavedZeroBubble", "ScheduleZBVZeroBubble", "ScheduleDualPipeV")
_WHOLE_STAGE = "stage"  # the name of a latent that follows a stage's own module


class PredictiveCodingSchedule:
    """Wraps a pipeline schedule, so that its `step` leaves predictive coding's gradient in each `.grad`.

    K steps of inversion run the schedule K times over the same batch, and only the last run reaches the weights. Each
    micro-batch is one call of `PredictiveCodingLoss`, and gets that call's gradient. With `reach=0`, a rank sends to
    its neighbours alone. Every rank of the pipeline must make one of these, at the same point of its program.

    Args:
        schedule: Such as `ScheduleGPipe`, `Schedule1F1B` or `ScheduleInterleaved1F1B`, with its `loss_fn`.
        stage: The schedule's `PipelineStage`, or its list of them. A stage's module may be under DDP or FSDP2.
        at: Modules, or their names within a stage. Each may lie in any stage. Unset, the latents lie where
            `PredictiveCodingLoss` would put them in the whole model.
        **keywords: Those of `PredictiveCodingLoss`. The method must be inversion.

    Attributes:
        metrics: Those of `PredictiveCodingLoss`, for this rank's latents, over the last step's micro-batches. `beta` is
            the mean of its size. Only the last stage has `settled_loss`, and a rank with no latent has nothing else.

    Example:
        >>> import torch.distributed as dist
        >>> from torch.distributed.pipelining import PipelineStage, ScheduleGPipe
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)  # a pipeline of one stage
        >>> layers = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 3))
        >>> stage = PipelineStage(layers, 0, 1, torch.device("cpu"))
        >>> plain = ScheduleGPipe(stage, 2, torch.nn.functional.cross_entropy)
        >>> schedule = pcn_dist.PredictiveCodingSchedule(plain, stage, steps=2)
        >>> schedule.step(torch.randn(6, 4), target=torch.randint(3, (6,))).shape
        torch.Size([6, 3])
        >>> dist.destroy_process_group()
    """

    def __init__(self, schedule: Any, stage: Any, at: choice.At | None = None, **keywords: Any) -> None:
        stages = list(stage) if isinstance(stage, list | tuple) else [stage]
        _check(schedule, stages, keywords)
        self.metrics: dict[str, Tensor] = {}
        self._schedule = schedule
        self._group = stages[0].group
        models = {each.stage_index: choice.unwrap_model(each.submod) for each in stages}
        latents = choose_stage_latents(models, at, self._group)
        self._stages = [
            _Stage(each, latents, keywords, averages=getattr(schedule, "scale_grads", False)) for each in stages
        ]

    def step(self, *args: Any, target: Any = None, losses: list[Tensor] | None = None, **kwargs: Any) -> Any:
        """Settle one batch, and add the local gradient to each weight's `.grad`. Every rank must call this.

        Args:
            *args: The model's inputs, on the first stage.
            target: What `loss_fn` compares the outputs with, on the last stage.
            losses: On the last stage, a list to be filled with each micro-batch's plain loss.
            **kwargs: As for the schedule's own `step`.

        Returns:
            On the last stage, the outputs of the first run, which have not seen the targets. Otherwise None.
        """
        first = self._stages[0]
        for stage in self._stages:
            stage.warn()

        with contextlib.ExitStack() as stack:
            for stage in self._stages:
                stack.enter_context(stage.settling_batch())
            outputs, plain_losses = self._run(args, target, kwargs, learns=first.steps == 1)
            if first.has_reach and first.steps > 1:
                self._share_beta(plain_losses)
            settled_losses = plain_losses
            for run in range(2, first.steps + 1):
                _, settled_losses = self._run(args, target, self._without_outputs(kwargs), learns=run == first.steps)
            self.metrics = self._metrics(settled_losses)

        if losses is not None and plain_losses:
            losses[:] = plain_losses
        return outputs

    def eval(self, *args: Any, **kwargs: Any) -> Any:
        """Make the forward passes alone, with no inference, by the schedule's own `eval`."""
        return self._schedule.eval(*args, **kwargs)

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs to go on exactly. It is the same on every rank, and as the loss's."""
        return self._stages[0].state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from what `state_dict` returned."""
        for stage in self._stages:
            stage.load_state_dict(state_dict)

    def __repr__(self) -> str:
        lines = [f"PredictiveCodingSchedule({type(self._schedule).__name__})"]
        lines += [f"Stage {stage.stage.stage_index}: {stage!r}" for stage in self._stages]
        return "\n".join(lines)

    def _run(self, args: Any, target: Any, kwargs: Any, *, learns: bool) -> tuple[Any, list[Tensor]]:
        """Run the schedule once, and return its outputs and losses."""
        losses: list[Tensor] = []
        with contextlib.ExitStack() as stack:
            for stage in () if learns else self._stages:
                stack.enter_context(stage.without_learning())
            stack.enter_context(with_own_errors())
            outputs = self._schedule.step(*args, target=target, losses=losses, **kwargs)
        return outputs, [loss.detach() for loss in losses]

    def _without_outputs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        can_drop = "return_outputs" in inspect.signature(self._schedule.step).parameters
        return kwargs | {"return_outputs": False} if can_drop else kwargs

    def _share_beta(self, losses: list[Tensor]) -> None:
        numbers = sorted(self._stages[0].calls)
        methods = [[stage.calls[number].method for stage in self._stages] for number in numbers]
        zeros = [torch.zeros((), device=self._stages[0].stage.device)] * len(numbers)
        share_beta(methods, losses or zeros, partial(dist.all_reduce, group=self._group))

    def _metrics(self, settled_losses: list[Tensor]) -> dict[str, Tensor]:
        by_prefix = {
            f"{stage.stage.stage_index}/" if len(self._stages) > 1 else "": stage.call_metrics
            for stage in self._stages
            if stage.call_metrics
        }
        metrics = combined(by_prefix)
        if settled_losses:
            metrics["settled_loss"] = torch.stack(settled_losses).mean()
        return metrics


class _Stage(PredictiveCodingLoss):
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
        self._structure: tuple[list[Any], Any] = ([], None)  # of the last output, with None for each tensor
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
            parts, structure = torch_private.tree_flatten(
                self._plain(*(args if edges.is_first else edges.enter()), **kwargs)
            )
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
        for latent, precision in point.method.precisions.items() if self._averages else ():
            given = self._sites.precisions[point.forward_pass.module_of[latent]]
            if precision.requires_grad and not any(given is weight for weight in self._module.parameters()):
                precision.register_hook(lambda gradient: gradient / len(self.calls))
        point.loss(metrics, self._open_hooks).backward()
        metrics.release()


class _StageObserver(CallObserver):
    """Hands what the first pass has found on to the next micro-batch, which begins before this one has settled."""

    scales_fp16 = False  # only the last stage could choose a scale, so that is left to `loss_fn`

    def __init__(self, stage: _Stage, *, is_first_call: bool) -> None:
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


def _check(schedule: Any, stages: Sequence[Any], keywords: Mapping[str, Any]) -> None:
    """Raise an `InputError` for what cannot settle on a schedule."""
    if not (hasattr(schedule, "step") and stages and all(hasattr(stage, "forward_one_chunk") for stage in stages)):
        raise InputError("PredictiveCodingSchedule takes a schedule of torch.distributed.pipelining, and its stage.")
    scheduled = torch_private.stages_of(schedule)
    if scheduled is not None and set(scheduled) != set(stages):
        raise InputError("stage must be the schedule's own PipelineStage or, if it has several, the list of all.")
    if not torch_private.has_loss_function(schedule):
        raise InputError("The schedule has no loss_fn, so there is nothing for the latents to settle on.")
    for kind in type(schedule).__mro__:
        if kind.__name__ in _SPLIT_BACKWARD:
            raise InputError(
                f"{kind.__name__} splits each backward pass in two, and the half for the weights would miss the "
                "latents. Use ScheduleInterleaved1F1B, Schedule1F1B or ScheduleGPipe."
            )
    if keywords.get("method", "inversion") != "inversion":
        raise InputError(
            f"A schedule's runs are the sweeps of inversion, so it takes no method={keywords['method']!r}."
        )
    for stage in stages:
        is_under_ddp = isinstance(stage.submod, nn.parallel.DistributedDataParallel)
        if is_under_ddp and (stage.submod.find_unused_parameters or stage.submod.static_graph):
            raise InputError(
                "DDP cannot see into a stage that settles. Leave find_unused_parameters and static_graph off."
            )
