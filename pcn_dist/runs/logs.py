"""What a run appends to at every batch: `metrics.jsonl`, and the energy after each step."""

import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.files import writing

_ROW = re.compile(rb'\{"batch": (\d+)')

log = logging.getLogger(__name__)


class AppendLog:
    """A checkpoint notes `size`, and a resume cuts the file back to it, so no entry repeats."""

    def __init__(self, path: Path, size: int) -> None:
        self.path = path
        with writing(path):
            self._file = path.open("ab", buffering=0)
        self.size = self._file.tell()
        if self.size < size:
            log.warning(f"{path} is shorter than at the last checkpoint, so some of its history is missing.")
        self.cut(size)

    def append(self, entry: bytes) -> None:
        with writing(self.path):
            while entry:  # a nearly full disk takes part of it, and then fails
                written = self._file.write(entry)
                self.size, entry = self.size + written, entry[written:]

    def cut(self, size: int) -> None:
        with writing(self.path):
            self.size = self._file.truncate(min(size, self.size))

    def sync(self) -> None:
        with writing(self.path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def read_metrics(path: Path, after: int = 0) -> Iterator[dict[str, Any]]:
    """The rows of the batches later than `after`."""
    with path.open("rb") as file:
        for line in file:
            number = _ROW.match(line)
            if number and int(number[1]) > after and line.endswith(b"}\n"):  # a kill can cut the last line short
                yield json.loads(line)


@dataclass(frozen=True)
class TraceLayout:
    """The file is this as one line of JSON, then for each batch [rows, predictions] in float32.

    The rows are the energy before inference, after each of its steps, and after each learning step.
    Rows that were not tracked are NaN.
    """

    predictions: list[str]
    inference_rows: int
    learning_rows: int
    batches_per_epoch: int
    first_batch: int = 0  # how many came before this file

    @property
    def shape(self) -> tuple[int, int]:
        return self.inference_rows + self.learning_rows, len(self.predictions)

    def header(self) -> bytes:
        return (
            json.dumps({key: value for key, value in vars(self).items() if value or key != "first_batch"}).encode()
            + b"\n"
        )

    def entry(self, inference: np.ndarray, learning: np.ndarray) -> bytes:
        rows = np.full(self.shape, np.nan, "<f4")
        rows[: len(inference) - 1], rows[self.inference_rows - 1] = inference[:-1], inference[-1]
        rows[self.inference_rows :][: len(learning)] = learning
        return rows.tobytes()


def open_traces(
    path: Path, sizes: Mapping[str, int], layout: TraceLayout, batches: int
) -> tuple[AppendLog, TraceLayout]:
    """The log to go on in. Once the number of steps has changed, that is a new file beside the old."""
    files = _trace_files(path)
    with writing(path):
        while files and files[-1].name not in sizes:  # begun after the checkpoint
            files.pop().unlink()
    found = _read_layout(files[-1]) if files else None
    if found is not None and found[0].shape == layout.shape:
        return AppendLog(files[-1], sizes[files[-1].name]), found[0]
    if found is not None:
        AppendLog(files[-1], sizes[files[-1].name]).close()
    if batches:
        path, layout = path.with_stem(f"{path.stem}-from-{batches:09d}"), replace(layout, first_batch=batches)
    traces = AppendLog(path, 0)
    traces.append(layout.header())
    return traces, layout


def _trace_files(path: Path) -> list[Path]:
    """Oldest first."""
    return [*[path] * path.exists(), *sorted(path.parent.glob(f"{path.stem}-from-*{path.suffix}"))]


def _read_layout(path: Path) -> tuple[TraceLayout, int] | None:
    try:
        with path.open("rb") as file:
            header = file.readline()
        return TraceLayout(**json.loads(header)), len(header)
    except (OSError, ValueError):
        return None


def read_traces(path: Path) -> tuple[TraceLayout, np.ndarray] | None:
    """The layout and [batches, rows, predictions] of the latest file, if it has any batch."""
    path = (_trace_files(path) or [path])[-1]
    if (found := _read_layout(path)) is None:
        return None
    layout, header = found
    batches = (path.stat().st_size - header) // (4 * layout.shape[0] * layout.shape[1])
    return (layout, np.memmap(path, "<f4", "r", header, (batches, *layout.shape))) if batches else None
