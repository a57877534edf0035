"""Data as a source hands it over, before it is checked and cached."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pcn_dist.data.config import Layout

# What people call the splits, in folder names, file names and array names.
SPLIT_NAMES = {
    "train": "train",
    "training": "train",
    "test": "test",
    "testing": "test",
    "t10k": "test",
    "val": "validation",
    "valid": "validation",
    "validation": "validation",
}
_CHUNK_VALUES = 4 * 1024 * 1024


class Samples(Protocol):
    """An array, or anything that yields one for an array of row numbers."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class SourceSplit:
    origin: str  # names the inputs in messages
    inputs: Samples
    labels: np.ndarray | None


@dataclass(frozen=True)
class SourceData:
    splits: dict[str, SourceSplit]
    names: Sequence[str] | None = None  # of the labels 0, 1, ...
    white: float | None = None  # where the source knows better than the values tell
    layout: Layout | None = None
    is_still: bool = False  # known to hold single images, not sequences
    notes: list[str] = field(default_factory=list)


def chunks(count: int, sample_shape: Sequence[int]) -> list[slice]:
    """Ranges of rows that are each small enough to hold in memory."""
    step = max(_CHUNK_VALUES // max(int(np.prod(sample_shape)), 1), 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
