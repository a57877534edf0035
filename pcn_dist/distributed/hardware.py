"""What one rank has to work with: cores, memory, and the precision that is fast there."""

import ctypes
import os
import platform

import psutil
import torch

from pcn_dist.distributed import cgroups

# Below this many multiply-adds a sample, casting costs a CPU more than bf16 products save.
_WORK_FOR_BF16 = 500_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# AMD's architectures with bf16 instructions: CDNA, and RDNA from its third generation.
_AMD_WITH_BF16 = ("gfx908", "gfx90a", "gfx94", "gfx95", "gfx11", "gfx12")


def tune_process() -> None:
    """Process-wide settings, which are the command line's to make. Call this before torch starts its threads."""
    torch.set_flush_denormal(True)  # tiny errors would slow a CPU manyfold
    # glibc hands large blocks back to the system, only to fault them in again at the next batch.
    if platform.libc_ver()[0] == "glibc":
        for parameter in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(parameter, 2**30)


def share_cores(threads: int | None, ranks_on_node: int, ranks_on_cpus: int) -> None:
    """`ranks_on_cpus` may run where this rank does. A task that is pinned to its CPUs is the only one."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    # A launcher sets it to 1 where the user did not set it.
    if threads is None and asked.isdigit() and int(asked) > (ranks_on_node > 1):
        threads = int(asked)
    cores = min(cpus(), psutil.cpu_count(logical=False) or cpus())
    torch.set_num_threads(threads or max(min(cores // ranks_on_node, len(own_cpus()) // ranks_on_cpus), 1))


def memory_of_rank(device: torch.device, ranks_on_node: int) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return int(min(psutil.virtual_memory().total, cgroups.memory_limit())) // ranks_on_node


def fast_precision(device: torch.device, multiply_adds: int) -> str:
    if device.type == "mps":
        return "fp32"
    if device.type == "cuda" and torch.version.hip:  # where the capability says nothing
        architecture = torch.cuda.get_device_properties(device).gcnArchName
        return "bf16" if architecture.startswith(_AMD_WITH_BF16) else "fp32"
    if device.type == "cuda":
        generation = torch.cuda.get_device_capability(device)[0]
        return "bf16" if generation >= 8 else "fp16" if generation == 7 else "fp32"
    return "bf16" if cpu_has_bf16() and multiply_adds >= _WORK_FOR_BF16 else "fp32"


def cpu_has_bf16() -> bool:
    return torch.cpu._is_avx512_bf16_supported()


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def cpus() -> int:
    """Those that the ranks of this node share. A task that Slurm has pinned sees only its own."""
    is_pinned = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    given = int(os.environ.get("SLURM_CPUS_ON_NODE") or (is_pinned and os.cpu_count()) or len(own_cpus()))
    return max(int(min(given, cgroups.cpu_quota())), 1)


def own_cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def cpu_shortage(ranks_on_node: int) -> str | None:
    if ranks_on_node <= cpus():
        return None
    return (
        f"The {ranks_on_node} ranks of this node outnumber its CPUs, {cpus()}, and will wait for each other. "
        "Give each at least one: under Slurm, with --cpus-per-gpu or --cpus-per-task."
    )
