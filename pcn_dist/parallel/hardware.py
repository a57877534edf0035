"""What one rank has to work with: cores, memory, and the precision that is fast there."""

import contextlib
import ctypes
import os
import platform
from pathlib import Path

import psutil
import torch

# Below this many multiply-adds a sample, casting costs a CPU more than bf16 products save.
_WORK_FOR_BF16 = 500_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def tune_process() -> None:
    """Process-wide settings, which are the command line's to make. Call this before torch starts its threads."""
    torch.set_flush_denormal(True)  # tiny errors would slow a CPU manyfold
    # glibc hands large blocks back to the system, only to fault them in again at the next batch.
    if platform.libc_ver()[0] == "glibc":
        for parameter in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(parameter, 2**30)


def share_cores(threads: int | None, ranks_on_node: int) -> None:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    # A launcher sets it to 1 where the user did not set it.
    if threads is None and asked.isdigit() and int(asked) > (ranks_on_node > 1):
        threads = int(asked)
    torch.set_num_threads(threads or max(_cores() // ranks_on_node, 1))


def memory_of_rank(device: torch.device, ranks_on_node: int) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits) // ranks_on_node


def fast_precision(device: torch.device, multiply_adds: int) -> str:
    if device.type == "cuda":
        generation = torch.cuda.get_device_capability(device)[0]
        return "bf16" if generation >= 8 else "fp16" if generation == 7 else "fp32"
    return "bf16" if cpu_has_bf16() and multiply_adds >= _WORK_FOR_BF16 else "fp32"


def cpu_has_bf16() -> bool:
    return torch.cpu._is_avx512_bf16_supported()


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu"


def cpus() -> int:
    """Those that the ranks of this node share. A task that Slurm has pinned sees only its own."""
    if "SLURM_CPUS_ON_NODE" in os.environ:
        return int(os.environ["SLURM_CPUS_ON_NODE"])
    is_pinned = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    return (os.cpu_count() or 1) if is_pinned or not hasattr(os, "sched_getaffinity") else len(os.sched_getaffinity(0))


def cpu_shortage(ranks_on_node: int) -> str | None:
    if ranks_on_node <= cpus():
        return None
    return (
        f"The {ranks_on_node} ranks of this node outnumber its CPUs, {cpus()}, and will wait for each other. "
        "Give each at least one: under Slurm, with --cpus-per-gpu or --cpus-per-task."
    )


def _cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (allowed, psutil.cpu_count(logical=False), os.environ.get("SLURM_CPUS_ON_NODE"))
    return min((int(limit) for limit in limits if limit), default=1)
