"""Reads what a launcher has told this process about its job. Nothing here imports torch.

A launcher starts the ranks, which are the processes of a job. torchrun and `accelerate launch` describe the job in
WORLD_SIZE, RANK and the other variables that `torch.distributed` reads. srun and mpirun use variables of their own,
which are translated here.
"""

import os
import re
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import psutil

from pcn_dist.errors import InputError

# The ports on which rank 0 may listen. They lie below those that the system hands out.
_FIRST_PORT = 15_000
_PORT_COUNT = 15_000
_PORTS_BETWEEN_JOBS = 101  # leaves room for the steps of one Slurm job


class _MpiNames(NamedTuple):
    """The names of one MPI implementation's environment variables."""

    size: str
    rank: str
    local_size: str
    local_rank: str


_MPI_IMPLEMENTATIONS = (
    _MpiNames(
        "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"
    ),
    _MpiNames("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_RANK"),
    _MpiNames("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
)


def torch_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variables of torchrun to add to `environment`, where srun or mpirun started this process."""
    if "WORLD_SIZE" in environment:
        return _missing_local_rank(environment)
    variables = _from_mpi(environment) or _from_srun(environment)
    for name in ("MASTER_ADDR", "MASTER_PORT"):
        if name in variables and name in environment:  # the user's choice holds
            variables[name] = environment[name]
    return variables


def _missing_local_rank(environment: Mapping[str, str]) -> dict[str, str]:
    """Return LOCAL_RANK for a script that exports WORLD_SIZE itself, and leaves that one out."""
    if "LOCAL_RANK" in environment or int(environment["WORLD_SIZE"]) <= 1:
        return {}
    for names in _MPI_IMPLEMENTATIONS:
        if names.local_rank in environment:
            return {"LOCAL_RANK": environment[names.local_rank]}
    if _tasks_in_slurm_step(environment) > 1 and "SLURM_LOCALID" in environment:
        return {"LOCAL_RANK": environment["SLURM_LOCALID"]}
    return {}


def _from_mpi(environment: Mapping[str, str]) -> dict[str, str]:
    """Translate mpirun's variables. The result is empty unless it started several ranks."""
    names = _mpi_names_in(environment)
    if names is None or int(environment[names.size]) < 2:
        return {}
    size, rank, local_size, local_rank = (int(environment[name]) for name in names)
    is_one_node = local_size == size

    first_node = "127.0.0.1" if is_one_node else _first_host(environment.get("SLURM_JOB_NODELIST", ""))
    if not first_node and "MASTER_ADDR" not in environment:
        raise InputError("Across nodes, mpirun must name the node of rank 0: add -x MASTER_ADDR=$(hostname).")

    job_name = (
        environment.get("PMIX_NAMESPACE")
        or environment.get("OMPI_MCA_ess_base_jobid")
        or environment.get("SLURM_JOB_ID", "")
    )
    if not job_name and is_one_node:
        job_name = str(os.getppid())  # mpirun is the parent of every rank
    return _as_torch_variables(size, rank, local_size, local_rank, first_node, zlib.crc32(job_name.encode()))


def _mpi_names_in(environment: Mapping[str, str]) -> _MpiNames | None:
    for names in _MPI_IMPLEMENTATIONS:
        if all(name in environment for name in names):
            return names
    return None


def _from_srun(environment: Mapping[str, str]) -> dict[str, str]:
    """Translate srun's variables. The result is empty unless it started several ranks."""
    size = _tasks_in_slurm_step(environment)
    if size < 2:
        return {}
    tasks_by_node = _expand_task_counts(environment["SLURM_STEP_TASKS_PER_NODE"])
    variables = _as_torch_variables(
        size=size,
        rank=int(environment["SLURM_PROCID"]),
        local_size=tasks_by_node[int(environment["SLURM_NODEID"])],
        local_rank=int(environment["SLURM_LOCALID"]),
        first_node=_first_host(environment["SLURM_STEP_NODELIST"]),
        job_number=int(environment["SLURM_JOB_ID"]) * _PORTS_BETWEEN_JOBS + int(environment["SLURM_STEP_ID"]),
    )
    variables["GROUP_WORLD_SIZE"] = str(len(tasks_by_node))
    return variables


def _tasks_in_slurm_step(environment: Mapping[str, str]) -> int:
    # Not SLURM_NTASKS, which a batch script has too. Only the tasks that srun starts have this.
    return int(environment.get("SLURM_STEP_NUM_TASKS", 1))


def _expand_task_counts(counts: str) -> list[int]:
    """Expand Slurm's short form of the tasks on each node: `4(x2),2` is [4, 4, 2]."""
    tasks_by_node = []
    for tasks, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts):
        tasks_by_node += [int(tasks)] * int(repeats or 1)
    return tasks_by_node


def _first_host(nodes: str) -> str:
    """Return the first host of one of Slurm's lists: `gpu03` of `gpu[03-07,11],fat1`."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def _as_torch_variables(
    size: int, rank: int, local_size: int, local_rank: int, first_node: str, job_number: int
) -> dict[str, str]:
    """Name the values as torchrun does. `job_number` picks the port, so that jobs on one node seldom collide."""
    return {
        "WORLD_SIZE": str(size),
        "RANK": str(rank),
        "LOCAL_WORLD_SIZE": str(local_size),
        "LOCAL_RANK": str(local_rank),
        "MASTER_ADDR": first_node,
        "MASTER_PORT": str(_FIRST_PORT + job_number % _PORT_COUNT),
    }


def lost_ranks() -> str | None:
    """Return a warning if `accelerate launch` was asked for several processes and started only this one.

    Its CPU mode does that without a word. The number asked for is read from its command line.
    """
    is_under_accelerate = "ACCELERATE_MIXED_PRECISION" in os.environ
    if not is_under_accelerate or "WORLD_SIZE" in os.environ:
        return None
    try:
        launcher_command = " ".join(psutil.Process(os.getppid()).cmdline())
    except psutil.Error:
        return None
    match = re.search(r"--num[-_]processes[ =](\d+)", launcher_command)
    if not match or int(match[1]) < 2:
        return None
    count = match[1]
    return (
        f"{count} processes were asked for, but this way of launching starts only one. For {count} CPU ranks: "
        f"accelerate launch --config_file launch/cpu.yaml --num_processes {count} -m pcn_dist ... "
        "(`pcn-dist init .` copies launch/.)"
    )
