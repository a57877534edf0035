"""Running a user's module without moving its buffers or torch's generators."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

Buffer = tuple[nn.Module, str]


@contextlib.contextmanager
def preserve_rng_and_buffers(module: nn.Module, device: torch.device) -> Iterator["Randomness"]:
    """Each use draws the same random numbers."""
    buffers = [(part, name) for part in module.modules() for name, _ in part.named_buffers(recurse=False)]
    values, randomness = values_of(buffers), Randomness(device)
    states = randomness.save()
    put(buffers, [value.clone() for value in values])
    randomness.seed(0)
    try:
        yield randomness
    finally:
        put(buffers, values)
        randomness.restore(states)


def values_of(buffers: Sequence[Buffer]) -> list[Tensor]:
    return [getattr(module, name) for module, name in buffers]


def put(buffers: Sequence[Buffer], values: Sequence[Tensor]) -> None:
    for (module, name), value in zip(buffers, values, strict=True):
        module._buffers[name] = value


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    made = [torch.empty_like(tensor) for tensor in tensors]
    if made:
        torch._foreach_copy_(made, list(tensors))
    return made


class Randomness:
    """The generators that a model on this device draws from. None of this waits for the device."""

    def __init__(self, device: torch.device) -> None:
        self._generators = [torch.default_generator]
        if device.type == "cuda" and torch.cuda.is_initialized():
            self._generators.append(torch.cuda.default_generators[device.index])
        elif device.type == "mps":
            self._generators.append(torch.mps._get_default_mps_generator())

    def seed(self, seed: int) -> None:
        for generator in self._generators:
            generator.manual_seed(seed)

    def save(self) -> list[Tensor]:
        return [generator.get_state() for generator in self._generators]

    def restore(self, states: Sequence[Tensor]) -> None:
        for generator, state in zip(self._generators, states, strict=True):
            generator.set_state(state)
