"""Chooses the device that a rank trains on, and explains why a GPU that the job was given cannot be used.

A rank's local rank is its number among the ranks of its node. MIG (Multi-Instance GPU) cuts one NVIDIA GPU into
slices, each of which acts as a GPU of its own.
"""

import contextlib
import math
import os
import re
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from pcn_dist.errors import InputError

_CPU_ADVICE = "To train on the CPU all the same, set ACCELERATE_USE_CPU=true."
_SLURM_GPU_VARIABLES = ("SLURM_GPUS_ON_NODE", "SLURM_STEP_GPUS", "SLURM_JOB_GPUS")
_JOB_ID_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")
_NVIDIA_SMI_TIMEOUT_SECONDS = 20


# Choosing a device.


def wants_cpu() -> bool:
    """Whether the environment asks for the CPU, by hiding every GPU or through Accelerate's variable."""
    first_visible = os.environ.get("CUDA_VISIBLE_DEVICES", "all").partition(",")[0]
    return first_visible in ("", "-1") or os.environ.get("ACCELERATE_USE_CPU", "").lower() in ("true", "1")


def choose_device(local_rank: int | None, on_node: int, asked: str = "auto") -> torch.device:
    """Return the device for this rank to train on.

    Args:
        local_rank: This rank's number on its node, or None if the launcher gave none.
        on_node: The number of ranks on this node, or 1 if the launcher did not say.
        asked: The config's `train.device`.

    Raises:
        InputError: If the job has GPUs that it cannot use, or more ranks than GPUs.
    """
    if asked == "mps":
        return _apple_gpu()
    if asked == "cpu" or wants_cpu():
        return torch.device("cpu")

    has_mig_slice = _take_mig_slice(local_rank or 0, on_node)
    if not torch.cuda.is_available():
        allocation = gpus_given()
        if allocation:
            raise InputError(
                f"The job was given GPUs ({allocation}), but torch can use none. {torch_advice()} {_CPU_ADVICE}"
            )
        return torch.device("cpu")

    if not has_mig_slice:
        _check_gpu_for_each_rank(local_rank or 0, on_node)
    device = torch.device("cuda", _gpu_index(local_rank, on_node))
    _check_kernels_exist(device)
    return device


def device_for_use(trained_on: str) -> torch.device:
    """Return the device on which to open a stored run whose `train.device` was `trained_on`.

    It falls back to the CPU, so that a run opens on any machine.
    """
    if trained_on == "mps" and torch.backends.mps.is_available():
        return torch.device("mps", 0)
    if trained_on != "cpu" and not wants_cpu() and torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


def is_on_mig() -> bool:
    """Whether the visible GPUs are MIG slices."""
    return os.environ.get("CUDA_VISIBLE_DEVICES", "").startswith("MIG-")


def gpus_given() -> str:
    """Return `NAME=value` for the variable by which a scheduler handed this process GPUs, or "" if none did."""
    names = list(_SLURM_GPU_VARIABLES)
    if any(name in os.environ for name in _JOB_ID_VARIABLES):
        names.append("CUDA_VISIBLE_DEVICES")  # outside a job, it is no scheduler that sets this
    for name in names:
        value = os.environ.get(name, "")
        is_count_of_zero = name == "SLURM_GPUS_ON_NODE" and value == "0"  # in the others, 0 names a GPU
        if value not in ("", "-1", "NoDevFiles") and not is_count_of_zero:
            return f"{name}={value}"
    return ""


def _apple_gpu() -> torch.device:
    if not torch.backends.mps.is_available():
        raise InputError("train.device is mps, but torch finds no Apple GPU here.")
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise InputError("train.device=mps trains in one process only.")
    return torch.device("mps", 0)


def _take_mig_slice(local_rank: int, on_node: int) -> bool:
    """Hide every MIG slice but this rank's, and return whether there were several to choose from.

    CUDA shows a process only the first of its slices, so this must happen before CUDA starts.
    """
    if not is_on_mig():
        return False
    # The full list is remembered, because the process may choose again for a second job.
    slices = os.environ.setdefault("PCN_DIST_MIG_SLICES", os.environ["CUDA_VISIBLE_DEVICES"]).split(",")
    if len(slices) == 1:
        return False
    if max(on_node, local_rank + 1) > len(slices):
        raise InputError(f"More ranks were started on this node than its {len(slices)} MIG slices. Start one for each.")
    if torch.cuda.is_initialized() and not os.environ["CUDA_VISIBLE_DEVICES"].startswith(slices[local_rank]):
        raise InputError(
            "CUDA has started on another rank's MIG slice. Give each rank its own in CUDA_VISIBLE_DEVICES."
        )
    os.environ["CUDA_VISIBLE_DEVICES"] = slices[local_rank]
    return True


def _check_gpu_for_each_rank(local_rank: int, on_node: int) -> None:
    """Raise if the node has more ranks than GPUs."""
    gpu_count = torch.cuda.device_count()
    # srun can show each task its own GPU alone. Under torchrun, all ranks see the same ones.
    if gpu_count == 1 and "TORCHELASTIC_RUN_ID" not in os.environ and _ranks_that_slurm_gave_gpus() >= on_node:
        return
    rank_count = on_node
    if gpu_count > 1:
        rank_count = max(on_node, local_rank + 1)  # the launcher may not have said how many there are
    if rank_count > gpu_count:
        raise InputError(
            f"{rank_count} ranks were started on a node with {gpu_count} GPUs. Start one for each GPU, "
            "or train on the CPU with launch/cpu.yaml."
        )


def _ranks_that_slurm_gave_gpus() -> float:
    """Return how many ranks of this node have a GPU from Slurm: infinity if it gives each task its own."""
    if os.environ.get("SLURM_GPUS_PER_TASK") or os.environ.get("SLURM_NTASKS_PER_GPU") == "1":
        return math.inf
    return int(os.environ.get("SLURM_GPUS_ON_NODE") or 0)


def _gpu_index(local_rank: int | None, on_node: int) -> int:
    """Return which of the visible GPUs is this rank's. A lone process keeps the one that its caller has set."""
    if on_node == 1 and int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return torch.cuda.current_device()
    if local_rank is None:
        local_rank = int(os.environ.get("RANK", 0))
    return local_rank % torch.cuda.device_count()


def _check_kernels_exist(device: torch.device) -> None:
    """Raise if the GPU is older than every architecture that this torch was built for."""
    major, minor = torch.cuda.get_device_capability(device)
    architectures = re.findall(r"(?:sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    oldest = min(map(int, architectures), default=0)
    if 10 * major + minor < oldest:
        raise InputError(
            f"torch {torch.__version__} has no kernels for the {torch.cuda.get_device_name(device)}, which is "
            f"sm_{major}{minor}: its oldest is sm_{oldest}. Install a torch build for CUDA 12.6 (cu126). {_CPU_ADVICE}"
        )


# Which build of torch a machine needs.


def build_name() -> str:
    """Describe the installed build of torch, as in "a build for CUDA 12.6"."""
    if torch.version.hip:
        return f"a build for ROCm {torch.version.hip}"
    if torch.version.cuda:
        return f"a build for CUDA {torch.version.cuda}"
    return "a CPU build"


def torch_advice() -> str:
    """Return what to install or check when torch cannot use this machine's GPUs."""
    installed = f"torch {torch.__version__} is {build_name()}"
    if torch.version.hip:
        return (
            f"{installed}. Check that `rocminfo` lists the GPU, that this ROCm supports it, "
            "and that ROCR_VISIBLE_DEVICES and HIP_VISIBLE_DEVICES do not hide it."
        )
    has_amd_gpus = "ROCR_VISIBLE_DEVICES" in os.environ and Path("/dev/kfd").exists()  # ROCm's driver
    if has_amd_gpus:
        return f"{installed}, and these GPUs are AMD's. Install a torch build for ROCm."

    driver = driver_cuda_version()
    if torch.version.cuda is None:
        return f"{installed}. Install a torch build for CUDA {driver or '12 or 13'}."
    if driver is None:
        return (
            f"{installed}, and no NVIDIA driver answers here. If nvidia-smi shows a lower CUDA version "
            "on the GPU nodes, install the torch build for that one."
        )
    return (
        f"{installed}, and the driver supports CUDA {driver}. "
        f"Install a torch build for CUDA {driver} or earlier (up to cu{driver.replace('.', '')})."
    )


def driver_cuda_version() -> str | None:
    """Return the newest CUDA version that NVIDIA's driver supports, or None if no driver answers."""
    try:
        result = subprocess.run(["nvidia-smi"], capture_output=True, text=True, timeout=_NVIDIA_SMI_TIMEOUT_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return None
    match = re.search(r"CUDA Version: *(\d+\.\d+)", result.stdout)
    return match[1] if match else None


# The device's fp32 arithmetic.


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Compute fp32 products in full fp32 inside the block, and restore the caller's settings on exit.

    By default cuDNN uses TF32, which rounds the factors of a convolution to ten bits.

    torch has two sets of switches: the older `allow_tf32` and matmul precision, and the newer `fp32_precision` of each
    backend. It refuses to read the older once the two disagree. Setting the older sets both, so they are set first.
    """
    cudnn: Any = torch.backends.cudnn
    mkldnn: Any = torch.backends.mkldnn
    matmul_backends = [torch.backends.cuda.matmul, mkldnn.matmul]
    saved = [(backend, backend.fp32_precision) for backend in (cudnn.conv, cudnn.rnn, *matmul_backends)]
    allowed_tf32 = cudnn.conv.fp32_precision == "tf32"
    matmul_precision = "highest"
    with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore"):  # torch 2.9 warns once of these
        matmul_precision = torch.get_float32_matmul_precision()
    is_matmul_lowered = any(backend.fp32_precision not in ("none", "ieee") for backend in matmul_backends)

    if is_matmul_lowered:
        torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    cudnn.conv.fp32_precision = "ieee"
    cudnn.rnn.fp32_precision = "ieee"
    try:
        yield
    finally:
        if is_matmul_lowered:
            torch.set_float32_matmul_precision(matmul_precision)
        cudnn.allow_tf32 = allowed_tf32
        for backend, precision in saved:
            backend.fp32_precision = precision
