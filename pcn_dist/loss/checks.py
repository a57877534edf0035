"""Checks of a user's model and closure, for the mistakes that would otherwise give a wrong gradient in silence."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from pcn_dist import torch_private
from pcn_dist.errors import InputError, warn_caller
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.gates import NOT_COMPILED
from pcn_dist.inference.solvers import sensitivity_to_rounding
from pcn_dist.loss.method import Method
from pcn_dist.loss.runner import ForwardRunner

# How far two passes may differ, relative to their size. A GPU's atomic sums do not come out the same twice.
_TOLERANCE = 1e-3
_TOLERANCE_IN_16_BITS = 3e-2
# The share of the loss by which rounding may move it. Under the default reach, inference moves it by as much.
_LARGEST_ROUNDING = 0.03

_HOW_TO_REPEAT = (
    "Inference calls it several times, so it must compute the same loss each time. Draw the batch and pop keys outside "
    "it, leave its inputs unchanged, and take random numbers from torch's, NumPy's or Python's global generator."
)


def check_model(model: Any) -> None:
    """Refuse what is no module, or a wrapper whose forward pass hides the model from hooks."""
    if not isinstance(model, nn.Module):
        raise InputError(f"PredictiveCodingLoss takes an nn.Module, not {type(model).__name__}.")
    if isinstance(model, nn.DataParallel):
        raise InputError("nn.DataParallel runs copies of the model, which have no latents. Use DDP in its place.")


def check_gates_are_reachable(model: nn.Module, config: InferenceConfig) -> None:
    """Refuse to hold the gates of compiled code, which calls no Python function for them."""
    if config.hold_gates and torch_private.has_compiled_parts(model):
        raise InputError(NOT_COMPILED)
    scripted = [name for name, module in model.named_modules() if isinstance(module, torch.jit.ScriptModule)]
    if config.hold_gates and scripted:
        raise InputError(f"hold_gates cannot reach the gates inside {scripted[0]}, which TorchScript has compiled.")


def check_initialised(model: nn.Module) -> None:
    """Refuse a model whose first forward pass would create its weights, since that pass cannot be made again."""
    if any(map(nn.parameter.is_lazy, itertools.chain(model.parameters(), model.buffers()))):
        raise InputError("The model has lazy modules with no weights yet. Call it once on a batch first.")


def check_is_closure(closure: Any) -> None:
    """Refuse a loss that was passed in place of the function that computes it."""
    if not callable(closure):
        raise InputError("Pass a closure that computes the loss, as in criterion(lambda: model(**batch).loss).")


def as_one_row(loss: Any) -> Tensor:
    """Check that a closure returned a scalar loss with a graph, and return it in the shape [1]."""
    if not isinstance(loss, Tensor):
        hint = " Return its `.loss`, and give the model its labels." if hasattr(loss, "loss") or loss is None else ""
        raise InputError(f"The closure must return a scalar tensor, the loss, not {type(loss).__name__}.{hint}")
    if loss.numel() != 1 or not loss.is_floating_point():
        raise InputError(
            f"The closure must return one real number, a scalar loss, but returned {loss.dtype} of shape "
            f"{list(loss.shape)}. Reduce it, as with `.mean()`."
        )
    if not loss.requires_grad:
        raise InputError(
            "The closure's loss has no graph, so it has no gradient. Compute it from the model's output inside the "
            "closure, with no `.detach()`, `.item()` or `torch.no_grad()`."
        )
    return loss.reshape(1)


def check_closure(runner: ForwardRunner) -> None:
    """Make two more passes, to see whether the closure is repeatable, and whether its stem can be skipped.

    It waits for the device, and leaves the runner after a feed-forward pass.
    """
    first = {**runner.copy_predictions(), "The loss": runner.losses}
    runner.try_stem()
    with _warning_of_outside_state([runner.model, *runner.sites.restored]):
        _check_repeatable(runner, first)


def _check_repeatable(runner: ForwardRunner, first: Mapping[str, Tensor]) -> None:
    """Make the feed-forward pass again, and refuse a closure whose predictions or loss then differ from `first`."""
    try:
        runner.feed_forward()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The closure is not repeatable: its second call raised {error!r}. {_HOW_TO_REPEAT}"
        ) from error
    second = {**runner.last_pass.predictions, "The loss": runner.losses}
    tolerance = _TOLERANCE_IN_16_BITS if runner.last_pass.low_dtypes else _TOLERANCE
    for name in {**first, **second}:
        if name not in first or name not in second or _differ(first[name], second[name], tolerance):
            subject = name if name == "The loss" else f"The output of {name}"
            raise InputError(f"The closure is not repeatable. {subject} changed on its second call. {_HOW_TO_REPEAT}")


@contextlib.contextmanager
def _warning_of_outside_state(restored: Sequence[Any]) -> Iterator[None]:
    """Warn if a pass within this changes a buffer of a module outside those that are restored."""
    inside = {module for root in restored if isinstance(root, nn.Module) for module in root.modules()}
    buffers_before: dict[nn.Module, list[Tensor]] = {}

    def note(module: nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling():  # the lines below would break its graph
            return
        if module not in inside and module not in buffers_before:
            buffers_before[module] = [buffer.detach().clone() for buffer in module.buffers(recurse=False)]

    try:
        with register_module_forward_pre_hook(note), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are global hooks")
            yield
    finally:
        moved = [type(module).__name__ for module, before in buffers_before.items() if _has_moved(module, before)]
        if moved:
            warn_caller(
                f"The closure calls a {moved[0]} outside the model, whose buffers advance in every pass of inference. "
                "Put that network in eval mode, or give it to the criterion as restore=[other]."
            )


def _has_moved(module: nn.Module, buffers_before: list[Tensor]) -> bool:
    pairs = zip(buffers_before, module.buffers(recurse=False), strict=False)
    return any(not torch.equal(before.nan_to_num(), now.nan_to_num()) for before, now in pairs)


def warn_of_weak_descent(runner: ForwardRunner, config: InferenceConfig) -> None:
    """Warn where descent on the states would leave the lower layers with no update, or with a wrong one."""
    if config.method != "state":
        return
    if runner.last_pass.low_dtypes:
        warn_caller(
            "method='state' finds errors as differences of predictions, which 16 bits (bf16 or fp16) round away, so "
            "the lower layers' updates will be far off. Run the model in fp32, or use method='inversion'."
        )
    depth = runner.wiring.depth
    latents_per_step = {"together": 1, "alternate": 2}.get(config.order, depth)
    if config.steps * latents_per_step < depth:
        warn_caller(
            f"In {config.steps} steps, method='state' carries the error down only {config.steps * latents_per_step} of "
            f"{depth} latents, so the layers below learn nothing. Raise steps, or use method='inversion'."
        )


def warn_of_sensitive_solver(runner: ForwardRunner, config: InferenceConfig) -> None:
    """Warn if the model runs in 16 bits, and the solver magnifies their rounding."""
    reason = sensitivity_to_rounding(config)
    if reason and runner.last_pass.low_dtypes:
        warn_caller(f"{reason} So in 16 bits the update can be far from fp32's. Run the model in fp32.")


def warn_of_rounded_loss(method: Method) -> None:
    """Warn if 16 bits move the loss by as much as inference does. This waits for the device.

    Rounding moves each value by a share of its size that is uniform over a span of eps. The loss then moves by the
    standard deviation of that share, times the norm of its gradient in units of the latents' sizes.
    """
    runner = method.runner
    if not (runner.last_pass.low_dtypes and method.config.relative and method.squared_gradients):
        return
    eps = max(torch.finfo(dtype).eps for dtype in runner.last_pass.low_dtypes)
    # A uniform draw over a span of 1 has the variance 1 / 12.
    deviation = eps * (method.total(method.squared_gradients[0]) / 12).sqrt()
    share = float(deviation / runner.first_losses.sum().abs())
    if _LARGEST_ROUNDING < share < math.inf:
        warn_caller(
            f"Rounding to 16 bits moves this batch's loss by about {share:.0%}, so the latents cannot settle, and any "
            "gradient, backprop's too, is far from that in fp32. Take a larger batch, or run the model in fp32."
        )


def warn_if_trained_on(loss: Any) -> None:
    """Warn when a backward pass follows a call in eval mode, which made no inference."""

    def warn(gradient: Tensor) -> None:
        warnings.warn(
            "The model is in eval mode, so PredictiveCodingLoss only called the closure, and this gradient is plain "
            "backprop's. Call model.train() first: from_pretrained leaves a model in eval mode.",
            stacklevel=1,
        )

    if isinstance(loss, Tensor) and loss.requires_grad:
        loss.register_hook(warn)


def _differ(first: Tensor, second: Tensor, tolerance: float) -> bool:
    if first.shape != second.shape:
        return True
    # An attention mask may hold infinities.
    gap = (first - second).nan_to_num(0).norm()
    return bool(gap > tolerance * first.nan_to_num(0, 0, 0).norm())
