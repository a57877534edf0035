"""Checks of the machine and the job: the device, the ranks, the network between them, the file system and W&B.

Every rank (every process of the job) must call each check, because most of them communicate.
"""

import math
import os
import secrets
import time
from collections import Counter
from pathlib import Path

import torch

from pcn_dist.cli.doctor.findings import Finding
from pcn_dist.distributed import devices, hardware, launchers
from pcn_dist.distributed.ranks import Ranks
from pcn_dist.locks import Busy, Lock
from pcn_dist.training.tracking.wandb_mode import choose_mode

# Half of what gigabit Ethernet carries. Below it, the traffic has found a management network.
SLOWEST_BYTES_A_SECOND = 0.06e9
_ALL_REDUCE_VALUES = 4 * 2**20
_ALL_REDUCE_ROUNDS = 3

_RUN_DIR_ADVICE = "Choose a run.dir on a file system that every node can write to."


def check_device(ranks: Ranks) -> Finding:
    """Check that torch can use the machine's GPU, if it has one."""
    if ranks.misses_a_gpu():
        problem = f"This machine has a GPU that torch cannot use. {devices.torch_advice()}"
        return Finding("device", passed=False, text=problem)
    seen = f"{hardware.device_name(ranks.device)}; torch {torch.__version__}, {devices.build_name()}"
    return Finding("device", passed=True, text=seen)


def check_ranks(ranks: Ranks) -> Finding:
    """Check that every rank was started, answers, and has a GPU to itself."""
    launch_problem = launchers.lost_ranks()
    if launch_problem:
        return Finding("ranks", passed=False, text=launch_problem)

    device_id = str(ranks.rank)  # ranks may share a CPU, so each counts as a device of its own
    if ranks.device.type == "cuda":
        device_id = str(torch.cuda.get_device_properties(ranks.device).uuid)
    device_count = len(set(ranks.from_all(device_id)))
    ranks_reached = ranks.sum(torch.ones(1, device=ranks.device)).item()
    if ranks_reached != ranks.size or device_count < ranks.size:
        problem = (
            f"{ranks_reached:g} of {ranks.size} answered, on {device_count} devices. "
            "Start one rank for each GPU, as slurm/train.sbatch does."
        )
        return Finding("ranks", passed=False, text=problem)

    hosts = ", ".join(f"{count} on {host}" for host, count in Counter(ranks.hosts).items())
    seen = f"{ranks.size} reached: {hosts}."
    shortage = hardware.cpu_shortage(ranks.on_node)
    if shortage:
        seen += f" {shortage}"
    return Finding("ranks", passed=True, text=seen)


def check_bandwidth(ranks: Ranks) -> Finding:
    """Check that a large all-reduce gives the right sum, and is fast enough."""
    if ranks.size == 1:
        return Finding("all-reduce", passed=True, text="not needed on one rank")

    expected_sum = ranks.size * (ranks.size + 1) / 2
    is_right = True
    best_seconds = math.inf
    for _ in range(_ALL_REDUCE_ROUNDS):
        values = torch.full((_ALL_REDUCE_VALUES,), ranks.rank + 1.0, device=ranks.device)
        ranks.confirm()  # so that all ranks start together
        started = time.perf_counter()
        ranks.sum(values)[-1].item()  # reading a value waits for the device
        best_seconds = min(best_seconds, time.perf_counter() - started)
        is_right &= bool((values == expected_sum).all())
    # In a ring all-reduce, each rank sends all but its own part of the tensor twice.
    bytes_sent = _ALL_REDUCE_VALUES * torch.float32.itemsize * 2 * (1 - 1 / ranks.size)
    speed = bytes_sent / max(ranks.from_all(best_seconds))

    if not is_right:
        problem = "The sum is wrong. Try NCCL_P2P_DISABLE=1, and tell the cluster's staff."
        return Finding("all-reduce", passed=False, text=problem)
    seen = f"{speed / 1e9:.2f} GB/s from each rank"
    if speed < SLOWEST_BYTES_A_SECOND:
        problem = f"{seen}. Name the fast interface in NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME."
        return Finding("all-reduce", passed=False, text=problem)
    return Finding("all-reduce", passed=True, text=seen)


def check_neighbours(ranks: Ranks) -> Finding:
    """Check that each rank can send to the ranks on both sides of it, as the stages of a pipeline do."""
    values = torch.empty(_ALL_REDUCE_VALUES, device=ranks.device)
    is_right = True
    best_seconds = math.inf
    for direction in (1, -1, 1):  # the first also connects the ranks
        source = ranks.rank - direction
        target = ranks.rank + direction
        ranks.confirm()
        started = time.perf_counter()
        if 0 <= source < ranks.size:
            ranks.receive(values, source)
            is_right &= bool((values == source).all())
        if 0 <= target < ranks.size:
            ranks.send(values.fill_(ranks.rank), target)
        ranks.confirm()
        best_seconds = min(best_seconds, time.perf_counter() - started)
    if not is_right:
        problem = "What a neighbour sent arrived wrong, so do not use learning.sync=stages. Try NCCL_P2P_DISABLE=1."
        return Finding("neighbours", passed=False, text=problem)
    speed = values.nbytes * (ranks.size - 1) / best_seconds
    return Finding("neighbours", passed=True, text=f"{speed / 1e9:.2f} GB/s from each rank to the next, in turn")


def check_locking(ranks: Ranks, run_dir: Path) -> Finding:
    """Check that every rank sees a lock that rank 0 takes near `run_dir`, and is kept out by it."""
    run_dir = run_dir.absolute()
    folder = next(path for path in (run_dir, *run_dir.parents) if os.path.lexists(path))  # the doctor creates none
    file_name = ranks.from_main(lambda: f".doctor-{secrets.token_hex(4)}")
    lock = Lock(folder / file_name)
    try:
        problem = ranks.from_main(lambda: _try_to_acquire(lock))
        if problem is None:
            problem = _try_as_rival(lock.path)
        ranks.from_all(None)  # rank 0 holds the lock until every rank has tried
    finally:
        lock.release()
    if problem is not None:
        return Finding("locking", passed=False, text=f"{problem} {_RUN_DIR_ADVICE}")
    return Finding("locking", passed=True, text=f"works in {folder}")


def _try_to_acquire(lock: Lock) -> str | None:
    """Take a free lock, and return the problem if that fails."""
    try:
        lock.acquire(patience=0)
    except OSError as error:
        return f"Cannot write in {lock.path.parent}: {error.strerror}."
    return None


def _try_as_rival(path: Path) -> str | None:
    """Try to take a lock that is held, and return the problem unless that is refused."""
    if not path.exists():
        return f"This node does not see what rank 0 writes in {path.parent}."
    rival = Lock(path)
    try:
        rival.acquire(patience=0)
    except Busy:
        return None
    rival.release()
    return f"Two jobs could hold one lock in {path.parent}."


def check_wandb(ranks: Ranks, asked_mode: str) -> Finding:
    """Check that rank 0 can log to W&B in the mode that the config asks for."""
    mode = ranks.from_main(lambda: choose_mode(asked_mode))
    text = f"{mode.name}: {mode.reason}"
    if mode.is_problem:
        text += ". Mend that, or set wandb.mode=offline and upload later with `wandb sync`."
    return Finding("W&B", passed=not mode.is_problem, text=text)
