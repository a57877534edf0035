"""The random part of settling a batch: where its latents start, and the keys of its noise within inference."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pcn_dist.data.randomness import Purpose, keys, noise

Drawn = tuple[dict[str, Tensor], Tensor | None]


@dataclass(frozen=True)
class NoiseSource:
    shapes: Mapping[str, tuple[int, ...]]  # of the latents that start from noise
    deviation: float
    needs_keys: bool
    seed: int
    device: torch.device
    dtype: torch.dtype

    def draw(self, rows: slice, purpose: Purpose, *position: int) -> Drawn:
        values = noise(self.shapes, rows, self.seed, purpose, *position)
        initial = {node: send(value, self.device).to(self.dtype).mul_(self.deviation) for node, value in values.items()}
        own_keys = keys(rows, self.seed, Purpose.INFERENCE, purpose, *position) if self.needs_keys else None
        return initial, None if own_keys is None else send(own_keys, self.device)

    def for_testing(self, count: int) -> Drawn:
        """Every sample gets the same, so that its answer does not depend on where it stands."""
        initial, own_keys = self._of_any_test_sample
        repeated = {node: start.repeat(count, *[1] * (start.dim() - 1)) for node, start in initial.items()}
        return repeated, None if own_keys is None else own_keys.repeat(count)

    @cached_property
    def _of_any_test_sample(self) -> Drawn:
        return self.draw(slice(0, 1), Purpose.TEST_NOISE)


def send(array: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(np.ascontiguousarray(array))
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)
