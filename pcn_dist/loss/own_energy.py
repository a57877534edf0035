"""A user's own function of an error, in place of the square in the energy.

The function takes the errors of one latent, each divided by its size, and returns what each of them costs. Autograd
gives its *slope*. Inversion also asks the other way round, for the error at which the cost has a given slope, and the
function's method `error_for` answers that.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pcn_dist.errors import InputError

OwnEnergy = Callable[[Tensor], Tensor]

# The errors on which a function is tried. Relative errors are seldom larger.
_TRIED = (-0.01, -0.001, 0.0, 0.001, 0.01)


def slope_of(energy: OwnEnergy, errors: Tensor) -> Tensor:
    """Return the derivative of each error's cost."""
    with torch.enable_grad():
        errors = errors.detach().requires_grad_()
        return torch.autograd.grad(energy(errors).sum(), errors)[0]


def check_own_energy(energy: Any, *, needs_inverse: bool) -> None:
    """Raise an `InputError` if a function cannot serve as an energy."""
    if not callable(energy) or isinstance(energy, type):
        raise InputError(f"energy is a function of the errors, or an object that can be called as one, not {energy!r}.")
    if needs_inverse and not hasattr(energy, "error_for"):
        raise InputError(
            "Inversion must know which error gives a signal. Give the energy a method error_for(slope), the inverse of "
            "its derivative, or use method='error', which needs none."
        )


def check_on_latent(energy: Any, latent: Tensor, *, needs_inverse: bool) -> None:
    """Try a function on errors of a latent's shape, and raise if it is wrong. It waits for the device."""
    tried = latent.new_tensor(_TRIED)
    errors = tried[torch.arange(latent.numel(), device=latent.device) % len(tried)].view(latent.shape)
    costs = energy(errors)
    if not isinstance(costs, Tensor) or costs.shape != errors.shape:
        raise InputError("energy must return the cost of each error, in a tensor of the errors' shape. Do not sum it.")
    slopes = slope_of(energy, errors)
    if not (slopes.isfinite().all() and torch.equal(slopes.sign(), errors.sign())):
        raise InputError("energy must be least at an error of 0, and have a finite slope there and on both sides.")
    if needs_inverse and not torch.allclose(energy.error_for(slopes), errors, rtol=0.01, atol=1e-6):
        raise InputError("energy.error_for is not the inverse of the energy's derivative.")
