"""Finds what one rank (one process of a job) has to work with: cores, memory, and the precision that is fast there."""

import ctypes
import os
import platform

import psutil
import torch

from pcn_dist.distributed import cgroups
from pcn_dist.torch_private import cpu_has_avx512_bf16

# Below this many multiply-adds a sample, casting costs a CPU more than bf16 products save.
_MULTIPLY_ADDS_FOR_BF16 = 500_000
# AMD's architectures with bf16 instructions: CDNA, and RDNA from its third generation.
_AMD_WITH_BF16 = ("gfx908", "gfx90a", "gfx94", "gfx95", "gfx11", "gfx12")
# NVIDIA's major compute capabilities that brought fast fp16 and fast bf16.
_VOLTA = 7
_AMPERE = 8

# Parameters of glibc's `mallopt`, and the value that both are given.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MALLOC_THRESHOLD_BYTES = 2**30
_LEAN_MALLOC_THRESHOLD_BYTES = 2**19


def tune_process() -> None:
    """Make the process-wide settings that speed up training on a CPU. Call this before torch starts its threads.

    Only the command line calls it, because a library must leave its caller's process as it is.
    """
    torch.set_flush_denormal(True)  # tiny prediction errors would slow a CPU manyfold
    # glibc hands large blocks back to the system, only to fault them in again at the next batch.
    if platform.libc_ver()[0] == "glibc":
        for parameter in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(parameter, _MALLOC_THRESHOLD_BYTES)


def return_freed_memory() -> None:
    """Undo the part of `tune_process` that keeps freed memory, for a run that is short of it. It costs page faults."""
    if platform.libc_ver()[0] == "glibc":
        for parameter in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(parameter, _LEAN_MALLOC_THRESHOLD_BYTES)


def share_cores(threads: int | None, ranks_on_node: int, ranks_on_cpus: int) -> None:
    """Set the number of torch's threads: as asked, or else to this rank's share of the physical cores.

    Args:
        threads: The number that the config asks for, if it does.
        ranks_on_node: The number of ranks on this node.
        ranks_on_cpus: How many of them may run on this rank's CPUs. It is 1 for a rank that is pinned to its own.
    """
    if threads is None:
        threads = _threads_from_environment(ranks_on_node)
    if not threads:
        share_of_node = cores() // ranks_on_node
        share_of_own_cpus = len(own_cpus()) // ranks_on_cpus
        threads = max(min(share_of_node, share_of_own_cpus), 1)
    torch.set_num_threads(threads)


def _threads_from_environment(ranks_on_node: int) -> int | None:
    """Return OMP_NUM_THREADS, if the user has set it."""
    value = os.environ.get("OMP_NUM_THREADS", "")
    if not value.isdigit():
        return None
    if int(value) == 1 and ranks_on_node > 1:  # a launcher's default, where the user set nothing
        return None
    return int(value)


def memory_of_rank(device: torch.device, ranks_on_node: int) -> int:
    """Return the bytes that a rank can use: its GPU's memory, or its share of the node's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    node_memory = int(min(psutil.virtual_memory().total, cgroups.memory_limit()))
    return node_memory // ranks_on_node


def fast_precision(device: torch.device, multiply_adds: int) -> str:
    """Return the fastest of "bf16", "fp16" and "fp32" on `device`, for a model of so many multiply-adds a sample."""
    if device.type == "mps":
        return "fp32"
    if device.type == "cuda":
        return _fast_gpu_precision(device)
    if cpu_has_bf16() and multiply_adds >= _MULTIPLY_ADDS_FOR_BF16:
        return "bf16"
    return "fp32"


def _fast_gpu_precision(device: torch.device) -> str:
    if torch.version.hip:  # the compute capability says nothing about an AMD GPU
        architecture = torch.cuda.get_device_properties(device).gcnArchName
        return "bf16" if architecture.startswith(_AMD_WITH_BF16) else "fp32"
    generation, _ = torch.cuda.get_device_capability(device)
    if generation >= _AMPERE:
        return "bf16"
    if generation == _VOLTA:
        return "fp16"
    return "fp32"


def cpu_has_bf16() -> bool:
    """Whether the CPU has instructions for bf16 products."""
    return cpu_has_avx512_bf16()


def device_name(device: torch.device) -> str:
    """Return a CUDA GPU's model name, or else the device's type."""
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def cpus() -> int:
    """Return the number of CPUs that the ranks of this node share.

    A rank that Slurm or MPI has pinned sees only its own, so `own_cpus` would count too few.
    """
    slurm_cpus = os.environ.get("SLURM_CPUS_ON_NODE")
    is_under_mpi = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    if slurm_cpus:
        count = int(slurm_cpus)
    elif is_under_mpi:
        count = os.cpu_count() or len(own_cpus())
    else:
        count = len(own_cpus())
    return max(int(min(count, cgroups.cpu_quota())), 1)


def cores() -> int:
    """Return how many threads can compute at full speed on this node: `cpus`, less those that share a core."""
    return min(cpus(), psutil.cpu_count(logical=False) or cpus())


def own_cpus() -> set[int]:
    """Return the numbers of the CPUs that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def cpu_shortage(ranks_on_node: int) -> str | None:
    """Return a warning if the node has more ranks than CPUs."""
    if ranks_on_node <= cpus():
        return None
    return (
        f"The {ranks_on_node} ranks of this node outnumber its CPUs, {cpus()}, and will wait for each other. "
        "Give each at least one: under Slurm, with --cpus-per-gpu or --cpus-per-task."
    )
