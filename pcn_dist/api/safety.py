"""A step from Python either leaves finite weights, or raises and leaves them as they were."""

import math

import torch
from torch import Tensor

from pcn_dist.errors import InputError, RunError
from pcn_dist.optim.optimizer import Optimizer
from pcn_dist.rules.config import InferenceConfig

_EXPLOSION = 100


class NotFinite(InputError, RunError):
    """The arguments or a rate are at fault."""


class Backup:
    def __init__(self, optimizer: Optimizer) -> None:
        self._weights = [weight.detach() for weight in optimizer.weights]
        self._live = [*self._weights, *optimizer.moments.buffers()]
        self._kept = [torch.empty_like(tensor) for tensor in self._live]

    def save(self) -> None:
        torch._foreach_copy_(self._kept, self._live)

    def restore(self) -> None:
        torch._foreach_copy_(self._live, self._kept)

    def is_finite(self, energies: Tensor) -> bool:
        """The one wait for the device."""
        return math.isfinite(torch.stack([energies.sum(), *(weight.sum() for weight in self._weights)]).sum())


def not_finite(inference: InferenceConfig, learning_rate: float | None, energies: Tensor) -> NotFinite:
    """`energies` is inference's trace. With no `learning_rate`, no learning was tried."""
    before, after = float(energies[0].sum()), float(energies[-1].sum())
    lower_learning = "" if learning_rate is None else f"the learning rate, now {learning_rate:g}"
    if not math.isfinite(before):
        cause = "The energy is not finite even before inference. Check x and y for NaN and infinite values"
        cause += f", or lower {lower_learning}." if lower_learning else "."
    elif learning_rate is None or not after <= _EXPLOSION * abs(before) + 1:
        cause = (
            f"Inference diverged: it took the energy from {before:.3g} to {after:.3g}. Lower the inference rate, now "
        )
        cause += "auto." if inference.rate == "auto" else f"{inference.rate:g}, or set it to 'auto'."
    else:
        cause = f"Learning diverged: a weight would not be finite. Lower {lower_learning}."
    return NotFinite(cause + " The weights are unchanged." * (learning_rate is not None))
