"""The energy that inference settles, and the quantities that follow from it.

    energy = Σ precision |error / size|² / 2 + β loss          error = latent - prediction

A latent's *size* is its root mean square, or 1, and its *unit* is size / √precision. The weights' gradient is that of
energy / β. So a latent sends down to its prediction the *signal*

    signal = -error / (β unit²)

and the energy is at an equilibrium when each latent's signal equals its *feedback*, the gradient that reaches it from
above. As β goes to zero, both become backprop's gradient.

A *row* is one sample or, where the samples cannot be told apart, the whole batch.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pcn_dist.inference.nodes import Nodes, Scalar
from pcn_dist.inference.scales import within_reach
from pcn_dist.loss.own_energy import OwnEnergy, slope_of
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
    precisions: Nodes = field(default_factory=dict)  # a missing one is 1
    own: OwnEnergy | None = None  # a user's function in place of the square, which needs all samples in one row
    _units: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)  # see `unit`
    _factors: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)  # see `_error_per_signal`

    def unit(self, latent: str) -> Tensor | None:
        """Return a latent's unit, or None if that is 1."""
        if latent not in self.precisions:
            return None if self.sizes is None else self.sizes[latent]
        if latent not in self._units:
            self._units[latent] = self._size(latent) * self.precisions[latent].rsqrt()
        return self._units[latent]

    def error_for(self, latent: str, signal: Tensor) -> Tensor:
        """Return the error with which a latent sends this signal."""
        error = signal * self._error_per_signal(latent, signal)
        if self.own is None:
            return error
        size = self._size(latent)
        return self.own.error_for((error / size)[0])[None] * size  # type: ignore[attr-defined]

    def signal_of(self, latent: str, error: Tensor) -> Tensor:
        """Return the signal that a latent with this error sends."""
        return self._as_if_squared(latent, error) / self._error_per_signal(latent, error)

    def costs(self, latent: str, error: Tensor) -> Tensor:
        """Return what each of a latent's errors costs, at a precision of 1."""
        relative = error / self._size(latent)
        return relative.square() / 2 if self.own is None else self.own(relative[0])[None]

    def of_error(self, latent: str, error: Tensor) -> Tensor:
        """Return one latent's part of the energy, for each row."""
        if self.own is None:
            return self._squared_norm(latent, error, unit_power=-1) / 2
        return row_sums(self.costs(latent, error) * self.precisions.get(latent, 1))

    def total(self, errors: Nodes, losses: Tensor) -> Tensor:
        """Return the whole energy, pooled as β is."""
        parts = [self.of_error(latent, error) for latent, error in errors.items()]
        return self.pooled(torch.stack([*parts, self.beta * losses]).sum(0))

    def neg_grad(self, latent: str, feedback: Tensor | None, error: Tensor | None) -> Tensor:
        """Return minus the energy's gradient at a latent, in its unit. None stands for zeros."""
        unit: Scalar | None = self.unit(latent)
        unit = 1.0 if unit is None else unit
        if feedback is None:
            assert error is not None
            return self._as_if_squared(latent, error) / -unit
        pull = feedback * (-by_row(self.beta, feedback) * unit)
        return pull if error is None else pull.sub_(self._as_if_squared(latent, error) / unit)

    def squared_gradient(self, latent: str, feedback: Tensor, error: Tensor | None = None) -> Tensor:
        """Return, for each row, the squared norm of the gradient of energy / β at a latent, in its unit."""
        if error is not None:
            error = self._as_if_squared(latent, error)
            feedback = feedback.addcdiv(error, self._error_per_signal(latent, error), value=-1)
        return self._squared_norm(latent, feedback, unit_power=1)

    def within_reach(self, nudge: Nudge, losses: Tensor, squared_gradients: Tensor) -> "Energy":
        """Return this energy with the β at which, to first order, the errors absorb `nudge.reach` of the loss."""
        losses = self.pooled(losses)
        squared_gradients = self.pooled(squared_gradients)
        if isinstance(nudge.beta, Tensor) or math.isfinite(nudge.beta):
            most = torch.ones_like(self.beta) * nudge.beta
            return replace(self, beta=within_reach(most, nudge.reach, losses, squared_gradients))
        # With no upper limit on β, solve β |∇loss|² = reach |loss| for it.
        strength = (nudge.reach * losses.abs() / squared_gradients).nan_to_num(1, posinf=1).clamp_min(1e-20)
        return replace(self, beta=strength * math.copysign(1, nudge.beta))

    def pooled(self, by_rows: Tensor) -> Tensor:
        """Sum a value over the rows, if they share one β."""
        return by_rows.sum(0, keepdim=True) if len(self.beta) < len(by_rows) else by_rows

    def _size(self, latent: str) -> Scalar:
        return 1.0 if self.sizes is None else self.sizes[latent]

    def _as_if_squared(self, latent: str, error: Tensor) -> Tensor:
        """Return the error that would pull as hard under the square as this one does under the energy."""
        if self.own is None:
            return error
        size = self._size(latent)
        return slope_of(self.own, (error / size)[0])[None] * size

    def _error_per_signal(self, latent: str, like: Tensor) -> Tensor:
        """Return -β unit², shaped to broadcast over `like`. Every sweep asks for it, so it is kept."""
        if latent not in self._factors:
            factor = -by_row(self.beta, like)
            unit = self.unit(latent)
            self._factors[latent] = factor if unit is None else factor * unit.square()
        return self._factors[latent]

    def _squared_norm(self, latent: str, values: Tensor, unit_power: int) -> Tensor:
        """Return |values * unit^power|² for each row, reading `values` only once. The power is 1 or -1."""
        unit = self.unit(latent)
        if unit is None:
            return row_sums(values.square())
        axes = [axis for axis in range(1, values.dim()) if unit.shape[axis] == 1]
        norms = torch.linalg.vector_norm(values, dim=axes, keepdim=True) if axes else values
        scaled = norms * unit if unit_power > 0 else norms / unit
        return row_sums(scaled.square())
