"""The energy that inference settles, and the quantities that follow from it.

    energy = Σ |error / size|² / 2 + β loss          error = latent - prediction

The weights' gradient is that of energy / β. So a latent sends down to its prediction the *signal*

    signal = -error / (β size²)

and the energy is at an equilibrium when each latent's signal equals its feedback from above. As β goes to zero, both
become backprop's gradient.

A latent's *feedback* is the gradient that reaches it from above, and its *size* is its root mean square, or 1. A *row*
is one sample or, where the samples cannot be told apart, the whole batch.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.inference.scales import within_reach
from pcn_dist.numerics.rows import by_row, row_sums


class Nudge(NamedTuple):
    """How strongly the loss pulls on the latents."""

    beta: Scalar  # with its sign. Under a reach it is the most that β may be, and may be infinite.
    reach: float = 0.0  # the largest share of the loss that the errors may absorb. 0 is off.
    is_shared: bool = True  # whether all rows take one β and one rate, as those must that batch norm couples


@dataclass(frozen=True)
class Energy:
    """What stays fixed while one batch settles."""

    sizes: Nodes | None  # of each latent, if errors are relative
    beta: Tensor  # for each row, or one for all
    _factors: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)  # see `_error_per_signal`

    def error_for(self, latent: str, signal: Tensor) -> Tensor:
        """Return the error with which a latent sends this signal."""
        return signal * self._error_per_signal(latent, signal)

    def signal_of(self, latent: str, error: Tensor) -> Tensor:
        """Return the signal that a latent with this error sends."""
        return error / self._error_per_signal(latent, error)

    def of_error(self, latent: str, error: Tensor) -> Tensor:
        """Return one latent's part of the energy, for each row."""
        return self._squared_norm(latent, error, size_power=-1) / 2

    def total(self, errors: Nodes, losses: Tensor) -> Tensor:
        """Return the whole energy, pooled as β is."""
        parts = [self.of_error(latent, error) for latent, error in errors.items()]
        return self.pooled(torch.stack([*parts, self.beta * losses]).sum(0))

    def neg_grad(self, latent: str, feedback: Tensor | None, error: Tensor | None) -> Tensor:
        """Return minus the energy's gradient at a latent, in units of its size. None stands for zeros."""
        size = 1.0 if self.sizes is None else self.sizes[latent]
        if feedback is None:
            assert error is not None
            return error / -size
        pull = feedback * (-by_row(self.beta, feedback) * size)
        return pull if error is None else pull.sub_(error / size)

    def squared_gradient(self, latent: str, feedback: Tensor, error: Tensor | None = None) -> Tensor:
        """Return, for each row, the squared norm of the gradient of energy / β at a latent, in units of its size."""
        if error is not None:
            feedback = feedback.addcdiv(error, self._error_per_signal(latent, error), value=-1)
        return self._squared_norm(latent, feedback, size_power=1)

    def within_reach(self, nudge: Nudge, losses: Tensor, squared_gradients: Tensor) -> "Energy":
        """Return this energy with the β at which, to first order, the errors absorb `nudge.reach` of the loss."""
        losses = self.pooled(losses)
        squared_gradients = self.pooled(squared_gradients)
        if isinstance(nudge.beta, Tensor) or math.isfinite(nudge.beta):
            return Energy(self.sizes, within_reach(self.beta, nudge.reach, losses, squared_gradients))
        # With no upper limit on β, solve β |∇loss|² = reach |loss| for it.
        strength = (nudge.reach * losses.abs() / squared_gradients).nan_to_num(1, posinf=1).clamp_min(1e-20)
        return Energy(self.sizes, strength * math.copysign(1, nudge.beta))

    def pooled(self, by_rows: Tensor) -> Tensor:
        """Sum a value over the rows, if they share one β."""
        return by_rows.sum(0, keepdim=True) if len(self.beta) < len(by_rows) else by_rows

    def _error_per_signal(self, latent: str, like: Tensor) -> Tensor:
        """Return -β size², shaped to broadcast over `like`. Every sweep asks for it, so it is kept."""
        if latent not in self._factors:
            factor = -by_row(self.beta, like)
            self._factors[latent] = factor if self.sizes is None else factor * self.sizes[latent].square()
        return self._factors[latent]

    def _squared_norm(self, latent: str, values: Tensor, size_power: int) -> Tensor:
        """Return |values * size^power|² for each row, reading `values` only once. The power is 1 or -1."""
        if self.sizes is None:
            return row_sums(values.square())
        size = self.sizes[latent]
        axes = [axis for axis in range(1, values.dim()) if size.shape[axis] == 1]
        norms = torch.linalg.vector_norm(values, dim=axes, keepdim=True) if axes else values
        scaled = norms * size if size_power > 0 else norms / size
        return row_sums(scaled.square())
