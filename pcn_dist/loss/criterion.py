"""`PredictiveCodingLoss`, which turns any loss of any model into one whose gradient is predictive coding's."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.watch import Advice, Watch
from pcn_dist.loss import checks, choice, options, own_energy
from pcn_dist.loss.call import CallObserver
from pcn_dist.loss.edges import Edges
from pcn_dist.loss.energy import Nudge
from pcn_dist.loss.forward_pass import LatentSites
from pcn_dist.loss.inspection import Inspection, Inspector
from pcn_dist.loss.metrics import CallMetrics
from pcn_dist.loss.precisions import Precisions
from pcn_dist.loss.runner import without_autocast
from pcn_dist.loss.settle import Observer, Point, Settling, finish, settling
from pcn_dist.loss.stem import stem_candidates

_WATCHED_CALLS = 8  # that are judged together for a warning


class PredictiveCodingLoss:
    """Settles a model's latents on a loss of yours, and returns a loss whose gradient is the local one.

    A latent stands in for the output of each module in `at`, and its error is its distance from that output. Inference
    moves the latents toward an equilibrium of the energy `Σ precision |error / size|² / 2 + β loss`. `backward()`
    then leaves in each `.grad` the gradient of that energy over β, in which a weight sees only the error of the next
    latent.

    The model is not wrapped or changed, so optimizers, loss scalers, DDP, FSDP2 and trainers see an ordinary loss. One
    β and one rate serve a call, so the result depends on which samples share it, as with batch norm. It warns once if
    the latents do not settle, or if they hardly move.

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
        precisions: For some latents, by names or patterns as in `at`, a number or a tensor that broadcasts to the
            latent. The others have 1. They are read anew at each call, and one that requires a gradient gets it.
        energy: A function in place of the square. It takes a latent's errors over their size, and returns the cost of
            each. For inversion it also needs a method `error_for(slope)`, the inverse of its derivative.
        restore: Objects besides the model that the closure changes, such as a second network or a logger. Every pass
            finds their attributes, and the call leaves them, as one plain pass does.
        **solver: For `error` and `state`, the config's `inference` keys `optimizer`, `rate`, `momentum`, `order`,
            `multipliers` and `temperature`. The `optimizer` may be a subclass of `Solver`.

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
        precisions: Mapping[str, float | Tensor] | None = None,
        energy: Callable[[Tensor], Tensor] | None = None,
        restore: Sequence[Any] = (),
        **solver: Any,
    ) -> None:
        checks.check_model(model)
        self.metrics: dict[str, Tensor] = {}
        self._model = choice.unwrap_model(model)
        self._config = options.inference_config(method, steps, solver, relative=relative, hold_gates=hold_gates)
        checks.check_gates_are_reachable(model, self._config)
        self._nudging, self._max_beta, self._reach = options.checked_nudging(nudging, beta, reach)
        blocks = self._blocks_at(at)
        stem = stem_candidates(self._model, set(blocks.values()))
        if energy is not None:
            own_energy.check_own_energy(energy, needs_inverse=method == "inversion")
        self._sites = LatentSites(
            blocks,
            stem=stem,
            precisions=Precisions(
                {} if precisions is None else precisions, blocks, elsewhere=self._latents_elsewhere()
            ),
            own_energy=energy,
            restored=options.checked_restore(restore),
        )
        nudges = self._nudging != "none"
        advice = Advice(self._config, self._max_beta if nudges else None, self._reach, uses_keys=False)
        self._watch = Watch(advice, _WATCHED_CALLS, lags=True)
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
        checks.check_is_closure(closure)
        if not (torch.is_grad_enabled() and self._model.training):
            loss = closure()
            checks.warn_if_trained_on(loss)
            return loss

        self._watch.warn()
        observer = CallObserver(self._config, self._fp16_scale, is_first_call=not self._is_checked)
        with self._precision():
            point = finish(self._settling(closure, self._config, self._next_sign(), observer))
        self._sites = point.runner.sites
        self._fp16_scale = observer.fp16_scale
        self._is_checked = True
        self._calls += 1

        # The weights learn in the caller's backward pass through the last pass of inference.
        metrics = point.metrics()
        metrics.on_end = self._after_backward
        self.metrics = metrics.values
        return point.loss(metrics, self._open_hooks)

    def inspect(self, closure: Callable[[], Tensor], sign: int = 1, steps: int | None = None) -> Inspection:
        """Settle the latents on one batch as a call would, and return what happened.

        It changes nothing: no `.grad`, buffer, generator or count of calls. It also works in eval mode and under
        `no_grad`. Under DDP or FSDP2 every rank must call it, and each sees its own shard of the batch.

        Args:
            closure: As for a call.
            sign: Of β, 1 or -1.
            steps: In place of the criterion's own number of steps.

        Returns:
            The latents, their errors and energies, the residual after each step, and how the gradient differs from
            backprop's.

        Example:
            >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
            >>> x = torch.randn(5, 4)
            >>> seen = pcn_dist.PredictiveCodingLoss(model).inspect(lambda: model(x).square().mean())
            >>> seen.errors["1"].shape, seen.residuals.shape
            (torch.Size([5, 8]), torch.Size([3]))
        """
        checks.check_is_closure(closure)
        if sign not in (1, -1):
            raise InputError(f"sign is that of β, 1 or -1, not {sign!r}.")
        if steps is not None and not (isinstance(steps, int) and steps > 0):
            raise InputError(f"steps is a number of steps, 1 or more, not {steps!r}.")
        config = dataclasses.replace(self._config, steps=steps or self._config.steps)
        inspector = Inspector(config, self._fp16_scale, is_first_call=not self._is_checked)
        with torch.inference_mode(False), self._precision():
            finish(self._settling(closure, config, sign, inspector))
        return inspector.result

    def _next_sign(self) -> int:
        is_negative = self._nudging == "negative" or (self._nudging == "centred" and self._calls % 2 == 1)
        return -1 if is_negative else 1

    def _blocks_at(self, at: choice.At | None) -> dict[str, nn.Module]:
        """Return the modules whose outputs become latents, by name."""
        names = choice.default_blocks(self._model) if at is None else choice.named_by(self._model, at)
        return {name: self._model.get_submodule(name) for name in names}

    def _latents_elsewhere(self) -> list[str]:
        """Return the names of the latents that other ranks hold. Only a stage of a pipeline has any."""
        return []

    def _settling(
        self,
        closure: Callable[[], Tensor],
        config: InferenceConfig,
        sign: int,
        observer: Observer,
        edges: Edges | None = None,
    ) -> Settling[Point]:
        """Return inference on one batch, which has not begun yet."""
        if not self._is_checked:
            checks.check_initialised(self._model)
        sites = self._sites if edges is None else dataclasses.replace(self._sites, edges=edges)
        nudge = Nudge(sign * self._max_beta, self._reach)
        return settling(
            self._model,
            sites,
            lambda: checks.as_one_row(closure()),
            config,
            nudge,
            observer,
            noise_keys=self._noise_keys(),
        )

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

    def _after_backward(self, metrics: CallMetrics, scale: Tensor) -> None:
        """Note how inference went, once the caller's backward pass has measured that."""
        self._watch.add(metrics.values["residual"], metrics.rough_distance())
        # The caller's scale is as high as fp16's backward pass bears, and may have overshot.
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
