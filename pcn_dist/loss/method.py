"""What the three methods of inference have in common."""

from abc import ABC, abstractmethod
from functools import partial

import torch
from torch import Tensor

from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import Nodes
from pcn_dist.inference.scales import size_of
from pcn_dist.loss.energy import Energy, Nudge
from pcn_dist.loss.forward_pass import Rule
from pcn_dist.loss.runner import ForwardRunner


class Method(ABC):
    """Settles the latents of one batch: call `step` several times, and learn by `learning_rule`.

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
        ones = runner.losses.new_ones(1 if nudge.is_shared else runner.sites.rows)
        self.energy = Energy(self._sizes() if config.relative else None, ones * nudge.beta)

    @abstractmethod
    def step(self) -> None:
        """Move the latents once. The runner's last pass is then at their new values."""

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

    def local_rule(self) -> Rule:
        """Return the rule under which each latent drops its feedback, and sends down its own error instead."""
        return partial(_send_own_error, self.energy, self.acting_errors())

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
        squares = self._squares(feedbacks, {}) if is_tracked or self.nudge.reach else {}
        if is_tracked:
            self.squared_gradients.append(squares)
        if self.nudge.reach:
            squared_norm = torch.stack(list(squares.values())).sum(0)
            self.energy = self.energy.within_reach(self.nudge, self.runner.first_losses, squared_norm)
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
