"""The logs that a run appends to at every batch.

`metrics.jsonl` has a line of JSON for each batch. `energies.bin` has each batch's trace: the energy of every prediction
after every step of inference and of learning.

A prediction is one layer's guess at another's activity, and its energy measures its error. On each batch, inference
first settles the activities to lower the total energy, and then learning updates the weights.
"""

import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcn_dist.files import writing

_ROW_START = re.compile(rb'\{"batch": (\d+)')
_TAIL_BYTES = 2**18  # more than the row of a network with a thousand layers
_TRACE_DTYPE = np.dtype("<f4")  # little-endian float32

log = logging.getLogger(__name__)


class AppendLog:
    """A file that grows at its end. A checkpoint notes its `size` and a resume cuts it back, so no entry repeats.

    Args:
        path: The file, which is created if it is missing.
        size: How many of its bytes to keep.
    """

    def __init__(self, path: Path, size: int) -> None:
        self.path = path
        with writing(path):
            self._file = path.open("ab", buffering=0)
        self.size = self._file.tell()
        if self.size < size:
            log.warning(f"{path} is shorter than at the last checkpoint, so some of its history is missing.")
        self.cut(size)

    def append(self, entry: bytes) -> None:
        """Write `entry` at the end of the file. Only `sync` makes sure that it is on disk."""
        with writing(self.path):
            while entry:  # a nearly full disk takes part of it, and then fails
                written = self._file.write(entry)
                self.size += written
                entry = entry[written:]

    def cut(self, size: int) -> None:
        """Drop all that follows the first `size` bytes."""
        with writing(self.path):
            self.size = self._file.truncate(min(size, self.size))

    def sync(self) -> None:
        """Wait until all that was appended is on disk."""
        with writing(self.path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def read_metrics(path: Path, after: int = 0) -> Iterator[dict[str, Any]]:
    """Yield the rows of a `metrics.jsonl` for the batches later than `after`."""
    with path.open("rb") as file:
        for line in file:
            match = _ROW_START.match(line)
            is_whole = line.endswith(b"}\n")  # a kill can cut the last line short
            if match and is_whole and int(match[1]) > after:
                yield json.loads(line)


def last_batch_logged(path: Path) -> int:
    """Return the latest batch in a `metrics.jsonl`, or 0 if there is none. It reads only the file's end."""
    try:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
            batches = _ROW_START.findall(file.read())
    except OSError:
        return 0
    return max(map(int, batches), default=0)


@dataclass(frozen=True)
class TraceLayout:
    """The layout of a file of traces.

    The file is this as one line of JSON, and then for each batch an array of [rows, predictions] in float32. The rows
    are the energy before inference, after each of its steps, and after each learning step. Untracked rows are NaN.

    Attributes:
        predictions: The name of each column.
        inference_rows: One more than the steps of inference.
        learning_rows: The steps of learning.
        batches_per_epoch: The batches in one pass over the training data.
        first_batch: How many batches came before this file.
    """

    predictions: list[str]
    inference_rows: int
    learning_rows: int
    batches_per_epoch: int
    first_batch: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one batch's trace."""
        return self.inference_rows + self.learning_rows, len(self.predictions)

    def header(self) -> bytes:
        """Return the file's first line."""
        fields = asdict(self)
        if not self.first_batch:
            del fields["first_batch"]
        return json.dumps(fields).encode() + b"\n"

    def entry(self, inference: np.ndarray, learning: np.ndarray) -> bytes:
        """Return the bytes of one batch's trace, from the rows that were tracked in each of its two phases."""
        rows = np.full(self.shape, np.nan, _TRACE_DTYPE)
        rows[: len(inference) - 1] = inference[:-1]
        rows[self.inference_rows - 1] = inference[-1]  # the settled energy has its row, however few came before it
        rows[self.inference_rows : self.inference_rows + len(learning)] = learning
        return rows.tobytes()


class _Header(NamedTuple):
    layout: TraceLayout
    size: int  # in bytes


def open_traces(
    path: Path, sizes: Mapping[str, int], layout: TraceLayout, batches: int
) -> tuple[AppendLog, TraceLayout]:
    """Open the file of traces in which a run goes on, and return it with its layout.

    If the number of steps has changed, the old file cannot hold the new traces, so a new one is begun beside it.

    Args:
        path: The run's first file of traces.
        sizes: The size of each log at the checkpoint, by file name.
        layout: The layout of the traces to come.
        batches: The number of batches before the checkpoint.
    """
    files = _trace_files(path)
    with writing(path):
        while files and files[-1].name not in sizes:  # begun after the checkpoint
            files.pop().unlink()

    header = _read_header(files[-1]) if files else None
    if header is not None:
        latest = AppendLog(files[-1], sizes[files[-1].name])  # cuts it back to the checkpoint
        if header.layout.shape == layout.shape:
            return latest, header.layout
        latest.close()

    if batches:
        path = path.with_stem(f"{path.stem}-from-{batches:09d}")
        layout = replace(layout, first_batch=batches)
    traces = AppendLog(path, size=0)
    traces.append(layout.header())
    return traces, layout


def read_traces(path: Path) -> tuple[TraceLayout, np.ndarray] | None:
    """Return the layout and the [batches, rows, predictions] of the latest file of traces, or None if it has none."""
    files = _trace_files(path)
    header = _read_header(files[-1]) if files else None
    if header is None:
        return None
    rows, predictions = header.layout.shape
    bytes_per_batch = rows * predictions * _TRACE_DTYPE.itemsize
    batches = (files[-1].stat().st_size - header.size) // bytes_per_batch
    if not batches:
        return None
    traces = np.memmap(files[-1], _TRACE_DTYPE, mode="r", offset=header.size, shape=(batches, rows, predictions))
    return header.layout, traces


def _trace_files(path: Path) -> list[Path]:
    """Return the files of traces that exist, oldest first. `path` is that of the run's first."""
    later_files = sorted(path.parent.glob(f"{path.stem}-from-*{path.suffix}"))
    if path.exists():
        return [path, *later_files]
    return later_files


def _read_header(path: Path) -> _Header | None:
    try:
        with path.open("rb") as file:
            line = file.readline()
        return _Header(TraceLayout(**json.loads(line)), len(line))
    except (OSError, ValueError):
        return None
