"""Decodes samples on all of a node's cores, into a scratch file that is then read as an array.

The workers are forked, so they inherit the function that they run, and a data set need not be picklable. Where a
process cannot fork, it does the work itself.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from pcn_dist.data.source_data import chunks
from pcn_dist.distributed.hardware import cpus
from pcn_dist.errors import RunError
from pcn_dist.progress import with_progress

T = TypeVar("T")
Task = TypeVar("Task")

_ROWS_A_TASK = 256
_MIN_TASKS_A_WORKER = 2
_TASKS_AHEAD_A_WORKER = 4
_PARENT_POLL_SECONDS = 0.5

_inherited_work: Callable[[Any], Any]  # set in a worker only


def decode(
    read: Callable[[slice], tuple[np.ndarray, T]], shape: tuple[int, ...], dtype: np.dtype, scratch: Path, title: str
) -> tuple[np.ndarray, list[T]]:
    """Fill a memory-mapped array in parallel. Each worker writes its rows straight into the file.

    Args:
        read: Takes a range of rows. Returns their values, and anything else about them, such as their labels.
        shape: The shape of the whole array.
        dtype: Its type.
        scratch: The folder for its file.
        title: Names the work in progress reports and errors.

    Returns:
        The array, and the second result of each call of `read`, in the order of the rows.
    """
    row_bytes = int(np.prod(shape[1:])) * dtype.itemsize
    with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as empty_file:
        path = Path(empty_file.name)

    def read_and_write(rows: slice) -> T:
        values, extra = read(rows)
        with path.open("r+b") as file:  # opened anew: workers would share the position in a file that they inherit
            file.seek(rows.start * row_bytes)
            file.write(np.ascontiguousarray(values, dtype).tobytes())
        return extra

    extras = list(in_parallel(read_and_write, tasks(shape), title))
    if row_bytes * shape[0] == 0:  # an empty file cannot be mapped
        return np.empty(shape, dtype), extras
    return np.memmap(path, dtype, mode="r", shape=shape), extras


def tasks(shape: Sequence[int]) -> list[slice]:
    """Divide the rows of an array of this shape into the ranges that a worker takes at a time."""
    return chunks(shape[0], shape[1:], most_rows=_ROWS_A_TASK)


def in_parallel(work: Callable[[slice], T], parts: Sequence[slice], title: str) -> Iterator[T]:
    """Yield the result of `work` on each range of rows, in order, and report progress under `title`."""
    sizes = [part.stop - part.start for part in parts]
    return with_progress(map_in_order(work, parts, title), sizes, title)


def map_in_order(work: Callable[[Task], T], all_tasks: Iterable[Task], title: str) -> Iterator[T]:
    """Yield the result of `work` on each task, in order. Only a few tasks are taken ahead, so memory stays flat."""
    remaining = iter(all_tasks)
    first_tasks = list(islice(remaining, cpus() * _MIN_TASKS_A_WORKER))
    workers = len(first_tasks) // _MIN_TASKS_A_WORKER
    if workers < 2 or not can_fork():
        yield from map(work, chain(first_tasks, remaining))
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), initializer=_init_worker, initargs=(work,))
    try:
        pending: deque[Future[T]] = deque()
        for task in chain(first_tasks, remaining):
            pending.append(pool.submit(_run_inherited_work, task))
            if len(pending) >= workers * _TASKS_AHEAD_A_WORKER:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool as error:
        raise RunError(f"{title}: a worker was killed, perhaps for lack of memory.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def can_fork() -> bool:
    """Whether this process may fork workers. A daemon may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def leave_signals_to_the_parent(_worker_id: object = None) -> None:
    """Make this worker ignore SIGTERM and SIGINT, and exit once its parent is gone.

    Slurm and terminals signal every process. A worker that died of it would turn a clean stop into a failure.
    """
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()


def _exit_with_parent(parent_pid: int) -> None:
    while os.getppid() == parent_pid:
        time.sleep(_PARENT_POLL_SECONDS)
    os._exit(0)


def _init_worker(work: Callable[[Any], Any]) -> None:
    """Keep `work` in a global. It arrives here by the fork, whereas sending it with each task would pickle it."""
    global _inherited_work
    _inherited_work = work
    torch.set_num_threads(1)
    os.environ["TOKENIZERS_PARALLELISM"] = "false"  # a tokenizer's own threads do not survive the fork
    leave_signals_to_the_parent()


def _run_inherited_work(task: Any) -> Any:
    return _inherited_work(task)
