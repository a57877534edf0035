"""Saves and restores all that a forward pass may change in a model.

Inference runs a model several times on one batch, and every pass must be the same pass. But a pass draws random
numbers, moves buffers such as batch norm's statistics, and may set attributes such as a carried hidden state.
"""

import contextlib
import copy
import functools
import operator
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.inference.generators import Generator, GeneratorStates


class ModelSnapshot:
    """A model's buffers, its modules' attributes and the random generators, at one moment.

    Parameters are left out. Of an attribute that is a list, a dict or a set it keeps the members, and of any other
    object only which object it is. Neither saving nor restoring waits for the device.

    Args:
        model: The model.
        device: Its device.
        others: Further modules, tensors, generators, containers or plain objects. Containers within these are kept to
            any depth.
    """

    def __init__(self, model: nn.Module, device: torch.device, others: Sequence[Any] = ()) -> None:
        self._others = others
        self._model = model
        self._device = device
        self._own_generators: list[Generator] = []
        self._containers = _Containers()
        self._tensors: dict[nn.Module | None, list[Tensor]] = {None: []}  # None has those of other objects
        self.modules = list(model.modules())
        self._save_modules(self.modules, self._containers)
        self._other_containers = _Containers()
        seen: set[int] = set()
        for other in others:
            if isinstance(other, nn.Module):
                self._save_modules(other.modules(), self._other_containers)
            elif isinstance(other, nn.Parameter):
                self._tensors[None].append(other)
            else:
                is_plain_object = _kind_of(type(other)) == "other" and hasattr(other, "__dict__")  # type: ignore[arg-type]
                self._save_nested(vars(other) if is_plain_object else other, seen)
        self._values = self.save_values_again()

    def retaken(self) -> "ModelSnapshot":
        """Return a snapshot of the same model as it is now. That is quick if no attribute has been set since."""
        if self._others or not self.has_same_attributes():
            return ModelSnapshot(self._model, self._device, self._others)
        snapshot = copy.copy(self)
        snapshot._values = self.save_values_again()
        return snapshot

    def save_values_again(self, part: nn.Module | None = None) -> "SavedValues":
        """Return the present values of the generators, and of the tensors of the model or of one `part` of it."""
        generators = GeneratorStates(self._device)
        for generator in self._own_generators:
            generators.add(generator)
        modules = self._tensors if part is None else part.modules()
        tensors = [tensor for module in modules for tensor in self._tensors.get(module, ())]
        return SavedValues(generators, TensorValues(tensors))

    def restore(self) -> None:
        """Put everything back as it was. A snapshot may be restored any number of times."""
        self._containers.restore()
        self._other_containers.restore()
        self._values.restore()

    def has_same_attributes(self) -> bool:
        """Whether every attribute and buffer of the model is still the same object. Its values may have changed."""
        return self._containers.are_unchanged()

    def _save_modules(self, modules: Iterable[nn.Module], containers: "_Containers") -> None:
        for module in modules:
            # DDP's attributes follow the other ranks.
            if module not in self._tensors and not isinstance(module, nn.parallel.DistributedDataParallel):
                tensors = self._save_attributes(module, containers)
                self._tensors[module] = [tensor for tensor in tensors if tensor is not None and _is_plain_state(tensor)]

    def _save_nested(self, value: Any, seen: set[int]) -> None:
        """Save a tensor, a generator, or a container with all those inside it."""
        kind = _kind_of(type(value))  # type: ignore[arg-type]
        if id(value) in seen or (kind == "other" and not isinstance(value, tuple)):
            return
        seen.add(id(value))
        if kind == "tensor":
            self._tensors[None] += [value] if _is_plain_state(value) else []
        elif kind == "generator":
            self._own_generators.append(value)
        else:
            if kind == "container":
                self._other_containers.add(value)
            for member in value.values() if isinstance(value, dict) else value:
                self._save_nested(member, seen)

    def _save_attributes(self, module: nn.Module, containers: "_Containers") -> list[Tensor | None]:
        """Save one module's attributes, and return its buffers and its other tensors."""
        attributes = vars(module)
        containers.add(attributes)
        tensors = list(attributes[torch_private.BUFFERS_ATTRIBUTE].values())
        parameters = attributes[torch_private.PARAMETERS_ATTRIBUTE]
        for value, kind in zip(attributes.values(), map(_kind_of, map(type, attributes.values())), strict=True):
            if kind == "container":
                if not value:
                    containers.empty.append(value)
                elif value is not parameters:  # FSDP swaps these as it gathers and frees them
                    containers.add(value)
            elif kind == "tensor":
                tensors.append(value)
            elif kind == "generator":
                self._own_generators.append(value)
        return tensors


class _Containers:
    """Shallow copies of lists, dicts and sets. A model has thousands, so all are compared at once."""

    def __init__(self) -> None:
        self.empty: list[Any] = []
        self._originals: list[Any] = []
        self._copies: list[Any] = []
        # Live views of the originals' members and values, and the same of the copies.
        self._views: list[Any] = []
        self._saved_views: list[Any] = []

    def add(self, container: Any) -> None:
        """Keep a container's present members."""
        saved = dict(container) if isinstance(container, dict) else list(container)
        self._originals.append(container)
        self._copies.append(saved)
        self._views += (container, container.values()) if isinstance(saved, dict) else (container,)
        self._saved_views += (saved, saved.values()) if isinstance(saved, dict) else (saved,)

    def are_unchanged(self) -> bool:
        """Whether each still has the very objects that it had."""
        if any(self.empty) or list(map(len, self._originals)) != list(map(len, self._copies)):
            return False
        return all(map(operator.is_, chain.from_iterable(self._views), chain.from_iterable(self._saved_views)))

    def restore(self) -> None:
        """Give each the members that it had."""
        if self.are_unchanged():
            return
        for container in filter(None, self.empty):
            container.clear()
        for container, saved in zip(self._originals, self._copies, strict=True):
            if not _has_same_members(container, saved):
                _refill(container, saved)


class TensorValues:
    """Copies of some tensors, to write back over them."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._tensors = list(tensors)
        self._copies = [torch.empty_like(tensor) for tensor in self._tensors]
        with torch.no_grad():
            torch_private.foreach_copy_(self._copies, self._tensors)

    def restore(self) -> None:
        """Write the copies back, through `.data`, or autograd would refuse a graph that has saved a tensor."""
        for tensor, saved in zip(self._tensors, self._copies, strict=True):
            if tensor.shape != saved.shape:  # as a quantisation observer's after its first batch
                tensor.data = torch.empty_like(saved)
        torch_private.foreach_copy_([tensor.data for tensor in self._tensors], self._copies)


class SavedValues(NamedTuple):
    """The part of a model's state that changes in place."""

    generators: GeneratorStates
    tensors: TensorValues

    def restore(self) -> None:
        """Put the generators back, and write the saved values over the tensors."""
        self.generators.restore()
        self.tensors.restore()


@contextlib.contextmanager
def preserve_model_state(model: nn.Module, device: torch.device, others: Sequence[Any] = ()) -> Iterator[ModelSnapshot]:
    """Undo, on exit, all that running the model inside the block did to it and to the generators."""
    snapshot = ModelSnapshot(model, device, others)
    try:
        yield snapshot
    finally:
        snapshot.restore()


def can_be_saved(other: Any) -> bool:
    """Whether a snapshot can look into an object."""
    return hasattr(other, "__dict__") or _kind_of(type(other)) != "other"  # type: ignore[arg-type]


@functools.lru_cache(maxsize=1024)
def _kind_of(value_type: type) -> Literal["container", "tensor", "generator", "other"]:
    """Say what state an attribute of this type holds. It is cached, since a model has thousands of attributes."""
    if issubclass(value_type, dict | list | set | deque):
        return "container"
    if issubclass(value_type, Tensor):
        return "tensor"
    return "generator" if issubclass(value_type, Generator) else "other"


def _is_plain_state(tensor: Tensor) -> bool:
    """Whether a forward pass could write to this tensor in place, and we could write back."""
    if tensor.requires_grad or tensor.is_inference() or tensor.is_quantized or tensor.is_nested:
        return False
    if tensor.layout != torch.strided:
        return False
    is_expanded = 0 in tensor.stride() and not tensor.is_contiguous()
    return not is_expanded


def _has_same_members(container: Any, saved: Any) -> bool:
    if len(container) != len(saved) or not all(map(operator.is_, container, saved)):
        return False
    return not isinstance(container, dict) or all(map(operator.is_, container.values(), saved.values()))


def _refill(container: Any, saved: Any) -> None:
    container.clear()
    if isinstance(container, list | deque):
        container.extend(saved)
    elif isinstance(container, dict):
        for key, value in saved.items():  # a `Counter` would add in `update`
            container[key] = value
    else:
        container.update(saved)
