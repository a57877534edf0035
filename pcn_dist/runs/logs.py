"""What a run appends to at every batch: `metrics.jsonl`, and the energy after each step."""

import json
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.files import writing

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


def read_metrics(path: Path) -> Iterator[dict[str, Any]]:
    with path.open("rb") as file:
        for line in file:
            if line.startswith(b"{") and line.endswith(b"}\n"):  # a kill can cut the last line short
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

    @property
    def shape(self) -> tuple[int, int]:
        return self.inference_rows + self.learning_rows, len(self.predictions)

    def header(self) -> bytes:
        return json.dumps(self.__dict__).encode() + b"\n"

    def entry(self, inference: np.ndarray, learning: np.ndarray) -> bytes:
        rows = np.full(self.shape, np.nan, "<f4")
        rows[: len(inference) - 1], rows[self.inference_rows - 1] = inference[:-1], inference[-1]
        rows[self.inference_rows :][: len(learning)] = learning
        return rows.tobytes()


def read_traces(path: Path) -> tuple[TraceLayout, np.ndarray] | None:
    """The layout and [batches, rows, predictions], if the file has any batch."""
    try:
        with path.open("rb") as file:
            header = file.readline()
        layout = TraceLayout(**json.loads(header))
    except (OSError, ValueError):
        return None
    batches = (path.stat().st_size - len(header)) // (4 * layout.shape[0] * layout.shape[1])
    return (layout, np.memmap(path, "<f4", "r", len(header), (batches, *layout.shape))) if batches else None
