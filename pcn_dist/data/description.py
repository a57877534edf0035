"""What a run remembers of its data: enough to prepare new inputs in the same way."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

TargetKind = Literal["classes", "values", "multi_label", "tokens"]

# The version of the rules by which sources are read. A run keeps those that it began with.
READING = 2


@dataclass(frozen=True, kw_only=True)
class Description:
    """The defaults are those of a record from before the field existed."""

    shape: tuple[int, ...]  # of one sample or frame: [channels, height, width], [features] or [tokens]
    sequences: bool
    classes: tuple[str, ...]  # or the names of the targets
    white: float | None  # the source's value for 1.0, or None where values are fed as they are
    mean: tuple[float, ...] = ()
    deviation: tuple[float, ...] = ()
    fingerprint: str = ""
    targets: TargetKind = "classes"
    target_mean: tuple[float, ...] = ()
    target_deviation: tuple[float, ...] = ()
    range: tuple[float, float] | None = None  # of the training inputs, as the source has them
    has_fractions: bool = True
    is_rounded_to_bytes: bool = True
    from_image_files: bool = False
    is_deep: bool = False  # those files had more than 8 bits
    is_streamed: bool = False
    columns: tuple[str, ...] = ()  # of a table's features
    # Its `features`, which say how each is read. With no header, also the `numbers` of its columns, and its `targets`.
    table: dict[str, Any] | None = None
    reading: int = 1

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Description":
        fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}
        return cls(**fields)

    @property
    def is_image(self) -> bool:
        return len(self.shape) == 3

    @property
    def usual_range(self) -> tuple[float, float]:
        if self.range is not None or self.white is not None:
            return self.range or (0, self.white or 1)
        spreads = list(zip(self.mean, self.deviation, strict=True))
        return min(mean - 4 * spread for mean, spread in spreads), max(mean + 4 * spread for mean, spread in spreads)


@dataclass(frozen=True)
class Scaling:
    """Takes whole batches from their stored form to the network's units, and back."""

    description: Description
    normalize: bool
    device: torch.device
    dtype: torch.dtype = torch.float32
    standardises_targets: bool = True

    def to_network(self, stored: Tensor) -> Tensor:
        if self.description.targets == "tokens":
            return stored.long()
        values = stored.to(self.dtype, copy=True)
        values = values.div_(255) if stored.dtype == torch.uint8 else values
        return values.sub_(self._statistics[0]).div_(self._statistics[1]) if self.normalize else values

    def to_data(self, values: Tensor) -> Tensor:
        """Undo the normalisation, which leaves pixels in 0..1."""
        return values * self._statistics[1] + self._statistics[0] if self.normalize else values

    def targets_to_network(self, targets: Tensor) -> Tensor:
        """Real values are standardised, so that the same rates suit targets in any unit."""
        if self.description.targets == "tokens":
            return targets.long()
        return targets if self._of_targets is None else (targets - self._of_targets[0]) / self._of_targets[1]

    def targets_to_data(self, values: Tensor) -> Tensor:
        return values if self._of_targets is None else values * self._of_targets[1] + self._of_targets[0]

    @cached_property
    def target_mean(self) -> Tensor:
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return torch.tensor(self.description.target_mean, device=self.device, dtype=dtype)

    @cached_property
    def _statistics(self) -> Tensor:
        both = torch.tensor([self.description.mean, self.description.deviation], device=self.device, dtype=self.dtype)
        return both[..., None, None] if self.description.is_image else both

    @cached_property
    def _of_targets(self) -> Tensor | None:
        if not self.standardises_targets or not self.description.target_mean:
            return None
        both = [self.description.target_mean, self.description.target_deviation]
        return torch.tensor(both, device=self.device, dtype=self.dtype)
