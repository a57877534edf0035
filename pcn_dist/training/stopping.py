"""Listens for requests to stop: signals, stop files in the run's folder, and the death of the launcher.

The training loop normally acts on a request after the batch. But a launcher that has sent a signal will not wait for a
slow batch. So a thread watches, and if the loop takes too long, it ends the run from the last *snapshot*: a checkpoint
that rank 0 holds in memory.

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

# The names of the stop files.
STOP = "STOP"  # stop after this batch, however long it takes
STOP_NOW = "STOP.now"  # acts as a signal does; it also carries one rank's signal to the others

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_POLL_SECONDS = 0.25
_GRACE_SECONDS = 1.5  # that the loop gets to stop by itself

log = logging.getLogger(__name__)


class Stopper:
    """Tells the training loop whether to stop. This base class never does, and its subclasses listen.

    Attributes:
        writing: Held by the thread that writes to the run's folder. Whoever ends the run never gives it back.
    """

    def __init__(self) -> None:
        self.writing = threading.RLock()
        self._folder: Path | None = None
        self._is_requested = False

    @property
    def is_requested(self) -> bool:
        """Whether a stop has been asked for."""
        return self._is_requested

    def guard(self, folder: Path, end_run: Callable[[], None]) -> None:
        """From now on, watch this folder for stop files. `end_run` ends the run from its last snapshot."""
        self._folder = folder

    def _has_file(self, name: str) -> bool:
        return self._folder is not None and os.access(self._folder / name, os.F_OK)


class GuestStopper(Stopper):
    """The stopper for training inside someone else's process, such as a notebook. Use it as a context manager.

    A signal stops the run after the batch, and is then passed on to the process's own handler.
    """

    def __init__(self) -> None:
        super().__init__()
        self._earlier_handlers: dict[int, Any] = {}
        self._caught_signal: int | None = None
        self._next_poll_at = 0.0

    def __enter__(self) -> "GuestStopper":
        return self

    def __exit__(self, error_type: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, handler)
        if self._caught_signal is not None and error_type is None:
            signal.raise_signal(self._caught_signal)

    @property
    def is_requested(self) -> bool:
        if time.monotonic() >= self._next_poll_at:
            self._next_poll_at = time.monotonic() + _POLL_SECONDS
            self._is_requested |= self._has_file(STOP) or self._has_file(STOP_NOW)
        return self._is_requested

    def guard(self, folder: Path, end_run: Callable[[], None]) -> None:
        super().guard(folder, end_run)
        if threading.current_thread() is not threading.main_thread():
            return  # only the main thread may set a handler
        # An ignored signal stays ignored, and a handler that was not set from Python could not be restored.
        handled = [number for number in _SIGNALS if signal.getsignal(number) not in (None, signal.SIG_IGN)]
        self._earlier_handlers = {number: signal.signal(number, self._catch) for number in handled}

    def _catch(self, number: int, frame: object) -> None:
        self._is_requested = True
        self._caught_signal = number
        if number == signal.SIGINT:  # a second Ctrl-C does not wait
            signal.signal(number, self._earlier_handlers[number])


class ProcessStopper(Stopper):
    """The stopper for a process of our own, which it ends if the loop is too slow. Use it as a context manager."""

    def __init__(self) -> None:
        super().__init__()
        self._end_run: Callable[[], None] = lambda: log.info("Stopped before any training.")
        self._is_closed = False
        has_launcher = "ACCELERATE_MIXED_PRECISION" in os.environ or "LOCAL_RANK" in os.environ
        self._launcher_pid = os.getppid() if has_launcher else None

    def __enter__(self) -> "ProcessStopper":
        # A Python handler waits for the running matrix product, but the wake-up socket is written to at once.
        # So the handlers do nothing, and the thread reads the signal's number from the socket.
        self._signal_reader, self._signal_writer = socket.socketpair()
        self._signal_writer.setblocking(False)
        self._signal_reader.settimeout(_POLL_SECONDS)
        self._earlier_wakeup_fd = signal.set_wakeup_fd(self._signal_writer.fileno(), warn_on_full_buffer=False)
        self._earlier_handlers = {number: signal.signal(number, lambda *_: None) for number in _SIGNALS}
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, error_type: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        with self.writing:
            self._is_closed = True
        signal.set_wakeup_fd(self._earlier_wakeup_fd)
        for number, handler in self._earlier_handlers.items():
            # Slurm repeats its signal, which must not turn a clean stop into a failure.
            signal.signal(number, signal.SIG_IGN if self.is_requested else handler)

    def guard(self, folder: Path, end_run: Callable[[], None]) -> None:
        super().guard(folder, end_run)
        self._end_run = end_run

    def _watch(self) -> None:
        """Wait for an urgent request, tell the other ranks, and end the process if the loop has not stopped in time."""
        with self._signal_reader, self._signal_writer:
            while not self._is_closed and not self._poll_for_urgent_request():
                self._is_requested |= self._has_file(STOP)
            if self._is_closed:
                return
            self._is_requested = True
            self._tell_other_ranks()
            time.sleep(_GRACE_SECONDS)
            with self.writing:
                if not self._is_closed:
                    self._end_run_and_exit()

    def _poll_for_urgent_request(self) -> bool:
        """Wait up to `_POLL_SECONDS`. Return whether a signal came, `STOP_NOW` exists, or the launcher has died."""
        with contextlib.suppress(TimeoutError):
            number = self._signal_reader.recv(1)[0]
            if number in _SIGNALS:
                return True
        has_launcher_died = self._launcher_pid is not None and self._launcher_pid != os.getppid()
        return self._has_file(STOP_NOW) or has_launcher_died

    def _tell_other_ranks(self) -> None:
        """Create the file `STOP_NOW`, since the signal may have reached only this rank."""
        with self.writing, contextlib.suppress(OSError):
            if self._folder is not None and not self._is_closed:
                (self._folder / STOP_NOW).touch()

    def _end_run_and_exit(self) -> None:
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
    """Remove any stop files, so that they do not stop the next job too."""
    for name in (STOP, STOP_NOW):
        with contextlib.suppress(OSError):
            (folder / name).unlink()
