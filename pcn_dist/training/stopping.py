"""Requests to stop: signals, the stop files, and the death of the launcher.

The training loop normally acts on one after the batch. A launcher that has sent a signal will not wait for a
slow batch, so a thread watches, and ends the run from its last snapshot if the loop takes too long.
This module imports no torch, so that it can be listening within moments of the start.
"""

import contextlib
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import Any

from pcn_dist.errors import RunError

STOP = "STOP"  # stop after this batch, however long it takes
STOP_NOW = "STOP.now"  # as a signal; it also carries one rank's signal to the others

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_POLL_SECONDS = 0.25
_GRACE_SECONDS = 1.5

log = logging.getLogger(__name__)


class Stopper:
    """Is asked after each batch whether to stop."""

    def __init__(self) -> None:
        # Held by the thread that writes to the run's folder. Whoever ends the run never gives it back.
        self.writing = threading.RLock()
        self._folder: Path | None = None
        self._is_requested = False

    @property
    def is_requested(self) -> bool:
        return self._is_requested

    def guard(self, folder: Path, end_run: Callable[[], None]) -> None:
        """From now on, watch this folder. `end_run` ends the run from its last snapshot."""
        self._folder = folder

    def _has_file(self, name: str) -> bool:
        return self._folder is not None and os.access(self._folder / name, os.F_OK)


class GuestStopper(Stopper):
    """Inside someone else's process. A signal stops the run after the batch, and is then passed on to the host."""

    def __init__(self) -> None:
        super().__init__()
        self._earlier_handlers: dict[int, Any] = {}
        self._caught: int | None = None
        self._next_look = 0.0

    def __enter__(self) -> "GuestStopper":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, stats: TracebackType | None) -> None:
        self._restore()
        if self._caught is not None and kind is None:
            signal.raise_signal(self._caught)

    @property
    def is_requested(self) -> bool:
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _POLL_SECONDS
            self._is_requested |= self._has_file(STOP) or self._has_file(STOP_NOW)
        return self._is_requested

    def guard(self, folder: Path, end_run: Callable[[], None]) -> None:
        super().guard(folder, end_run)
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            handled = [number for number in _SIGNALS if signal.getsignal(number) not in (None, signal.SIG_IGN)]
            self._earlier_handlers = {number: signal.signal(number, self._catch) for number in handled}

    def _catch(self, number: int, frame: object) -> None:
        self._is_requested, self._caught = True, number
        if number == signal.SIGINT:  # a second Ctrl-C does not wait
            signal.signal(number, self._earlier_handlers[number])

    def _restore(self) -> None:
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, handler)


class ProcessStopper(Stopper):
    """For a process of our own, which it ends if the loop is too slow to stop."""

    def __init__(self) -> None:
        super().__init__()
        self._end_run: Callable[[], None] = lambda: log.info("Stopped before any training.")
        self._is_closed = False
        self._launcher = (
            os.getppid() if "ACCELERATE_MIXED_PRECISION" in os.environ or "LOCAL_RANK" in os.environ else None
        )

    def __enter__(self) -> "ProcessStopper":
        # A Python handler waits for the running matrix product. This socket is written to at once.
        self._wake_up, self._ring = socket.socketpair()
        self._ring.setblocking(False)
        self._wake_up.settimeout(_POLL_SECONDS)
        self._earlier_socket = signal.set_wakeup_fd(self._ring.fileno(), warn_on_full_buffer=False)
        self._earlier_handlers = {number: signal.signal(number, lambda *_: None) for number in _SIGNALS}
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, stats: TracebackType | None) -> None:
        with self.writing:
            self._is_closed = True
        signal.set_wakeup_fd(self._earlier_socket)
        for number, handler in self._earlier_handlers.items():
            # Slurm repeats its signal, which must not turn a clean stop into a failure.
            signal.signal(number, signal.SIG_IGN if self.is_requested else handler)

    def guard(self, folder: Path, end_run: Callable[[], None]) -> None:
        self._folder, self._end_run = folder, end_run

    def _watch(self) -> None:
        with self._wake_up, self._ring:
            while not self._is_closed and not self._is_urgent():
                self._is_requested |= self._has_file(STOP)
            if self._is_closed:
                return
            self._is_requested = True
            with self.writing, contextlib.suppress(OSError):
                if self._folder is not None and not self._is_closed:
                    (self._folder / STOP_NOW).touch()
            time.sleep(_GRACE_SECONDS)
            with self.writing:
                if not self._is_closed:
                    self._end_and_exit()

    def _is_urgent(self) -> bool:
        with contextlib.suppress(TimeoutError):
            if self._wake_up.recv(1)[0] in _SIGNALS:
                return True
        return self._has_file(STOP_NOW) or self._launcher not in (None, os.getppid())

    def _end_and_exit(self) -> None:
        status = 1
        try:
            self._end_run()
            status = 0
        except RunError as error:
            log.error(error)
        except Exception:
            log.exception("Could not stop cleanly.")
        finally:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            os._exit(status)  # the main thread is still inside its batch


def clear_stop_files(folder: Path) -> None:
    for name in (STOP, STOP_NOW):
        with contextlib.suppress(OSError):
            (folder / name).unlink()
