"""`settling`, the one driver of inference in an `nn.Module`. The loss, `Trainer` and the command line all use it.

They differ in their closure, in their β, and in what they note on the way, for which each passes an `Observer`.
"""

import contextlib
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor, nn

from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.snapshot import preserve_model_state
from pcn_dist.loss.descent import Descent
from pcn_dist.loss.energy import Energy, Nudge
from pcn_dist.loss.forward_pass import ForwardPass, LatentSites, Rule
from pcn_dist.loss.inversion import Inversion
from pcn_dist.loss.local_gradient import LearningPass
from pcn_dist.loss.method import Method
from pcn_dist.loss.metrics import CallMetrics
from pcn_dist.loss.runner import ForwardRunner
from pcn_dist.numerics.rows import by_row

T = TypeVar("T")
# Inference that is under way. It yields its method at each pause, and returns its result.
Settling = Generator[Method, None, T]


class Observer:
    """Is told of each part of `settling`. This base class does nothing.

    Attributes:
        needs_predictions: Whether every pass should keep its predictions, and not only the first.
        needs_metrics: Whether to measure the energy's gradient in each backward pass, for `Point.metrics`.
    """

    needs_predictions = False
    needs_metrics = False

    def around_pass(self) -> AbstractContextManager[object]:
        """Return the context of one forward or backward pass."""
        return contextlib.nullcontext()

    def around_first_pass(self, runner: ForwardRunner) -> AbstractContextManager[object]:
        """Return the context of the feed-forward pass. On its exit, the runner has that pass's losses."""
        return contextlib.nullcontext()

    def before_forward(self, *, is_last: bool) -> None:
        """Is called before the feed-forward pass and before each step. The weights will learn from the last one."""

    def at_point(self, point: "Point", step: int) -> None:
        """Is called before the first step, as step 0, and after each. If the last is taken back, it is called again."""

    def at_end(self, point: "Point") -> None:
        """Is called with the point on which inference ends."""


def settling(
    model: nn.Module,
    sites: LatentSites,
    closure: Callable[[], Tensor],
    config: InferenceConfig,
    nudge: Nudge,
    observer: Observer,
    *,
    learns_once: bool = True,
    noise_keys: Tensor | None = None,
    may_read_device: bool = False,
) -> Settling["Point"]:
    """Run inference on one batch, and return the point on which it ends. The model is left as one plain pass leaves it.

    It pauses before and after each sweep down, so that a pipeline can interleave micro-batches. `finish` runs it
    straight through.

    Args:
        model: The model that the closure calls.
        sites: Where its latents lie.
        closure: Runs the model, and returns the loss of each row.
        config: The `inference` keys.
        nudge: How strongly the loss pulls.
        observer: Is told of each part.
        learns_once: Whether the result serves a single gradient, whose backward pass can then end inversion.
        noise_keys: A random integer for each row, if `config` asks for noise.
        may_read_device: Whether to wait for a value from the device, where that can save a pass.
    """
    moves = count_moves(config, learns_once=learns_once)
    runner = ForwardRunner(
        model,
        sites,
        closure,
        keeps_predictions=observer.needs_predictions,
        hold_gates=config.hold_gates,
        around_passes=observer.around_pass,
    )
    with runner:
        # Every latent starts at its prediction, so this is the model's plain forward pass.
        observer.before_forward(is_last=moves == 0)
        with observer.around_first_pass(runner):
            runner.feed_forward()

        tracks = observer.needs_metrics
        method: Method
        if config.method == "inversion":
            method = Inversion(runner, config, nudge, tracks_gradient=tracks, learns_on_last_sweep=moves < config.steps)
        else:
            method = Descent(runner, config, nudge, tracks_gradient=tracks, noise_keys=noise_keys)
        observer.at_point(Point.of(method), 0)

        # Each step is a backward pass that skips the weights, and a forward pass with the latents moved.
        for step in range(1, moves + 1):
            yield method
            observer.before_forward(is_last=step == moves)
            method.sweep_down()
            yield method
            method.move()
            observer.at_point(Point.of(method), step)
        if method.take_back_last_step(may_read_device=may_read_device):
            observer.at_point(Point.of(method), moves)
        observer.at_end(Point.of(method))
    return Point.of(method)


def finish(inference: Settling[T]) -> T:
    """Run inference on to its end, and return its result."""
    while True:
        try:
            next(inference)
        except StopIteration as end:
            return end.value


def count_moves(config: InferenceConfig, *, learns_once: bool) -> int:
    """Return how many steps move the latents.

    The backward pass that learns can be the last step of inversion. Moving the latents once more would change the
    update by almost nothing, so K steps then cost (2 K + 1) / 3 steps of backprop.
    """
    return max(config.steps - 1, 0) if config.method == "inversion" and learns_once else config.steps


def find_stem(model: nn.Module, sites: LatentSites, closure: Callable[[], Tensor]) -> Sequence[nn.Module]:
    """Return those of `sites.stem` that inference on this closure can skip. It waits for the device."""
    with ForwardRunner(model, sites, closure) as runner:
        runner.feed_forward()
        runner.try_stem()
        return runner.sites.stem


@dataclass(frozen=True, eq=False)
class Point:
    """The latents at one moment of inference, and the forward pass that was made at them.

    The runner holds that pass's graph until a backward pass uses it up, or another forward pass takes its place.
    """

    method: Method
    forward_pass: ForwardPass
    deltas: Nodes  # with `initial`, these place the latents: see `ForwardPass`
    initial: Nodes | None
    predictions: Nodes
    errors: Nodes  # a missing one is zero
    losses: Tensor  # of each row
    rule: Rule  # what the latents send down when the weights learn
    # Once the weights have moved: the errors that inference left, and those that the weights now learn from.
    settled_errors: Nodes | None = None
    learning_errors: Nodes | None = None

    @classmethod
    def of(cls, method: Method) -> "Point":
        """Capture the last pass of a method's runner."""
        last = method.runner.last_pass
        rule = method.learning_rule()
        return cls(method, last, last.deltas, last.initial, last.predictions, last.errors, method.runner.losses, rule)

    @property
    def runner(self) -> ForwardRunner:
        return self.method.runner

    @property
    def energy(self) -> Energy:
        return self.method.energy

    def metrics(self) -> CallMetrics:
        """Return the metrics of inference so far, which `loss` can complete."""
        return CallMetrics(self.method)

    def loss(self, metrics: CallMetrics | None = None, open_hooks: contextlib.ExitStack | None = None) -> Tensor:
        """Return a scalar that shows the plain loss, and whose backward pass leaves each weight its local gradient.

        Args:
            metrics: Gets the residual that this backward pass measures.
            open_hooks: As for `LearningPass`.
        """
        runner = self.runner
        if not self._has_graph:
            self._run_again(self.deltas, self.initial)
        learning = LearningPass(runner.last_pass, self.rule, metrics, open_hooks or contextlib.ExitStack())
        with torch.enable_grad():
            settled_loss = runner.take_graph().sum()
            runner.forget_stem()  # the backward pass will use its graph up
            loss = learning.loss(settled_loss, value=runner.first_losses.sum().to(runner.loss_dtype))
            for latent, precision in self.method.precisions.items():
                if precision.requires_grad and latent in self.errors:  # it gets the gradient of energy / β too
                    costs = self.energy.costs(latent, self.errors[latent]).detach() / self.energy.beta
                    loss = loss + (costs * (precision - precision.detach())).sum().to(loss.dtype)
            return loss

    def under_current_weights(self, *, mirrors: bool) -> "Point":
        """Return the same latents, with the predictions that the weights make of them now.

        Under a negative β, energy / β falls without end as a prediction flees its latent. With `mirrors`, it is
        drawn to the latent's mirror image about the settled prediction instead. The first gradient is the same.
        """
        if self.initial is None:
            # The gaps to the new predictions are taken before the errors are added, which keeps those that are tiny.
            self._run_again(self.errors, self.predictions)
        else:
            self._run_again(self.deltas, self.initial)
        point = Point.of(self.method)
        if not mirrors:
            return point
        settled_errors = self.errors if self.settled_errors is None else self.settled_errors
        errors = dict(self.method.acting_errors())
        for latent, error in point.errors.items():
            shift = settled_errors.get(latent, 0) - error  # how far the prediction has moved
            errors[latent] = errors[latent] + by_row(2 * (self.energy.beta < 0), error) * shift
        rule = self.method.local_rule(errors)
        return replace(point, rule=rule, settled_errors=settled_errors, learning_errors=errors)

    def objective(self) -> Tensor:
        """Return what learning lowers while the latents stay fixed. Under a positive β, that is energy / β."""
        errors = self.errors
        beta = self.energy.beta
        if self.learning_errors is not None:
            errors = self.learning_errors
            beta = beta.abs()
        costs = [self.energy.of_error(latent, error) / beta for latent, error in errors.items()]
        return torch.stack([self.losses, *costs]).sum()

    def drop_graph(self) -> None:
        """Free the pass's activations. `loss` would make the pass again."""
        if self._has_graph:
            self.runner.drop_graph()

    @property
    def _has_graph(self) -> bool:
        return self.runner.last_pass is self.forward_pass and self.runner.has_graph

    def _run_again(self, deltas: Nodes, initial: Nodes | None) -> None:
        """Make a pass with the weights as they are now, and the dropout masks of the earlier passes."""
        self.runner.forget_stem()
        with preserve_model_state(self.runner.model, self.runner.device, self.runner.sites.restored):
            self.runner.forward(deltas, initial)
