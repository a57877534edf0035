"""A lock for shared file systems, where `flock` may be missing or may hold only within one node.

The lock is a file that names its holder, who rewrites it every few seconds. A holder on this machine is dead when its
process is gone. One elsewhere is dead when the file has stopped changing.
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
SILENT_SECONDS = 12.0
_POLL_SECONDS = 0.1


class Busy(Exception):
    """A live process holds the lock."""


class Lock:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._holder: dict[str, Any] | None = None
        self._released = threading.Event()
        self._beating: threading.Thread | None = None

    def acquire(self, patience: float = math.inf) -> None:
        """Waits `patience` seconds for a live holder, and as long as it takes to tell that one is dead."""
        holder = this_process() | {"token": secrets.token_hex(8), "path": str(self.path.resolve())}
        started = changed = time.monotonic()
        seen, has_beaten = None, False
        while not self._create(holder):
            text, now = _read(self.path), time.monotonic()
            if text != seen:
                seen, changed, has_beaten = text, now, seen is not None
            other = _parse(text)
            # A lock that came along with a copied folder says nothing about this one.
            is_alive = is_running(other) if other.get("path") == holder["path"] else None
            if text is not None and (is_alive is False or (is_alive is None and now - changed > SILENT_SECONDS)):
                if _read(self.path) == text:
                    self.path.unlink(missing_ok=True)
                continue
            if (is_alive or has_beaten) and now - started > patience:
                raise Busy(f"process {other.get('pid')} on {other.get('host')}")
            time.sleep(_POLL_SECONDS)
        self._holder, self._released = holder, threading.Event()
        self._beating = threading.Thread(target=self._beat, args=(holder, self._released), daemon=True)
        self._beating.start()

    @property
    def is_held(self) -> bool:
        """False once another process has taken this one for dead."""
        return self._holder is not None and _parse(_read(self.path)).get("token") == self._holder["token"]

    def release(self) -> None:
        self._released.set()
        if self._beating is not None:
            self._beating.join()
        if self.is_held:
            with contextlib.suppress(OSError):
                self.path.unlink()
        self._holder = None

    def _create(self, holder: dict[str, Any]) -> bool:
        try:
            with self.path.open("x") as file:
                file.write(_text(holder, 0))
        except FileExistsError:
            return False
        return True

    def _beat(self, holder: dict[str, Any], released: threading.Event) -> None:
        beats = 0
        while not released.wait(HEARTBEAT_SECONDS):
            beats += 1
            with contextlib.suppress(OSError), self.path.open("r+") as file:
                if _parse(file.read()).get("token") != holder["token"]:
                    return
                file.seek(0)
                file.write(_text(holder, beats))


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    lock = Lock(path)
    lock.acquire()
    try:
        yield
    finally:
        lock.release()


def this_process() -> dict[str, Any]:
    """Containers can share a host's name, so the machine is told by its boot and its namespace of process ids."""
    namespace = ""
    with contextlib.suppress(OSError):
        namespace = (
            f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
        )
    return {
        "host": socket.gethostname(),
        "machine": namespace,
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }


def is_running(process: dict[str, Any]) -> bool | None:
    """None for a process on another machine."""
    here = this_process()
    if any(process.get(key) != here[key] for key in ("host", "machine")):
        return None
    try:
        found = psutil.Process(process["pid"])
        return abs(found.create_time() - process["born"]) < 2 and found.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None


def _text(holder: dict[str, Any], beats: int) -> str:
    return json.dumps(holder | {"beats": f"{beats:012d}"})  # of one length, so that it is rewritten in place


def _read(path: Path) -> str | None:
    try:
        return path.read_text(errors="replace")
    except FileNotFoundError:
        return None


def _parse(text: str | None) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(found := json.loads(text or ""), dict):
            return found
    return {}
