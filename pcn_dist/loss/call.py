"""`CallObserver`, which does what a call of the loss needs around inference itself."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.moving_weights import undoing_changes_to_weights
from pcn_dist.loss import checks, own_energy
from pcn_dist.loss.runner import ForwardRunner
from pcn_dist.loss.settle import Observer, Point

# What inference multiplies a loss of up to 1 by in fp16, until a backward pass has shown the caller's own factor.
_FIRST_FP16_SCALE = 256.0


class CallObserver(Observer):
    """Checks the closure on the first call, and keeps the gradients of inference within fp16's range."""

    needs_metrics = True
    scales_fp16 = True

    def __init__(self, config: InferenceConfig, fp16_scale: Tensor | None, *, is_first_call: bool) -> None:
        self.fp16_scale = fp16_scale
        self._config = config
        self._is_first_call = is_first_call

    @contextlib.contextmanager
    def around_first_pass(self, runner: ForwardRunner) -> Iterator[None]:
        if self._is_first_call:
            with undoing_changes_to_weights(runner.model) as moving_weights:
                yield
            if moving_weights:
                runner.begin_again(moving_weights.values())
            self._check(runner)
        else:
            yield
        if self.scales_fp16 and torch.float16 in runner.last_pass.low_dtypes:
            if self.fp16_scale is None:
                # The gradient of a squared error grows as the root of the loss.
                self.fp16_scale = _FIRST_FP16_SCALE * runner.losses.sum().abs().nan_to_num(1, 1).clamp_min(1).rsqrt()
            self.fp16_scale = self.fp16_scale.to(runner.losses)
            runner.gradient_scale = self.fp16_scale

    def at_end(self, point: Point) -> None:
        if self._is_first_call:
            checks.warn_of_rounded_loss(point.method)

    def _check(self, runner: ForwardRunner) -> None:
        checks.check_closure(runner)
        checks.warn_of_weak_descent(runner, self._config)
        checks.warn_of_sensitive_solver(runner, self._config)
        if runner.sites.own_energy is not None:
            needs_inverse = self._config.method == "inversion"
            for prediction in runner.last_pass.predictions.values():
                own_energy.check_on_latent(runner.sites.own_energy, prediction[0], needs_inverse=needs_inverse)
