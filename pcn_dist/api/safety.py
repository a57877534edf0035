"""A step from Python either leaves finite weights, or raises and leaves them as they were."""

import copy
import math
import operator
from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.hooked.network import HookedNetwork
from pcn_dist.engine.optim.optimizer import Optimizer
from pcn_dist.engine.optim.torch_adapter import TorchOptimizerAdapter
from pcn_dist.errors import InputError, RunError
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.model_state import values_of

_EXPLOSION = 100


class NotFinite(InputError, RunError):
    """The arguments or a rate are at fault."""


class Backup:
    """Of the weights, a hooked model's statistics, and the optimizer's state, whether it is ours or the caller's."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer, self._weights = optimizer, [weight.detach() for weight in optimizer.weights]
        self._own = [*self._weights, *optimizer.moments.buffers()]
        self._given = optimizer.torch_optimizer if isinstance(optimizer, TorchOptimizerAdapter) else None
        self._live: list[Tensor] = []
        self._kept: list[Tensor] = []

    def save(self) -> None:
        network, given, live = self._optimizer.network, self._given, list(self._own)
        live += values_of(network.moving_buffers()) if isinstance(network, HookedNetwork) else []
        if given is not None:
            self._state = {w: {key: _apart(value) for key, value in own.items()} for w, own in given.state.items()}
            self._groups = [dict(group) for group in given.param_groups]
            live += [value for own in self._state.values() for value in own.values() if isinstance(value, Tensor)]
        if len(live) != len(self._live) or any(map(operator.is_not, live, self._live)):
            self._live, self._kept = live, [torch.empty_like(tensor) for tensor in live]
        torch._foreach_copy_(self._kept, live)

    def restore(self) -> None:
        torch._foreach_copy_(self._live, self._kept)
        if self._given is not None:
            self._given.zero_grad()
            self._given.state.clear()
            self._given.state.update(self._state)
            for group, saved in zip(self._given.param_groups, self._groups, strict=True):
                group.update(saved)

    def is_finite(self, energies: Tensor) -> bool:
        """The one read of the device."""
        return math.isfinite(torch.stack([energies.sum(), *torch._foreach_norm(self._weights)]).sum())


def _apart(value: Any) -> Any:
    return value if isinstance(value, Tensor) else copy.deepcopy(value)


def not_finite(inference: InferenceConfig, learning_rate: float | None, energies: Tensor) -> NotFinite:
    """`energies` is inference's trace. With no `learning_rate`, no learning was tried."""
    before, after = float(energies[0].sum()), float(energies[-1].sum())
    lower_learning = "" if learning_rate is None else f"the learning rate, now {learning_rate:g}"
    if not math.isfinite(before):
        cause = "The energy is not finite even before inference. Check x and y for NaN and infinite values"
        cause += f", or lower {lower_learning}." if lower_learning else "."
    elif learning_rate is None or not abs(after) <= _EXPLOSION * abs(before) + 1:
        cause = (
            f"Inference diverged: it took the energy from {before:.3g} to {after:.3g}. Lower the inference rate, now "
        )
        cause += "auto." if inference.rate == "auto" else f"{inference.rate:g}, or set it to 'auto'."
    else:
        cause = f"Learning diverged: a weight would not be finite. Lower {lower_learning}."
    return NotFinite(cause + " The weights are unchanged." * (learning_rate is not None))
