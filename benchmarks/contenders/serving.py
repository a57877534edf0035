"""A contender's side of the benchmark: it waits, and times its work when told to."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from multiprocessing.connection import Client

import numpy as np

from benchmarks.workloads import WORKLOADS, Workload

# Trains on so many batches, from the workload's weights. Returns the seconds taken, and the weights: for a
# recipe, their change.
Run = Callable[[int], tuple[float, Sequence[np.ndarray]]]


def serve(prepare: Callable[[Workload, list[str]], Run]) -> None:
    """The arguments are the benchmark's socket, a workload's name, and options for `prepare`."""
    address, name, *options = sys.argv[1:]
    workload = WORKLOADS[name]
    # The paper's batch is warmed up by a short one of the same shapes, and checked as it is timed.
    is_slow, started = workload.learning_steps > 100, time.perf_counter()
    run = prepare(workload, options)
    if is_slow and "train.compile=true" not in options:
        prepare(replace(workload, inference_steps=2, learning_steps=2), options)(1)
    after_one = None if is_slow and "train.compile=true" not in options else run(1)[1]
    warm_up, first = time.perf_counter() - started, workload.arrays()[3]
    with Client(address) as benchmark:
        while benchmark.recv():
            seconds, weights = run(workload.batches_per_timing)
            update = [after - (first[n] if first else 0) for n, after in enumerate(after_one or weights)]
            benchmark.send(
                (seconds / workload.batches_per_timing, b"".join(part.tobytes() for part in update), warm_up)
            )


def timed(batches: int, step: Callable[[], object], wait: Callable[[], object]) -> float:
    """`wait` returns once the device has caught up."""
    wait()
    started = time.perf_counter()
    for _ in range(batches):
        step()
    wait()
    return time.perf_counter() - started
