"""The limits that a container or a scheduler sets on this process, through Linux's control groups of either version."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def memory_limit() -> float:
    """In bytes. Infinite if there is none."""
    names = ("memory.max", "memory.limit_in_bytes")
    return min((_numbers(group / name)[0] for group in _groups("memory") for name in names), default=math.inf)


def cpu_quota() -> float:
    """In CPUs. Infinite if there is none."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        version_1 = [_numbers(group / f"cpu.cfs_{name}_us")[0] for name in ("quota", "period")]
        quotas += [pair[0] / pair[-1] for pair in (_numbers(group / "cpu.max"), version_1) if 0 < pair[0] < math.inf]
    return min(quotas)


def _groups(controller: str) -> Iterator[Path]:
    """The process's own, and every group above it. A container may show its group as the root."""
    for line in _text(ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            mount = ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[float]:
    return [math.inf if word == "max" else int(word) for word in _text(path).split()] or [math.inf]


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""
