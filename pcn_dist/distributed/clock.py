"""Times phases of work without making the host wait for the device."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import torch


class Clock:
    """A phase inside another is not counted in the outer one."""

    def __init__(self, on_cuda: bool = False, is_on: bool = True) -> None:
        self._on_cuda, self._is_on = on_cuda, is_on
        self._open: list[str | None] = [None]
        self._marks: list[tuple[Any, str | None]] = []  # a moment, and the phase that it begins

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._open.append(name)
        self._mark()
        try:
            yield
        finally:
            self._open.pop()
            self._mark()

    def lap(self) -> Callable[[], dict[str, float]]:
        """Ends a lap. Call the result for the seconds in each phase: on a GPU that waits for them to end."""
        marks, self._marks = self._marks, []

        def read() -> dict[str, float]:
            if self._on_cuda and marks:
                marks[-1][0].synchronize()
            seconds: dict[str, float] = defaultdict(float)
            for (start, name), (end, _) in pairwise(marks):
                if name is not None:
                    seconds[name] += start.elapsed_time(end) / 1000 if self._on_cuda else end - start
            return seconds

        return read

    def _mark(self) -> None:
        if not self._is_on:
            return
        moment: Any = time.perf_counter()
        if self._on_cuda:
            moment = torch.cuda.Event(enable_timing=True)
            moment.record()
        self._marks.append((moment, self._open[-1]))
