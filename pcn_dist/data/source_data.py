"""What a reader of a format is given and what it hands back, with the helpers that readers share.

A reader takes a `Reading` and returns `SourceData`: the data as the source has it, before it is checked and cached.
"""

import importlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pcn_dist.data.config import DataConfig, Layout
from pcn_dist.data.description import TEXT_READING, Description
from pcn_dist.errors import InputError

_VALUES_A_CHUNK = 4 * 1024 * 1024
_MAX_NAMES_IN_MESSAGE = 20


class Samples(Protocol):
    """An array, or anything that returns one when it is indexed by a rising array of row numbers."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class SourceSplit:
    """One split, as the source has it.

    Attributes:
        origin: Names the inputs in messages.
        inputs: A row for each sample.
        labels: A label or a row of targets for each sample. None if the split has none.
        is_labelled: Which samples have a label, where only some do.
    """

    origin: str
    inputs: Samples
    labels: np.ndarray | None
    is_labelled: np.ndarray | None = None


@dataclass(frozen=True)
class SourceData:
    """A source's splits, and whatever its format says about them.

    Attributes:
        splits: `train`, and perhaps `validation` and `test`.
        names: The names of the labels 0, 1, ..., or of the targets' columns.
        white: The input value that stands for 1, where the source knows it better than the values tell.
        layout: Where the inputs keep their channels, if that is known.
        is_still: Whether the inputs are known to be still images, not sequences of frames.
        from_image_files: Whether the inputs were decoded from image files.
        columns: The names of a table's feature columns.
        table: The rules by which a table was read, as in `Description`.
        spellings: How the classes that are numbers were written, such as `007` for 7.
        are_quantities: Whether the labels are measurements, though they are whole numbers.
        is_streamed: Whether the training inputs are read afresh in each epoch.
        transform: How the test images' transform prints, as in `Description`.
        hides_preparation: Whether a torch data set may prepare them in a way that cannot be repeated.
    """

    splits: dict[str, SourceSplit]
    names: Sequence[str] | None = None
    white: float | None = None
    layout: Layout | None = None
    is_still: bool = False
    from_image_files: bool = False
    columns: Sequence[str] = ()
    table: dict[str, Any] | None = None
    spellings: Mapping[int, str] | None = None
    are_quantities: bool = False
    is_streamed: bool = False
    transform: str = ""
    hides_preparation: bool = False


@dataclass
class Reading:
    """The context of one reading of a source: the reader's settings, and the messages that it collects for the user.

    Attributes:
        config: The `data` section.
        scratch: A folder for temporary files, which is removed afterwards.
        needs_labels: Whether the model trains on labels.
        notes: The decisions that were made. They are cached with the data, and logged whenever it is used.
        warnings: The doubtful ones, which are kept in the same way.
        run: Describes the table that a run was trained on, if its rules are to hold for this one.
        run_classes: The classes of a run, if its decisions are imposed on this reading.
        text_rules: The version of the rules by which text is read, as in `Description.reading`.
        is_glance: Whether only the start of a file is wanted, so that its encoding is told from that alone.
        found: What has been found out about each file, such as its encoding, since that may take a pass over it.
    """

    config: DataConfig
    scratch: Path
    needs_labels: bool = True
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    run: Description | None = None
    run_classes: tuple[str, ...] = ()
    text_rules: int = TEXT_READING
    is_glance: bool = False
    found: dict[tuple[str, Path], Any] = field(default_factory=dict)

    @property
    def has_old_text_rules(self) -> bool:
        """Whether text is read for a run that began under the second version of the rules, or an earlier one."""
        return self.text_rules < TEXT_READING

    def note(self, text: str) -> None:
        """Add a note, unless it is there already."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Add a warning, unless it is there already."""
        if text not in self.warnings:
            self.warnings.append(text)

    def leave_out(self, names: Iterable[object], why: str) -> None:
        """Warn that these files, arrays or columns are left out, if there are any."""
        left_out = list(names)
        if left_out:
            self.warn(f"Left out, {why}: {some_of(left_out)}.")


class LabelError(InputError):
    """Only the labels are at fault, so a model that trains on none can do without them."""


def some_of(names: Sequence[object], most: int = _MAX_NAMES_IN_MESSAGE) -> str:
    """List up to `most` names for a message, and count the rest: `a, b and 3 more`."""
    listed = ", ".join(str(name) for name in names[:most])
    if len(names) > most:
        listed += f" and {len(names) - most:,} more"
    return listed


def chunks(count: int, sample_shape: Sequence[int], most_rows: int = _VALUES_A_CHUNK) -> list[slice]:
    """Divide `count` rows into ranges that are each small enough to hold in memory, and at most `most_rows` long."""
    values_a_row = max(int(np.prod(sample_shape)), 1)
    rows_that_fit = max(_VALUES_A_CHUNK // values_a_row, 1)
    step = min(rows_that_fit, most_rows)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def import_extra(library: str, origin: object) -> Any:
    """Import an optional dependency that reading `origin` needs, or say how to install it."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise InputError(f"Reading {origin} needs {library}. Install it with: pip install {library}") from error
