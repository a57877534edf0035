"""What the three methods of inference have in common."""

from abc import ABC, abstractmethod
from functools import partial

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.inference.scales import size_of
from pcn_dist.loss.energy import Energy, Nudge
from pcn_dist.loss.forward_pass import Rule
from pcn_dist.loss.precisions import as_tensor_for
from pcn_dist.loss.runner import ForwardRunner

# A loss is zero by cancellation if moving the latents by so many times the rounding would change it by its whole value.
_CANCELLED = 100
# It then counts as 1, or as so many times its gradient's norm if that is less.
_MOST_PER_GRADIENT = 10


class Method(ABC):
    """Settles the latents of one batch: call `sweep_down` and `move` in turn, and learn by `learning_rule`.

    Args:
        runner: Has just made its feed-forward pass.
        config: The `inference` keys.
        nudge: How strongly the loss pulls.
        tracks_gradient: Whether to fill `squared_gradients`.
    """

    def __init__(
        self, runner: ForwardRunner, config: InferenceConfig, nudge: Nudge, *, tracks_gradient: bool = False
    ) -> None:
        self.runner = runner
        self.config = config
        self.nudge = nudge
        self.tracks_gradient = tracks_gradient
        # For each backward pass so far, and each latent: the squared norm of the gradient of energy / β.
        self.squared_gradients: list[dict[str, Tensor]] = []
        # Of the loss's gradient in the feed-forward pass, for each row, once a reach has needed it.
        self.first_squared_norms: Tensor | None = None
        self.first_share: Tensor | None = None  # of the loss, that the errors would absorb to first order at β = 1
        self.loss_offset: Scalar = 0.0  # see `choose_beta`
        # The precisions keep their graphs here, and are constants in the energy.
        self.precisions = self._read_precisions()
        ones = runner.losses.new_ones(1 if nudge.is_shared else runner.sites.rows)
        self.energy = Energy(
            self._sizes() if config.relative else None,
            ones * nudge.beta,
            {latent: precision.detach().clone() for latent, precision in self.precisions.items()},
            runner.sites.own_energy,
        )

    @abstractmethod
    def sweep_down(self) -> None:
        """Make the backward pass of a step, which tells each latent where to move."""

    @abstractmethod
    def move(self) -> None:
        """Move the latents, and make the forward pass at their new values."""

    def choose_beta(self, losses: Tensor, squared_norms: Tensor) -> None:
        """Fix β by the reach, from each row's first loss and the squared norm of its gradient over all latents.

        A user's loss may be zero although its gradient is not, as a policy's is when its advantages are centred. No
        share of that would move anything, so it gets an offset.
        """
        if not self.runner.sites.has_known_closure:
            norms = squared_norms.sqrt()
            is_cancelled = losses.abs() <= _CANCELLED * torch.finfo(losses.dtype).eps * norms
            self.loss_offset = is_cancelled * (_MOST_PER_GRADIENT * norms).clamp(max=1)
            losses = losses + self.loss_offset
            self.first_share = squared_norms.sum() / losses.sum()
        if self.nudge.reach:
            self.energy = self.energy.within_reach(self.nudge, losses, squared_norms)

    @property
    def takes_back(self) -> bool:
        """Whether a step that raised the energy is undone."""
        return False

    def take_back_last_step(self, *, may_read_device: bool) -> bool:
        """End inference on the point that learning should use, and return whether that took another pass."""
        return False

    def learning_rule(self) -> Rule:
        """Return the rule under which a backward pass leaves each weight its local gradient."""
        return self.local_rule()

    def local_rule(self, errors: Nodes | None = None) -> Rule:
        """Return the rule under which each latent drops its feedback, and sends down its own error instead."""
        return partial(_send_own_error, self.energy, self.acting_errors() if errors is None else errors)

    def acting_errors(self) -> Nodes:
        """Return the errors that inference and learning act on. A missing one is zero."""
        return self.runner.last_pass.errors

    def measure_squared_gradient(self) -> Tensor:
        """Return the squared norm of the gradient of energy / β, by a backward pass of its own.

        It is the gradient in the errors for descent on the errors, and else that in the latents' values, the *states*.
        """
        errors = self.acting_errors()
        feedbacks = self.runner.backward(None if self.config.method == "error" else self.local_rule())
        return self.total(self._squares(feedbacks, errors))

    def total(self, by_latent: Nodes) -> Tensor:
        """Sum over the latents and the rows."""
        return torch.stack([self.runner.losses.new_zeros(self.runner.sites.rows), *by_latent.values()]).sum()

    def _backprop(self, *, is_tracked: bool = False) -> dict[str, Tensor]:
        """Return the loss's gradient at each latent of the feed-forward pass. Under a reach, that also fixes β.

        Args:
            is_tracked: Whether this gradient is the first of `squared_gradients`.
        """
        feedbacks = self.runner.backward()
        if is_tracked or self.nudge.reach or (self.takes_back and not self.runner.sites.has_known_closure):
            squares = self._squares(feedbacks, {})
            if is_tracked:
                self.squared_gradients.append(squares)
            self.first_squared_norms = torch.stack(list(squares.values()) or [self.runner.losses * 0]).sum(0)
            self.choose_beta(self.runner.first_losses, self.first_squared_norms)
        return feedbacks

    def _track_gradient(self, feedbacks: Nodes, errors: Nodes) -> None:
        if self.tracks_gradient:
            self.squared_gradients.append(self._squares(feedbacks, errors))

    def _squares(self, feedbacks: Nodes, errors: Nodes) -> dict[str, Tensor]:
        """Return the squared norm of the gradient of energy / β at each latent, for each row."""
        return {
            latent: self.energy.squared_gradient(latent, feedback, errors.get(latent))
            for latent, feedback in feedbacks.items()
        }

    @torch.enable_grad()
    def _read_precisions(self) -> dict[str, Tensor]:
        """Return the precision of each latent that has one."""
        forward_pass = self.runner.last_pass
        by_module = self.runner.sites.precisions
        return {
            latent: as_tensor_for(latent, by_module[module], forward_pass.predictions[latent])
            for latent, module in forward_pass.module_of.items()
            if module in by_module
        }

    def _sizes(self) -> dict[str, Tensor]:
        """Return the root mean square of each latent in the feed-forward pass, the unit of its relative error."""
        predictions = self.runner.last_pass.predictions
        if self.runner.sites.sample_axes is not None:
            return {latent: size_of(prediction) for latent, prediction in predictions.items()}
        # The one row holds the module's whole output, and each sample or token in that has its own size.
        return {latent: size_of(prediction[0])[None] for latent, prediction in predictions.items()}


def _send_own_error(energy: Energy, errors: Nodes, latent: str, feedback: Tensor) -> Tensor:
    """Return the signal of a latent's own error. The feedback gives only the shape, where the error is zero."""
    if latent not in errors:
        return torch.zeros_like(feedback)
    return energy.signal_of(latent, errors[latent])
