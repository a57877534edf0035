"""`Inspection`, what `PredictiveCodingLoss.inspect` shows of one batch, and the observer that collects it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.loss.call import CallObserver
from pcn_dist.loss.forward_pass import Rule
from pcn_dist.loss.metrics import ratio_of_norms
from pcn_dist.loss.runner import ForwardRunner
from pcn_dist.loss.settle import Point
from pcn_dist.numerics.products import widest
from pcn_dist.numerics.rows import add_to
from pcn_dist.text_table import aligned


@dataclass(frozen=True, repr=False)
class Inspection:
    """What inference did on one batch. Printing it gives a summary.

    The latents, predictions and errors are those at which the weights would learn. Inversion's first step is backprop,
    with every error still zero, so its energies begin at 0 and its residuals at 1.

    Attributes:
        latents: Each latent by name, shaped as its module's output. They have seen the labels.
        predictions: What each module made of the latents below it.
        errors: Each latent less its prediction.
        energies: Each latent's part of the energy, with a value for every step.
        residuals: The share of the energy's gradient that is left, with a value for every step.
        cosines: For each weight by name, the cosine between its gradient and backprop's.
        distance: |gradient - backprop's| / |backprop's|, over all weights.
        beta: The β that was used, with its sign.
    """

    latents: dict[str, Tensor]
    predictions: dict[str, Tensor]
    errors: dict[str, Tensor]
    energies: dict[str, Tensor]
    residuals: Tensor
    cosines: dict[str, Tensor]
    distance: Tensor
    beta: Tensor

    def __repr__(self) -> str:
        rows = [["latent", "shape", "energy", "|error| / |latent|"]]
        for name, error in self.errors.items():
            share = error.norm() / self.latents[name].norm()
            rows.append([name, str(list(error.shape)), f"{self.energies[name][-1]:.3g}", f"{share:.2g}"])
        residuals = ", ".join(f"{residual:.2g}" for residual in self.residuals.tolist())
        lines = [f"β = {self.beta:.3g}. The residual by step: {residuals}.", *aligned(rows)]
        lines.append(f"The distance from backprop is {self.distance:.2g}.")
        if self.cosines:
            lowest = min(self.cosines, key=lambda name: float(self.cosines[name]))
            lines[-1] += f" The lowest cosine is {self.cosines[lowest]:.3f}, in {lowest}."
        return "\n".join(lines)


class Inspector(CallObserver):
    """Notes every step of one call, takes its gradient and backprop's, and leaves the model as it found it."""

    needs_predictions = True
    result: Inspection

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._weights: dict[str, Tensor] = {}
        # Each is by step.
        self._energies: dict[int, dict[str, Tensor]] = {}
        self._sweeps_before: dict[int, int] = {}  # the next backward pass measures the gradient at that point

    @contextlib.contextmanager
    def around_first_pass(self, runner: ForwardRunner) -> Iterator[None]:
        model = runner.model
        self._note_weights("", model)
        with super().around_first_pass(runner), contextlib.ExitStack() as hooks:
            if torch_private.has_sharded_parts(model):  # FSDP2 shows a module's whole weights only while it runs
                for name, module in model.named_modules():
                    hooks.enter_context(module.register_forward_pre_hook(partial(self._note_weights, name)))
            yield
        runner.undo_on_exit()

    def at_point(self, point: Point, step: int) -> None:
        self._energies[step] = {name: point.energy.of_error(name, error).sum() for name, error in point.errors.items()}
        self._sweeps_before[step] = len(point.method.squared_gradients)

    def at_end(self, point: Point) -> None:
        super().at_end(point)
        runner = point.runner
        predictions = {name: value[0].clone() for name, value in point.predictions.items()}
        errors = {name: torch.zeros_like(value) for name, value in predictions.items()}
        errors |= {name: error[0] for name, error in point.errors.items()}

        # The backward pass that would learn also measures the last residual.
        metrics = point.metrics()
        gradients, feedbacks = self._gradients(runner, point.rule)
        for name, feedback in feedbacks.items():
            metrics.note_feedback(name, feedback)
        metrics.end_backward(runner.losses.new_ones(()))
        runner.feed_forward()
        backprops, _ = self._gradients(runner, None)

        steps = list(self._energies)[-self._config.steps :]
        squares = [point.method.total(squared) for squared in point.method.squared_gradients]
        residuals = [ratio_of_norms(squares[self._sweeps_before[step]], squares[0]) for step in steps[:-1]]
        zero = runner.losses.new_zeros(())
        cosines, distance = _compare(gradients, backprops, zero)
        self.result = Inspection(
            latents={name: predictions[name] + errors[name] for name in predictions},
            predictions=predictions,
            errors=errors,
            energies={name: torch.stack([self._energies[step].get(name, zero) for step in steps]) for name in errors},
            residuals=torch.stack([*residuals, metrics.values["residual"]]),
            cosines=cosines,
            distance=distance,
            beta=metrics.values["beta"],
        )

    def _note_weights(self, prefix: str, module: nn.Module, *_: Any) -> None:
        for name, weight in module.named_parameters(prefix):
            if weight.requires_grad and not hasattr(weight, "device_mesh"):  # and so no shard
                self._weights[name] = weight

    def _gradients(self, runner: ForwardRunner, rule: Rule | None) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Make a backward pass, and return the weights' gradients and the latents' feedback. No `.grad` changes."""
        gradients: dict[str, Tensor] = {}
        scale = 1 if runner.gradient_scale is None else runner.gradient_scale

        def note(name: str, gradient: Tensor | None) -> None:
            if gradient is not None:
                add_to(gradients, name, gradient.to_dense().to(runner.losses.dtype) / scale)

        first_names = {weight: name for name, weight in reversed(self._weights.items())}  # a tied weight counts once
        with contextlib.ExitStack() as hooks:
            for weight, name in first_names.items():
                hooks.enter_context(weight.register_hook(partial(note, name)))
            feedbacks = runner.backward(rule, weights=list(first_names))
        return {name: gradients[name] for name in self._weights if name in gradients}, feedbacks


def _compare(ours: dict[str, Tensor], backprops: dict[str, Tensor], zero: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    """Return each weight's cosine, and the distance over all. Two gradients of zeros have a cosine of 1."""
    cosines = {}
    gap = total = zero.to(widest(zero.device))  # the squares of tiny gradients underflow in fp32
    for name, backprop in backprops.items():
        b = backprop.flatten().to(gap)
        a = ours[name].flatten().to(gap) if name in ours else torch.zeros_like(b)
        cosine = (a @ b / (a.norm() * b.norm())).nan_to_num(0).clamp(-1, 1)
        cosines[name] = torch.where((a == b).all(), 1, cosine).to(zero)
        gap = gap + (a - b).square().sum()
        total = total + b.square().sum()
    return cosines, ratio_of_norms(gap, total).to(zero)
