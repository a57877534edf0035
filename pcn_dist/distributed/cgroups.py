"""Reads the limits that a container or a scheduler sets on this process through Linux's control groups (cgroups).

Groups form a tree of folders, and the limit of every group above the process's own holds too. Version 1 has a tree for
each controller, such as `cpu` or `memory`. Version 2 has one tree for all, and other file names.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def memory_limit() -> float:
    """Return the tightest limit on memory in bytes, or infinity if there is none."""
    limit = math.inf
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # versions 2 and 1
            limit = min(limit, _read_numbers(group / name)[0])
    return limit


def cpu_quota() -> float:
    """Return how many CPUs' worth of time the process may use, or infinity if there is no limit."""
    cpus = math.inf
    for group in _groups("cpu"):
        # Both versions give a quota of microseconds, and the period in which they may be used.
        version_2 = _read_numbers(group / "cpu.max")
        version_1 = _read_numbers(group / "cpu.cfs_quota_us") + _read_numbers(group / "cpu.cfs_period_us")
        for numbers in (version_2, version_1):
            quota = numbers[0]
            period = numbers[-1]
            if 0 < quota < math.inf:
                cpus = min(cpus, quota / period)
    return cpus


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of the process's group, and of each above it. A container may show its group as the root."""
    for line in _read_text(ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2
            mount = ROOT / "sys/fs/cgroup"
        elif controller in controllers.split(","):
            mount = ROOT / "sys/fs/cgroup" / controller
        else:
            continue
        innermost = PurePosixPath(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            yield mount / group


def _read_numbers(path: Path) -> list[float]:
    """Return the numbers in a file. Both the word `max` and a missing file read as infinity."""
    words = _read_text(path).split() or ["max"]
    return [math.inf if word == "max" else int(word) for word in words]


def _read_text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""
