"""Times the phases of a batch, such as inference and communication, without making the host wait for the device."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import torch

_MILLISECONDS_A_SECOND = 1000


class _Mark(NamedTuple):
    """A moment at which a phase begins or goes on."""

    moment: Any  # a CUDA event, or the host's time in seconds
    phase: str | None  # None outside all phases


class Clock:
    """A stopwatch for named phases. The time of a phase inside another is not counted in the outer one.

    Args:
        on_cuda: Whether to time the GPU's work, with CUDA events, in place of the host's.
        is_on: Whether to time anything.
    """

    def __init__(self, on_cuda: bool = False, is_on: bool = True) -> None:
        self._on_cuda = on_cuda
        self._is_on = is_on
        self._open_phases: list[str | None] = [None]  # the innermost is last
        self._marks: list[_Mark] = []

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the time inside the block toward the phase `name`."""
        self._open_phases.append(name)
        self._mark()
        try:
            yield
        finally:
            self._open_phases.pop()
            self._mark()

    def lap(self) -> Callable[[], dict[str, float]]:
        """End a lap, and return a function that gives its seconds by phase. Only that function waits for the GPU."""
        marks = self._marks
        self._marks = []
        return lambda: self._seconds_by_phase(marks)

    def _mark(self) -> None:
        if not self._is_on:
            return
        moment: Any
        if self._on_cuda:
            moment = torch.cuda.Event(enable_timing=True)
            moment.record()
        else:
            moment = time.perf_counter()
        self._marks.append(_Mark(moment, self._open_phases[-1]))

    def _seconds_by_phase(self, marks: list[_Mark]) -> dict[str, float]:
        if self._on_cuda and marks:
            marks[-1].moment.synchronize()
        seconds: dict[str, float] = defaultdict(float)
        for start, end in pairwise(marks):
            if start.phase is None:
                continue
            if self._on_cuda:
                seconds[start.phase] += start.moment.elapsed_time(end.moment) / _MILLISECONDS_A_SECOND
            else:
                seconds[start.phase] += end.moment - start.moment
        return seconds
