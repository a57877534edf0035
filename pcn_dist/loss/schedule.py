"""`PredictiveCodingSchedule`, which trains by predictive coding on a schedule of `torch.distributed.pipelining`.

`stage_call.py` tells how a schedule's runs become the sweeps of inversion.
"""

import contextlib
import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.loss import choice
from pcn_dist.loss.metrics import combined
from pcn_dist.loss.scheduled_stage import ScheduledStage
from pcn_dist.loss.stage_call import share_beta, with_own_errors
from pcn_dist.loss.stage_choice import choose_stage_latents

# These make the weights' gradients in a second backward pass, which would not pass the latents.
_SPLIT_BACKWARD = ("ScheduleInterleavedZeroBubble", "ScheduleZBVZeroBubble", "ScheduleDualPipeV")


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
            ScheduledStage(each, latents, keywords, averages=getattr(schedule, "scale_grads", False)) for each in stages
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
        with with_own_errors(), contextlib.ExitStack() as stack:
            if not learns:
                for stage in self._stages:
                    stack.enter_context(stage.without_learning())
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
