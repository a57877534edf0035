"""A contender's side of the benchmark: it waits, and times its work when told to."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from multiprocessing.connection import Client

import numpy as np

from benchmarks.workloads import WORKLOADS, Workload

# Trains on so many batches, from the workload's weights. Returns the seconds taken, and the weights.
Run = Callable[[int], tuple[float, Sequence[np.ndarray]]]


def serve(prepare: Callable[[Workload, list[str]], Run]) -> None:
    """The arguments are the benchmark's socket, a workload's name, and options for `prepare`."""
    address, name, *options = sys.argv[1:]
    workload = WORKLOADS[name]
    is_slow = workload.batches_per_timing == 1
    # A slow batch is warmed up by a short one of the same shapes, and checked as it is timed.
    short = replace(workload, inference_steps=20, learning_steps=20)
    if is_slow:
        prepare(short, options)(1)
    run = prepare(workload, options)
    after_one = None if is_slow else run(1)[1]
    with Client(address) as benchmark:
        while benchmark.recv():
            seconds, weights = run(workload.batches_per_timing)
            flat = b"".join(weight.tobytes() for weight in after_one or weights)
            benchmark.send((seconds / workload.batches_per_timing, flat))


def timed(batches: int, step: Callable[[], object], wait: Callable[[], object]) -> float:
    """`wait` returns once the device has caught up."""
    wait()
    started = time.perf_counter()
    for _ in range(batches):
        step()
    wait()
    return time.perf_counter() - started
