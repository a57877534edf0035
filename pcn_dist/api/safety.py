"""Makes a step from Python all or nothing: it leaves finite weights, or it raises and leaves them as they were."""

import copy
import math
import operator
from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.updates.by_torch import TorchOptimizerAdapter
from pcn_dist.engine.updates.updater import Optimizer
from pcn_dist.errors import InputError, RunError
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.torch_private import foreach_copy_, foreach_norm

# Inference that multiplies the energy by more than this has diverged.
_DIVERGED_GROWTH = 100


class NotFinite(InputError, RunError):
    """The energy or a weight would not be finite. The data or a rate is at fault."""


class Backup:
    """A copy of all that a step changes: the weights, batch norm's running statistics, and the optimizer's state.

    It covers the state of a caller's torch optimizer too.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self._network = optimizer.network
        self._weights = [weight.detach() for weight in optimizer.weights]
        self._moments = list(optimizer.moments.buffers())
        self._originals: list[Tensor] = []
        self._copies: list[Tensor] = []

        self._torch_optimizer = optimizer.torch_optimizer if isinstance(optimizer, TorchOptimizerAdapter) else None
        self._torch_state: dict[Tensor, dict[str, Any]] = {}
        self._torch_param_groups: list[dict[str, Any]] = []

    def save(self) -> None:
        """Copy everything, over the last copy if it was of the same tensors."""
        originals = [*self._weights, *self._moments]
        originals += adapter_for(self._network).running_statistics()
        if self._torch_optimizer is not None:
            originals += self._save_torch_optimizer(self._torch_optimizer)

        are_the_same = len(originals) == len(self._originals) and all(map(operator.is_, originals, self._originals))
        if not are_the_same:
            self._originals = originals
            self._copies = [torch.empty_like(tensor) for tensor in originals]
        foreach_copy_(self._copies, originals)

    def restore(self) -> None:
        """Put back what `save` copied."""
        foreach_copy_(self._originals, self._copies)
        optimizer = self._torch_optimizer
        if optimizer is not None:
            optimizer.zero_grad()
            optimizer.state.clear()
            optimizer.state.update(self._torch_state)
            for group, saved in zip(optimizer.param_groups, self._torch_param_groups, strict=True):
                group.update(saved)

    def is_finite(self, energies: Tensor) -> bool:
        """Whether these energies and the current weights are all finite. This is a step's one read of the device."""
        return math.isfinite(torch.stack([energies.sum(), *foreach_norm(self._weights)]).sum())

    def _save_torch_optimizer(self, optimizer: torch.optim.Optimizer) -> list[Tensor]:
        """Copy the optimizer's Python values, and return the tensors of its state, for `save` to copy with the rest."""
        self._torch_param_groups = [dict(group) for group in optimizer.param_groups]
        self._torch_state = {}
        tensors = []
        for weight, state in optimizer.state.items():
            saved = dict(state)
            for key, value in state.items():
                if isinstance(value, Tensor):
                    tensors.append(value)
                else:
                    saved[key] = copy.deepcopy(value)
            self._torch_state[weight] = saved
        return tensors


def not_finite(inference: InferenceConfig, learning_rate: float | None, energies: Tensor) -> NotFinite:
    """Return an error that says whether the data, inference or learning is to blame.

    Args:
        inference: The settings with which the batch settled.
        learning_rate: That of the step that was undone, or None if no learning was tried.
        energies: The energies of inference, with the start in the first row and the end in the last.
    """
    before = float(energies[0].sum())
    after = float(energies[-1].sum())
    stayed_bounded = abs(after) <= _DIVERGED_GROWTH * abs(before) + 1  # false for NaN too

    if not math.isfinite(before):
        message = "The energy is not finite even before inference. Check x and y for NaN and infinite values"
        message += "." if learning_rate is None else f", or lower the learning rate, now {learning_rate:g}."
    elif learning_rate is None or not stayed_bounded:
        message = f"Inference diverged: it took the energy from {before:.3g} to {after:.3g}. "
        if inference.method == "inversion":
            message += "Lower learning.beta, or set learning.reach."
        elif inference.rate == "auto":
            message += "Lower the inference rate, now auto."
        else:
            message += f"Lower the inference rate, now {inference.rate:g}, or set it to 'auto'."
    else:
        message = f"Learning diverged: a weight would not be finite. Lower the learning rate, now {learning_rate:g}."

    if learning_rate is not None:
        message += " The weights are unchanged."
    return NotFinite(message)
