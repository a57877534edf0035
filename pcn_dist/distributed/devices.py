"""Which device a rank trains on, and why a GPU that the job was given cannot be used."""

import contextlib
import os
import re
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from pcn_dist.errors import InputError

_ON_PURPOSE = "To train on the CPU all the same, set ACCELERATE_USE_CPU=true."


def wants_cpu() -> bool:
    are_hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "all").partition(",")[0] in ("", "-1")
    return are_hidden or os.environ.get("ACCELERATE_USE_CPU", "").lower() in ("true", "1")


def choose_device(local_rank: int | None, on_node: int, asked: str = "auto") -> torch.device:
    """`local_rank` is None if the launcher gave none, and `on_node` is 1 if it did not say."""
    if asked == "mps":
        if not torch.backends.mps.is_available():
            raise InputError("train.device is mps, but torch finds no Apple GPU here.")
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise InputError("train.device=mps trains in one process only.")
        return torch.device("mps", 0)
    if asked == "cpu" or wants_cpu():
        return torch.device("cpu")
    has_slice = _take_mig_slice(local_rank or 0, on_node)
    if not torch.cuda.is_available():
        if given := gpus_given():
            raise InputError(
                f"The job was given GPUs ({given}), but torch can use none. {torch_advice()} {_ON_PURPOSE}"
            )
        return torch.device("cpu")
    count = torch.cuda.device_count()
    is_bound = count == 1 and "TORCHELASTIC_RUN_ID" not in os.environ and _gpus_of_step() >= on_node
    at_least = max(on_node, (local_rank or 0) + 1) if count > 1 else on_node
    if at_least > count and not (is_bound or has_slice):  # a launcher can show each task its own GPU alone
        raise InputError(
            f"{at_least} ranks were started on a node with {count} GPUs. Start one for each GPU, "
            "or train on the CPU with launch/cpu.yaml."
        )
    is_alone = on_node == 1 and int(os.environ.get("WORLD_SIZE", 1)) == 1
    number = int(os.environ.get("RANK", 0)) if local_rank is None else local_rank
    device = torch.device("cuda", torch.cuda.current_device() if is_alone else number % count)
    major, minor = torch.cuda.get_device_capability(device)
    built = [int(number) for number in re.findall(r"(?:sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))]
    if built and 10 * major + minor < min(built):
        raise InputError(
            f"torch {torch.__version__} has no kernels for the {torch.cuda.get_device_name(device)}, which is "
            f"sm_{major}{minor}: its oldest is sm_{min(built)}. Install a torch build for CUDA 12.6 (cu126). "
            + _ON_PURPOSE
        )
    return device


def device_for_use(trained_on: str) -> torch.device:
    """A stored run opens on any machine."""
    if trained_on == "mps" and torch.backends.mps.is_available():
        return torch.device("mps", 0)
    has_gpu = trained_on != "cpu" and not wants_cpu() and torch.cuda.is_available()
    return torch.device("cuda", torch.cuda.current_device()) if has_gpu else torch.device("cpu")


def is_on_mig() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES", "").startswith("MIG-")


def _take_mig_slice(local_rank: int, on_node: int) -> bool:
    """CUDA shows a process only the first of its slices, so each rank hides the others before CUDA starts."""
    if not is_on_mig():
        return False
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


def gpus_given() -> str:
    """The variable by which a scheduler handed this process GPUs, if one did."""
    for name in ("SLURM_GPUS_ON_NODE", "SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "CUDA_VISIBLE_DEVICES"):
        value = os.environ.get(name, "")
        is_none = value in ("", "-1", "NoDevFiles") or (name == "SLURM_GPUS_ON_NODE" and value == "0")
        in_job = any(job in os.environ for job in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"))
        if not is_none and (in_job or name != "CUDA_VISIBLE_DEVICES"):
            return f"{name}={value}"
    return ""


def build_name() -> str:
    if torch.version.hip:
        return f"a build for ROCm {torch.version.hip}"
    return f"a build for CUDA {torch.version.cuda}" if torch.version.cuda else "a CPU build"


def torch_advice() -> str:
    """Which build this machine needs."""
    if torch.version.hip:
        return (
            f"torch {torch.__version__} is {build_name()}. Check that `rocminfo` lists the GPU, that this ROCm "
            "supports it, and that ROCR_VISIBLE_DEVICES and HIP_VISIBLE_DEVICES do not hide it."
        )
    if "ROCR_VISIBLE_DEVICES" in os.environ and Path("/dev/kfd").exists():
        return f"torch {torch.__version__} is {build_name()}, and these GPUs are AMD's. Install a torch build for ROCm."
    driver, built = driver_cuda_version(), torch.version.cuda
    if built is None:
        return f"torch {torch.__version__} is a CPU build. Install a torch build for CUDA {driver or '12 or 13'}."
    if driver is None:
        return (
            f"torch {torch.__version__} is a build for CUDA {built}, and no NVIDIA driver answers here. If "
            "nvidia-smi shows a lower CUDA version on the GPU nodes, install the torch build for that one."
        )
    return (
        f"torch {torch.__version__} is a build for CUDA {built}, and the driver supports CUDA {driver}. "
        f"Install a torch build for CUDA {driver} or earlier (up to cu{driver.replace('.', '')})."
    )


def driver_cuda_version() -> str | None:
    try:
        shown = subprocess.run(["nvidia-smi"], capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.search(r"CUDA Version: *(\d+\.\d+)", shown)
    return found[1] if found else None


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """fp32 means fp32. cuDNN would round the factors of a convolution to ten bits.

    torch has two sets of switches, and refuses to read the older once they disagree. Setting the older sets both.
    """
    cudnn: Any = torch.backends.cudnn
    mkldnn: Any = torch.backends.mkldnn
    backends = [cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul, mkldnn.matmul]
    before, level = [backend.fp32_precision for backend in backends], "highest"
    with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore"):  # torch 2.9 warns once of these
        level = torch.get_float32_matmul_precision()
    if is_lowered := {*before[2:]} - {"none", "ieee"}:
        torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
    try:
        yield
    finally:
        if is_lowered:
            torch.set_float32_matmul_precision(level)
        cudnn.allow_tf32 = before[0] == "tf32"
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision


def _gpus_of_step() -> int:
    per_task = os.environ.get("SLURM_GPUS_PER_TASK") or os.environ.get("SLURM_NTASKS_PER_GPU") == "1"
    return 2**31 if per_task else int(os.environ.get("SLURM_GPUS_ON_NODE") or 0)
