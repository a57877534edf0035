"""Makes a step from Python all or nothing: it leaves finite weights, or it raises and leaves them as they were."""

import copy
import math
import operator
from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.adapters.dispatch import adapter_for
from pcn_dist.engine.updates.by_rules import RuleUpdater
from pcn_dist.engine.updates.by_torch import TorchUpdater
from pcn_dist.engine.updates.updater import Updater
from pcn_dist.errors import InputError, RunError
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.torch_private import foreach_copy_, foreach_norm

# Inference that multiplies the energy by more than this has diverged.
_DIVERGED_GROWTH = 100


class NotFinite(InputError, RunError):
    """The energy or a weight would not be finite. The data or a rate is at fault."""


class Backup:
    """A copy of all that a step changes: the weights, batch norm's running statistics, and the optimizer's state."""

    def __init__(self, updater: Updater) -> None:
        self._network = updater.network
        self._weights = [weight.detach() for weight in updater.weights]
        self._moments = list(updater.moments.buffers()) if isinstance(updater, RuleUpdater) else []
        self._optimizers = updater.optimizers if isinstance(updater, TorchUpdater) else []
        self._originals: list[Tensor] = []
        self._copies: list[Tensor] = []
        self._python_values: list[_PythonValues] = []  # of each optimizer

    def save(self) -> None:
        """Copy everything, over the last copy if it was of the same tensors."""
        originals = [*self._weights, *self._moments]
        originals += adapter_for(self._network).running_statistics()
        self._python_values = [_PythonValues(optimizer) for optimizer in self._optimizers]
        for values in self._python_values:
            originals += values.tensors

        are_the_same = len(originals) == len(self._originals) and all(map(operator.is_, originals, self._originals))
        if not are_the_same:
            self._originals = originals
            self._copies = [torch.empty_like(tensor) for tensor in originals]
        foreach_copy_(self._copies, originals)

    def restore(self) -> None:
        """Put back what `save` copied."""
        foreach_copy_(self._originals, self._copies)
        for values in self._python_values:
            values.restore()

    def is_finite(self, energies: Tensor) -> bool:
        """Whether these energies and the current weights are all finite. This is a step's one read of the device."""
        return math.isfinite(torch.stack([energies.sum(), *foreach_norm(self._weights)]).sum())


class _PythonValues:
    """A copy of a torch optimizer's groups and state, in which the state's `tensors` are still the optimizer's own."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.tensors: list[Tensor] = []
        self._optimizer = optimizer
        self._groups = [dict(group) for group in optimizer.param_groups]
        self._state: dict[Tensor, dict[str, Any]] = {}
        for weight, state in optimizer.state.items():
            saved = dict(state)
            for key, value in state.items():
                if isinstance(value, Tensor):
                    self.tensors.append(value)
                else:
                    saved[key] = copy.deepcopy(value)
            self._state[weight] = saved

    def restore(self) -> None:
        optimizer = self._optimizer
        optimizer.zero_grad()
        optimizer.state.clear()
        optimizer.state.update(self._state)
        for group, saved in zip(optimizer.param_groups, self._groups, strict=True):
            group.update(saved)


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
