"""Draws the random numbers that inference needs for a batch: the latents' starting values, and the samples' keys.

Latents are a network's hidden activities. Inference adjusts them step by step to fit the batch, and may add noise at
each step. A key is a sample's own seed for that noise, which is therefore the same whichever rank the sample is on.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pcn_dist.data import randomness
from pcn_dist.data.randomness import Purpose


class DrawnNoise(NamedTuple):
    """The noise of some samples, on the device."""

    initial: dict[str, Tensor]  # the starting values of the latents that start from noise
    keys: Tensor | None  # one for each sample, or None if inference is not random


@dataclass(frozen=True)
class NoiseSource:
    """Draws the noise of a run's batches.

    Attributes:
        shapes: For each latent that starts from noise, its shape in one sample.
        deviation: The standard deviation of that noise.
        needs_keys: Whether inference itself is random.
        seed: The run's seed.
        device: Where the noise goes.
        dtype: The type of the latents.
    """

    shapes: Mapping[str, tuple[int, ...]]
    deviation: float
    needs_keys: bool
    seed: int
    device: torch.device
    dtype: torch.dtype

    def draw(self, rows: slice, purpose: Purpose, *position: int) -> DrawnNoise:
        """Return the noise of these rows of a batch. `purpose` and `position`, such as its number, name the batch."""
        initial = {}
        for name, values in randomness.noise(self.shapes, rows, self.seed, purpose, *position).items():
            initial[name] = send(values, self.device).to(self.dtype).mul_(self.deviation)
        if not self.needs_keys:
            return DrawnNoise(initial, None)
        keys = randomness.keys(rows, self.seed, Purpose.INFERENCE, purpose, *position)
        return DrawnNoise(initial, send(keys, self.device))

    def for_testing(self, count: int) -> DrawnNoise:
        """Return the same noise for each of `count` samples, so that no answer depends on where its sample stands."""
        one_initial, one_key = self._test_sample_noise
        initial = {}
        for name, values in one_initial.items():
            other_axes = [1] * (values.dim() - 1)
            initial[name] = values.repeat(count, *other_axes)
        if one_key is None:
            return DrawnNoise(initial, None)
        return DrawnNoise(initial, one_key.repeat(count))

    @cached_property
    def _test_sample_noise(self) -> DrawnNoise:
        return self.draw(slice(0, 1), Purpose.TEST_NOISE)


def send(array: np.ndarray, device: torch.device) -> Tensor:
    """Return an array as a tensor on `device`. The copy to a GPU is from pinned memory, and is not waited for."""
    tensor = torch.from_numpy(np.ascontiguousarray(array))
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
