"""What a run remembers of its data: enough to prepare new inputs in the same way."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Description:
    shape: tuple[int, ...]  # of one sample or frame: [channels, height, width] or [features]
    sequences: bool
    classes: tuple[str, ...]
    white: float | None  # the source's value for 1.0, or None where values are not pixels
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    fingerprint: str

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Description":
        fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}
        return cls(**fields)

    @property
    def is_image(self) -> bool:
        return len(self.shape) == 3


@dataclass(frozen=True)
class Scaling:
    """Takes whole batches from their stored form to the network's units, and back."""

    description: Description
    normalize: bool
    device: torch.device

    def to_network(self, stored: Tensor) -> Tensor:
        values = stored.float().div_(255) if stored.dtype == torch.uint8 else stored.clone()
        return values.sub_(self._statistics[0]).div_(self._statistics[1]) if self.normalize else values

    def to_data(self, values: Tensor) -> Tensor:
        """Undo the normalisation, which leaves pixels in 0..1."""
        return values * self._statistics[1] + self._statistics[0] if self.normalize else values

    @cached_property
    def _statistics(self) -> Tensor:
        both = torch.tensor([self.description.mean, self.description.deviation], device=self.device)
        return both[..., None, None] if self.description.is_image else both
