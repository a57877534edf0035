"""What a launcher has told this process about its job. Nothing here imports torch."""

import os
import re
import zlib
from collections.abc import Mapping

import psutil

from pcn_dist.errors import InputError

# Below the ports that the system hands out.
_FIRST_PORT, _PORTS = 15_000, 15_000
# The variables for the size, the rank, and both within the node.
_MPI = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_RANK"),
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
)


def torch_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """torchrun's variables, where `srun` or `mpirun` started the task and they are not set."""
    if "WORLD_SIZE" in environment:
        local = [environment[name] for name in (*(names[3] for names in _MPI), "SLURM_LOCALID") if name in environment]
        is_task = int(environment.get("SLURM_STEP_NUM_TASKS", 1)) > 1 or any(names[3] in environment for names in _MPI)
        lacks = "LOCAL_RANK" not in environment and int(environment["WORLD_SIZE"]) > 1
        return {"LOCAL_RANK": local[0]} if lacks and is_task and local else {}
    found = _from_mpi(environment) or _from_srun(environment)
    return {
        name: environment.get(name, str(value)) if "MASTER" in name else str(value) for name, value in found.items()
    }


def _from_mpi(environment: Mapping[str, str]) -> dict[str, object]:
    names = next((names for names in _MPI if all(name in environment for name in names)), None)
    if names is None or int(environment[names[0]]) < 2:
        return {}
    size, rank, on_node, local_rank = (int(environment[name]) for name in names)
    first_node = "127.0.0.1" if on_node == size else _first_host(environment.get("SLURM_JOB_NODELIST", ""))
    if not first_node and "MASTER_ADDR" not in environment:
        raise InputError("Across nodes, mpirun must name the node of rank 0: add -x MASTER_ADDR=$(hostname).")
    job = environment.get("PMIX_NAMESPACE") or environment.get("OMPI_MCA_ess_base_jobid")
    job = job or environment.get("SLURM_JOB_ID") or (str(os.getppid()) if on_node == size else "")
    return _variables(size, rank, on_node, local_rank, first_node, zlib.crc32(job.encode()))


def _from_srun(environment: Mapping[str, str]) -> dict[str, object]:
    # A batch script has SLURM_NTASKS too, but only the tasks of a step have these.
    size = int(environment.get("SLURM_STEP_NUM_TASKS", 1))
    if size < 2:
        return {}
    counts = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
    by_node = [int(count) for count, repeats in counts for _ in range(int(repeats or 1))]
    rank, node, local_rank = (int(environment[f"SLURM_{name}"]) for name in ("PROCID", "NODEID", "LOCALID"))
    job = int(environment["SLURM_JOB_ID"]) * 101 + int(environment["SLURM_STEP_ID"])
    first_node = _first_host(environment["SLURM_STEP_NODELIST"])
    return _variables(size, rank, by_node[node], local_rank, first_node, job) | {"GROUP_WORLD_SIZE": len(by_node)}


def _variables(size: int, rank: int, on_node: int, local_rank: int, first_node: str, job: int) -> dict[str, object]:
    return {
        "WORLD_SIZE": size,
        "RANK": rank,
        "LOCAL_WORLD_SIZE": on_node,
        "LOCAL_RANK": local_rank,
        "MASTER_ADDR": first_node,
        "MASTER_PORT": _FIRST_PORT + job % _PORTS,
    }


def _first_host(nodes: str) -> str:
    """Of a list such as `gpu[03-07,11],fat1`."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def lost_ranks() -> str | None:
    """Accelerate's CPU mode starts one process, however many were asked for."""
    if "ACCELERATE_MIXED_PRECISION" not in os.environ or "WORLD_SIZE" in os.environ:
        return None
    try:
        launcher = " ".join(psutil.Process(os.getppid()).cmdline())
    except psutil.Error:
        return None
    asked = re.search(r"--num[-_]processes[ =](\d+)", launcher)
    if not asked or int(asked[1]) < 2:
        return None
    return (
        f"{asked[1]} processes were asked for, but this way of launching starts only one. For {asked[1]} CPU ranks: "
        f"accelerate launch --config_file launch/cpu.yaml --num_processes {asked[1]} -m pcn_dist ... "
        "(`pcn-dist init .` copies launch/.)"
    )
