"""`PredictiveCodingLoss`, which turns any loss of any model into one whose gradient is predictive coding's."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.moving_weights import undoing_changes_to_weights
from pcn_dist.loss import checks, choice, options
from pcn_dist.loss.energy import Nudge
from pcn_dist.loss.forward_pass import LatentSites
from pcn_dist.loss.runner import ForwardRunner, without_autocast
from pcn_dist.loss.settle import Observer, Point, settle
from pcn_dist.loss.stem import stem_candidates

# What inference multiplies a loss of up to 1 by in fp16, until a backward pass has shown the caller's own factor.
_FIRST_FP16_SCALE = 256.0


class PredictiveCodingLoss:
    """Settles a model's latents on a loss of yours, and returns a loss whose gradient is the local one.

    A latent stands in for the output of each module in `at`, and its error is its distance from that output. Inference
    moves the latents toward an equilibrium of the energy `Σ |error / size|² / 2 + β loss`. `backward()` then leaves in
    each `.grad` the gradient of that energy over β, in which a weight sees only the error of the next latent.

    The model is not wrapped or changed, so optimizers, loss scalers, DDP, FSDP2 and trainers see an ordinary loss. One
    β and one rate serve a call, so the result depends on which samples share it, as with batch norm.

    Args:
        model: Any module. It may be inside DDP, FSDP2, PEFT or `torch.compile`.
        at: Modules or their names, with `*` for one part of a name. Unset, it takes the model's repeated blocks.
        method: `inversion` passes errors down and predictions up, from neighbour to neighbour. `error` and `state`
            descend the energy's gradient, in the errors or in the latents themselves.
        steps: Steps of inference. One step of inversion is backprop, and K steps cost `(2 K + 1) / 3` times as much.
        beta: The most that `reach` may choose for β. With `reach=0`, β itself.
        reach: Chooses β so that, to first order, the errors absorb this share of the loss. One value suits any model
            and any scale of loss, but choosing by it takes a sum over all layers. 0 turns it off.
        nudging: The sign of β. `centred` starts positive, and alternates from call to call. `none` is β = 1.
        relative: Whether `size` is the root mean square of each sample's or token's latent. Otherwise it is 1.
        hold_gates: Whether each ReLU, maximum and choice of experts stays as the first pass set it. One that flips
            makes the energy's gradient jump, so that the latents cannot settle.
        restore: Objects besides the model that the closure changes, such as a second network or a logger. Every pass
            finds their attributes, and the call leaves them, as one plain pass does.
        **solver: For `error` and `state`, the config's `inference` keys `optimizer`, `rate`, `momentum`, `order`,
            `multipliers` and `temperature`.

    Attributes:
        metrics: Scalar tensors of the last call. `residual` is the share of the energy's gradient that inference
            left, and is final after `backward()`. `settled_loss` is the loss at the settled latents, which have seen
            the labels. There are also `beta`, and `energy/NAME` for each latent.

    Example:
        >>> from pcn_dist.zoo import GPT
        >>> model = GPT(50, blocks=2)
        >>> tokens = torch.randint(50, (4, 17))
        >>> criterion = pcn_dist.PredictiveCodingLoss(model)
        >>> loss = criterion(lambda: torch.nn.functional.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:]))
        >>> loss.backward()
        >>> list(criterion.metrics)
        ['residual', 'settled_loss', 'beta', 'energy/blocks.0', 'energy/blocks.1']
    """

    def __init__(
        self,
        model: nn.Module,
        at: choice.At | None = None,
        *,
        method: Literal["inversion", "error", "state"] = "inversion",
        steps: int = 3,
        beta: float | None = None,
        reach: float = 0.03,
        nudging: Literal["centred", "positive", "negative", "none"] = "centred",
        relative: bool = True,
        hold_gates: bool = False,
        restore: Sequence[Any] = (),
        **solver: Any,
    ) -> None:
        checks.check_model(model)
        self.metrics: dict[str, Tensor] = {}
        self._model = choice.unwrap_model(model)
        self._config = options.inference_config(method, steps, solver, relative=relative, hold_gates=hold_gates)
        checks.check_gates_are_reachable(model, self._config)
        self._nudging, self._max_beta, self._reach = options.checked_nudging(nudging, beta, reach)
        names = choice.default_blocks(self._model) if at is None else choice.named_by(self._model, at)
        blocks = {name: self._model.get_submodule(name) for name in names}
        stem = stem_candidates(self._model, set(blocks.values()))
        self._sites = LatentSites(blocks, stem=stem, restored=options.checked_restore(restore))
        self._calls = 0
        self._is_checked = False
        self._fp16_scale: Tensor | None = None
        self._open_hooks = contextlib.ExitStack()

    def __call__(self, closure: Callable[[], Tensor]) -> Tensor:
        """Settle the latents on one batch.

        Under `no_grad`, or with the model in eval mode, it only calls the closure.

        Args:
            closure: Runs the model and returns a scalar loss. It is called several times, each time with the same
                dropout masks, buffers and attributes. Afterwards those are as one plain call leaves them.

        Returns:
            A scalar whose value is the closure's plain loss, and whose gradient is the local one.
        """
        if torch.compiler.is_compiling():  # the model may be compiled, but this loop of passes cannot be
            return torch.compiler.disable(self.__call__)(closure)
        if not callable(closure):
            raise InputError("Pass a closure that computes the loss, as in criterion(lambda: model(**batch).loss).")
        if not (torch.is_grad_enabled() and self._model.training):
            loss = closure()
            checks.warn_if_trained_on(loss)
            return loss
        return self._settle(closure)

    def _settle(self, closure: Callable[[], Tensor]) -> Tensor:
        """Run inference, and return the loss whose backward pass learns."""
        is_negative = self._nudging == "negative" or (self._nudging == "centred" and self._calls % 2 == 1)
        nudge = Nudge(-self._max_beta if is_negative else self._max_beta, self._reach)
        observer = _CallObserver(self._config, self._fp16_scale, is_first_call=not self._is_checked)
        if not self._is_checked:
            checks.check_initialised(self._model)
        with self._precision():
            point = settle(
                self._model,
                self._sites,
                lambda: checks.as_one_row(closure()),
                self._config,
                nudge,
                observer,
                noise_keys=self._noise_keys(),
            )
        self._sites = point.runner.sites
        self._fp16_scale = observer.fp16_scale
        self._is_checked = True
        self._calls += 1

        # The weights learn in the caller's backward pass through the last pass of inference.
        metrics = point.metrics()
        metrics.on_end = self._follow_loss_scaler
        self.metrics = metrics.values
        return point.loss(metrics, self._open_hooks)

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        """Return the context that the passes run in."""
        if self._config.method != "state":
            return contextlib.nullcontext()
        if not self._is_checked and any(map(torch.is_autocast_enabled, ("cpu", "cuda", "mps"))):
            warn_caller(
                "method='state' finds errors as differences of predictions, which 16 bits (bf16 or fp16) round away. "
                "So it turns autocast off, and runs in fp32. method='inversion' works in 16 bits."
            )
        return without_autocast()

    def _noise_keys(self) -> Tensor | None:
        if not self._config.is_random:
            return None
        device = next(self._model.parameters(), torch.empty(0)).device
        return torch.full((1,), (torch.initial_seed() + self._calls) % 2**32, device=device)

    def _follow_loss_scaler(self, scale: Tensor) -> None:
        """Take fp16's scale from the caller's, which is as high as the backward pass bears, and may have overshot."""
        if self._fp16_scale is not None:
            self._fp16_scale = torch.where(scale == 0, self._fp16_scale, scale.abs() / 2)

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs to go on exactly: the count of calls that sets β's sign, and fp16's scale."""
        return {"calls": self._calls, "fp16_scale": self._fp16_scale}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from what `state_dict` returned."""
        if state_dict.keys() != {"calls", "fp16_scale"}:
            raise InputError("This is not what PredictiveCodingLoss.state_dict returns.")
        self._calls = int(state_dict["calls"])
        self._fp16_scale = state_dict["fp16_scale"]

    def __repr__(self) -> str:
        settings = f"method={self._config.method!r}, steps={self._config.steps}, nudging={self._nudging!r}"
        if self._max_beta != float("inf"):
            settings += f", beta={self._max_beta:g}"
        lines = [f"PredictiveCodingLoss({settings}, reach={self._reach:g}), with a latent after each of:"]
        lines += [f"  {name} ({type(module).__name__})" for name, module in self._sites.modules.items()]
        return "\n".join(lines)


class _CallObserver(Observer):
    """Checks the closure on the first call, and keeps the gradients of inference within fp16's range."""

    needs_metrics = True

    def __init__(self, config: InferenceConfig, fp16_scale: Tensor | None, *, is_first_call: bool) -> None:
        self.fp16_scale = fp16_scale
        self._config = config
        self._is_first_call = is_first_call

    @contextlib.contextmanager
    def around_first_pass(self, runner: ForwardRunner) -> Iterator[None]:
        if not self._is_first_call:
            yield
        else:
            with undoing_changes_to_weights(runner.model) as moving_weights:
                yield
            if moving_weights:
                runner.begin_again(moving_weights.values())
            checks.check_closure(runner)
            checks.warn_of_weak_descent(runner, self._config)
            checks.warn_of_sensitive_solver(runner, self._config)
        if torch.float16 in runner.last_pass.low_dtypes:
            if self.fp16_scale is None:
                # The gradient of a squared error grows as the root of the loss.
                self.fp16_scale = _FIRST_FP16_SCALE * runner.losses.sum().abs().nan_to_num(1, 1).clamp_min(1).rsqrt()
            self.fp16_scale = self.fp16_scale.to(runner.losses)
            runner.gradient_scale = self.fp16_scale

    def at_end(self, point: Point) -> None:
        if self._is_first_call:
            checks.warn_of_rounded_loss(point.method)
