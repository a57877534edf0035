"""The random number generators that a model may draw from: torch's, NumPy's and Python's."""

import random
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

Generator = torch.Generator | np.random.Generator | np.random.RandomState | random.Random


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed the global generators that a model on `device` draws from. It does not wait for the device."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)
    if device.type == "cuda" and torch.cuda.is_initialized():
        torch.cuda.default_generators[device.index].manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


class GeneratorStates:
    """The states of the global generators at one moment, and of any others that are added."""

    def __init__(self, device: torch.device) -> None:
        self._setters: list[Callable[[], object]] = [
            partial(torch.set_rng_state, torch.get_rng_state()),
            partial(np.random.set_state, np.random.get_state(legacy=False)),
            partial(random.setstate, random.getstate()),
        ]
        if torch.cuda.is_initialized():
            # All of them, since a model may lie on several GPUs, or wait on the CPU for FSDP to move it.
            for generator in torch.cuda.default_generators:
                self.add(generator)
        elif device.type == "mps":
            self._setters.append(partial(torch.mps.set_rng_state, torch.mps.get_rng_state()))

    def add(self, generator: Generator) -> None:
        """Keep the present state of one more generator."""
        if isinstance(generator, torch.Generator):
            self._setters.append(partial(generator.set_state, generator.get_state()))
        elif isinstance(generator, np.random.Generator):
            self._setters.append(partial(setattr, generator.bit_generator, "state", generator.bit_generator.state))
        elif isinstance(generator, np.random.RandomState):
            self._setters.append(partial(generator.set_state, generator.get_state(legacy=False)))
        elif not isinstance(generator, random.SystemRandom):
            self._setters.append(partial(generator.setstate, generator.getstate()))

    def restore(self) -> None:
        """Put every generator back, so that it draws the same numbers again."""
        for set_state in self._setters:
            set_state()
