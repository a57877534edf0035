"""Data as a reader hands it over, before it is checked and cached."""

import importlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pcn_dist.data.config import DataConfig, Layout
from pcn_dist.data.description import Description
from pcn_dist.errors import InputError

_CHUNK_VALUES = 4 * 1024 * 1024
_MOST_NAMED = 20


class Samples(Protocol):
    """An array, or anything that yields one for a rising array of row numbers."""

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
    is_labelled: np.ndarray | None = None  # where only some samples are


@dataclass(frozen=True)
class SourceData:
    splits: dict[str, SourceSplit]
    names: Sequence[str] | None = None  # of the labels 0, 1, ..., or of the targets' columns
    white: float | None = None  # where the source knows better than the values tell
    layout: Layout | None = None
    is_still: bool = False  # known to hold single images, not sequences
    from_image_files: bool = False
    columns: Sequence[str] = ()  # of a table's features
    table: dict[str, Any] | None = None  # as in `Description`
    spellings: Mapping[int, str] | None = None  # of classes that are numbers, as they were written
    are_quantities: bool = False  # the labels, though they are whole numbers
    is_streamed: bool = False  # the training inputs are read afresh in each epoch


@dataclass
class Reading:
    """What a reader is given, and where it leaves what the user should know."""

    config: DataConfig
    scratch: Path
    needs_labels: bool = True
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    run: Description | None = None  # of a run on a table, whose rules then hold

    def note(self, text: str) -> None:
        self.notes += [text] * (text not in self.notes)

    def warn(self, text: str) -> None:
        self.warnings += [text] * (text not in self.warnings)

    def leave_out(self, names: Iterable[object], why: str) -> None:
        if listed := [str(name) for name in names]:
            self.warn(f"Left out, {why}: {some_of(listed)}.")


class LabelError(InputError):
    """Only the labels are at fault, so a model that trains on none can do without them."""


def some_of(names: Sequence[object], most: int = _MOST_NAMED) -> str:
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def chunks(count: int, sample_shape: Sequence[int], most_rows: int = _CHUNK_VALUES) -> list[slice]:
    """Ranges of rows that are each small enough to hold in memory."""
    step = min(max(_CHUNK_VALUES // max(int(np.prod(sample_shape)), 1), 1), most_rows)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def import_extra(module: str, extra: str, origin: object) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise InputError(
            f"Reading {origin} needs {library}. Install the extra pcn-dist[{extra}], or just: pip install {library}"
        ) from error
