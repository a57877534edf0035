"""Decoding on all of a node's cores, into a scratch file that is then read as an array."""

import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from pcn_dist.data.source_data import chunks
from pcn_dist.distributed.hardware import cpus
from pcn_dist.errors import RunError
from pcn_dist.progress import with_progress

T = TypeVar("T")

_ROWS_A_TASK = 256
_work: Callable[[slice], Any]  # in a worker, which inherits it: a data set need not be picklable


def in_parallel(work: Callable[[slice], T], parts: Sequence[slice], title: str) -> Iterator[T]:
    """`work` on each range of rows, in order."""
    sizes, workers = [part.stop - part.start for part in parts], min(cpus(), len(parts) // 2)
    if workers < 2 or not can_fork():
        yield from with_progress(map(work, parts), sizes, title)
        return
    pool: Executor = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _adopt, (work,))
    try:
        yield from with_progress(pool.map(_call, parts), sizes, title)
    except BrokenProcessPool as error:
        raise RunError(f"{title}: a worker was killed, perhaps for lack of memory.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def decode(
    read: Callable[[slice], tuple[np.ndarray, T]], shape: tuple[int, ...], dtype: np.dtype, scratch: Path, title: str
) -> tuple[np.ndarray, list[T]]:
    """`read` returns some rows, and anything else of them. Workers write their rows in place."""
    row_bytes = int(np.prod(shape[1:])) * dtype.itemsize
    with tempfile.NamedTemporaryFile(dir=scratch, delete=False) as file:
        path = Path(file.name)

    def write(rows: slice) -> T:
        values, extra = read(rows)
        with path.open("r+b") as own:  # workers would share the position in a file that they inherit
            own.seek(rows.start * row_bytes)
            own.write(np.ascontiguousarray(values, dtype).tobytes())
        return extra

    extras = list(in_parallel(write, tasks(shape), title))
    return (np.memmap(path, dtype, "r", shape=shape) if row_bytes * shape[0] else np.empty(shape, dtype)), extras


def tasks(shape: Sequence[int]) -> list[slice]:
    return chunks(shape[0], shape[1:], _ROWS_A_TASK)


def can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def leave_signals_to_the_parent(_: object = None) -> None:
    """Slurm and terminals signal every process. A worker that died of it would turn a clean stop into a failure."""
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(0)


def _adopt(work: Callable[[slice], Any]) -> None:
    global _work
    _work = work
    torch.set_num_threads(1)
    leave_signals_to_the_parent()


def _call(rows: slice) -> Any:
    return _work(rows)
