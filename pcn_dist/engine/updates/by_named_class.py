"""Steps the weights by the class that `learning.optimizer` names, of whose state nothing is known beforehand."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pcn_dist.engine.updates.by_torch import TorchUpdater
from pcn_dist.engine.updates.sync import Moments, Sync
from pcn_dist.errors import InputError
from pcn_dist.inference.config import LearningConfig
from pcn_dist.network.network import Network
from pcn_dist.optim import stored_state
from pcn_dist.optim.building import build_optimizers
from pcn_dist.optim.rules import is_vector


class NamedClassUpdater(TorchUpdater):
    """Stores the optimizer's whole `state_dict`. A class that could not be resumed is refused at the start."""

    def __init__(self, network: Network, config: LearningConfig, sync: Sync) -> None:
        super().__init__(network, config, sync)
        if len(sync.all_weights) > len(self.weights):
            # It lists the other stages' placeholders too, so that its state is numbered as in one process.
            vectors = {index for index, weight in enumerate(sync.all_weights) if is_vector(weight)}
            self.optimizers = build_optimizers(config, sync.all_weights, ["named"] * len(sync.all_weights), vectors)
        (self._optimizer,) = self.optimizers
        for placeholder in set(sync.all_weights) - set(self.weights):
            self._optimizer.state.pop(placeholder, None)
        self._weight_of = {self._prefix_of[weight]: weight for weight in self.weights}
        self._try_one_step()

    def state(self) -> dict[str, Tensor]:
        return stored_state.as_tensors(self._optimizer, self._prefix_of, self.sync.from_stages)

    def state_to_fill(self, outline: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {key: self._empty_like(key, like) for key, like in outline.items() if self.keeps(key)}

    def fits(self, state: Mapping[str, Any]) -> bool:
        return stored_state.is_state_of(self._optimizer, state)

    @torch.no_grad()
    def load(self, state: Mapping[str, Tensor]) -> None:
        if not state:  # the run has not trained yet
            return
        own_copies = {}
        for key in sorted(state):
            whole = state[key]
            if _is_sharded(whole):  # it is from `state_to_fill`
                own_copies[key] = whole
                continue
            own_copies[key] = self._empty_like(key, whole)
            self.sync.fill(0, own_copies[key], whole)
        stored_state.load_tensors(self._optimizer, own_copies, set(self.weights))

    def load_by_weight(self, by_weight: Mapping[Any, Moments]) -> None:
        for weight in self.weights:
            saved = by_weight[weight]
            moments = [value for value in saved.values() if isinstance(value, Tensor) and value.dim() == weight.dim()]
            # A factored moment has a side of 1. Any other difference means that the weight's shape has changed.
            sides = [pair for moment in moments for pair in zip(moment.shape, weight.shape, strict=True)]
            if saved and all(side in (1, own) for side, own in sides):
                moved = {name: _beside(weight, value) for name, value in saved.items()}
                self._optimizer.state[weight] = moved

    def _empty_like(self, key: str, stored: Tensor) -> Tensor:
        """Return memory for a stored tensor. One that has its weight's shape is laid out, or sharded, as that is."""
        weight = self._weight_of.get("/".join(key.split("/")[:3]))
        if weight is not None and weight.dim() and weight.shape == stored.shape:
            return torch.empty_like(weight, dtype=stored.dtype, requires_grad=False)
        return torch.empty(stored.shape, dtype=stored.dtype)

    @torch.no_grad()
    def _try_one_step(self) -> None:
        """Step a copy of the smallest weight of each kind, and refuse a state that cannot be stored or sharded."""
        name = f"learning.optimizer {self.config.optimizer}"
        smallest = {weight.dim(): weight for weight in sorted(self.weights, key=torch.numel, reverse=True)}
        is_sharded = _is_sharded(self.weights[0])
        if (is_sharded or self.config.sync == "stages") and self.needs_closure:
            raise InputError(
                f"{name} evaluates the energy several times a step, which learning.sync {self.config.sync} cannot do."
            )
        copies = [weight.detach().clone().requires_grad_() for weight in smallest.values()]
        for copy in copies:
            copy.grad = torch.ones_like(copy)
        (optimizer,) = build_optimizers(self.config, copies, ["named"] * len(copies), ())
        try:
            with torch.random.fork_rng(devices=[]):
                optimizer.step(*[lambda: 1.0] * self.needs_closure)
        except Exception as error:
            where = " on the shards of learning.sync fsdp" if is_sharded else ""
            raise InputError(f"{name} cannot take a step{where}: {error}") from error

        prefix_of = {copy: f"optimizer/0/{index}" for index, copy in enumerate(copies)}
        stored_state.as_tensors(optimizer, prefix_of)  # it raises for what a checkpoint cannot hold
        if not is_sharded:
            return
        for copy in copies:
            for key, value in optimizer.state[copy].items():
                if isinstance(value, Tensor) and not _is_sharded_as(copy, value):
                    raise InputError(
                        f"{name} keeps {key} in another shape than its weight, so learning.sync fsdp cannot shard "
                        "it. Use learning.sync allreduce."
                    )


def _beside(weight: Tensor, value: Any) -> Any:
    """Return a moment on its weight's device. Counts stay where the optimizer put them."""
    return value.to(weight) if isinstance(value, Tensor) and value.dim() else value


def _is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "placements")  # as a DTensor has, whose module is slow to import


def _is_sharded_as(weight: Any, moment: Any) -> bool:
    """Whether a moment is cut over the ranks as its weight is, or is a plain number that every rank has."""
    if not _is_sharded(moment):
        return moment.numel() == 1
    return moment.shape == weight.shape and moment.placements == weight.placements
