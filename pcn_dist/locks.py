"""A lock for shared file systems, where `flock` may be missing or may hold only within one node.

The lock is a JSON file that names its holder, who rewrites it every few seconds: its heartbeat. A holder on this
machine is dead when its process is gone. One elsewhere is dead when the file has stopped changing. The lock of a dead
holder is taken over.
"""

import contextlib
import json
import math
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

HEARTBEAT_SECONDS = 2.0
SILENT_SECONDS = 12.0  # a holder on another machine is dead after this long with no heartbeat
_POLL_SECONDS = 0.1
_START_TIME_TOLERANCE_SECONDS = 2  # between two readings of when one process started


class Busy(Exception):
    """A live process holds the lock."""


class Lock:
    """A lock that is held for as long as the file at `path` names this holder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._holder: dict[str, Any] | None = None  # what this object wrote into the file
        self._released = threading.Event()
        self._heartbeat: threading.Thread | None = None

    def acquire(self, patience: float = math.inf) -> None:
        """Take the lock, and start its heartbeat.

        Args:
            patience: Seconds to wait for a holder that is known to be alive. Telling that a holder is dead takes as
                long as it takes.

        Raises:
            Busy: If a live holder outlasts `patience`.
        """
        holder = this_process() | {"token": secrets.token_hex(8), "path": str(self.path.resolve())}
        self._wait_and_create(holder, patience)
        self._holder = holder
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, args=(holder, self._released), daemon=True)
        self._heartbeat.start()

    @property
    def is_held(self) -> bool:
        """Whether this object holds the lock. It turns False if another process takes this one for dead."""
        if self._holder is None:
            return False
        return _parse(_read(self.path)).get("token") == self._holder["token"]

    def release(self) -> None:
        """Stop the heartbeat, and remove the file unless it is now another holder's."""
        self._released.set()
        if self._heartbeat is not None:
            self._heartbeat.join()
        if self.is_held:
            with contextlib.suppress(OSError):
                self.path.unlink()
        self._holder = None

    def _wait_and_create(self, holder: dict[str, Any], patience: float) -> None:
        """Watch the present holder until the file can be created, removing the file of one that is dead."""
        started = time.monotonic()
        last_change = started
        last_text = None
        saw_heartbeat = False
        while not self._create(holder):
            text = _read(self.path)
            now = time.monotonic()
            if text != last_text:
                saw_heartbeat = last_text is not None
                last_text = text
                last_change = now

            rival = _parse(text)
            is_alive = None  # unknown
            # A lock file that came along with a copied folder says nothing about this folder.
            if rival.get("path") == holder["path"]:
                is_alive = is_running(rival)
            is_silent = now - last_change > SILENT_SECONDS
            is_dead = is_alive is False or (is_alive is None and is_silent)

            if text is not None and is_dead:
                if _read(self.path) == text:  # another waiter may have taken over since
                    self.path.unlink(missing_ok=True)
                continue
            if (is_alive or saw_heartbeat) and now - started > patience:
                raise Busy(f"process {rival.get('pid')} on {rival.get('host')}")
            time.sleep(_POLL_SECONDS)

    def _create(self, holder: dict[str, Any]) -> bool:
        """Create the file unless it exists, and return whether that succeeded."""
        try:
            with self.path.open("x") as file:
                file.write(_format(holder, beats=0))
        except FileExistsError:
            return False
        return True

    def _beat(self, holder: dict[str, Any], released: threading.Event) -> None:
        """Rewrite the file at every heartbeat, until the lock is released or lost."""
        beats = 0
        while not released.wait(HEARTBEAT_SECONDS):
            beats += 1
            with contextlib.suppress(OSError), self.path.open("r+") as file:
                if _parse(file.read()).get("token") != holder["token"]:
                    return
                file.seek(0)
                file.write(_format(holder, beats))


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock at `path` inside the block, waiting for it for as long as it takes."""
    lock = Lock(path)
    lock.acquire()
    try:
        yield
    finally:
        lock.release()


def this_process() -> dict[str, Any]:
    """Return a record that identifies this process, for `is_running` to check later.

    Containers can share a host's name, so the machine is told by its boot and its namespace of process ids. Process
    ids are reused, so the record also has the time at which the process started.
    """
    machine = ""
    with contextlib.suppress(OSError):
        boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        pid_namespace = Path("/proc/self/ns/pid").readlink()
        machine = f"{boot_id} {pid_namespace}"
    return {
        "host": socket.gethostname(),
        "machine": machine,
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }


def is_running(process: dict[str, Any]) -> bool | None:
    """Whether the process that `this_process` recorded still runs. None if that is unknown, as on another machine."""
    here = this_process()
    if any(process.get(key) != here[key] for key in ("host", "machine")):
        return None
    try:
        candidate = psutil.Process(process["pid"])
        is_same_process = abs(candidate.create_time() - process["born"]) < _START_TIME_TOLERANCE_SECONDS
        return is_same_process and candidate.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None


def _format(holder: dict[str, Any], beats: int) -> str:
    """Return the text of a lock file. Its length never changes, so that it can be rewritten in place."""
    return json.dumps(holder | {"beats": f"{beats:012d}"})


def _read(path: Path) -> str | None:
    try:
        return path.read_text(errors="replace")
    except FileNotFoundError:
        return None


def _parse(text: str | None) -> dict[str, Any]:
    """Return the holder that a lock file names, or an empty dict if the file is missing or cut short."""
    try:
        holder = json.loads(text or "")
    except ValueError:
        return {}
    return holder if isinstance(holder, dict) else {}
