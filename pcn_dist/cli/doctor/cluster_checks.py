"""Checks of the machine and the job: devices, ranks, the wire, the file system and W&B."""

import contextlib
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
_VALUES, _ROUNDS = 4 * 2**20, 3


def check_device(ranks: Ranks) -> Finding:
    build = f"torch {torch.__version__}, {devices.build_name()}"
    if ranks.misses_a_gpu():
        return Finding("device", False, f"This machine has a GPU that torch cannot use. {devices.torch_advice()}")
    return Finding("device", True, f"{hardware.device_name(ranks.device)}; {build}")


def check_ranks(ranks: Ranks) -> Finding:
    if problem := launchers.lost_ranks():
        return Finding("ranks", False, problem)
    is_gpu = ranks.device.type == "cuda"
    gpus = ranks.from_all(str(torch.cuda.get_device_properties(ranks.device).uuid) if is_gpu else ranks.rank)
    answers = ranks.sum(torch.ones(1, device=ranks.device)).item()
    if answers != ranks.size or len(set(gpus)) < ranks.size:
        problem = f"{answers:g} of {ranks.size} answered, on {len(set(gpus))} devices"
        return Finding("ranks", False, f"{problem}. Start one rank for each GPU, as slurm/train.sbatch does.")
    hosts = ", ".join(f"{count} on {host}" for host, count in Counter(ranks.hosts).items())
    return Finding(
        "ranks", True, f"{ranks.size} reached: {hosts}. {hardware.cpu_shortage(ranks.on_node) or ''}".strip()
    )


def check_bandwidth(ranks: Ranks) -> Finding:
    if ranks.size == 1:
        return Finding("all-reduce", True, "not needed on one rank")
    best, is_right = float("inf"), True
    for _ in range(_ROUNDS):
        values = torch.full((_VALUES,), ranks.rank + 1.0, device=ranks.device)
        ranks.confirm()
        started = time.perf_counter()
        ranks.sum(values)[-1].item()
        best = min(best, time.perf_counter() - started)
        is_right &= bool((values == ranks.size * (ranks.size + 1) / 2).all())
    speed = 4 * _VALUES * 2 * (1 - 1 / ranks.size) / max(ranks.from_all(best))
    if not is_right:
        return Finding("all-reduce", False, "The sum is wrong. Try NCCL_P2P_DISABLE=1, and tell the cluster's staff.")
    seen = f"{speed / 1e9:.2f} GB/s from each rank"
    if speed < SLOWEST_BYTES_A_SECOND:
        return Finding(
            "all-reduce", False, f"{seen}. Name the fast interface in NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME."
        )
    return Finding("all-reduce", True, seen)


def check_locking(ranks: Ranks, run_dir: Path) -> Finding:
    """Rank 0 takes a lock. Every rank must see it, and be kept out."""
    folder = next(path for path in (run_dir.absolute(), *run_dir.absolute().parents) if os.path.lexists(path))
    path = folder / ranks.from_main(lambda: f".doctor-{secrets.token_hex(4)}")
    lock, advice = Lock(path), "Choose a run.dir on a file system that every node can write to."

    def take() -> str | None:
        try:
            lock.acquire(0)
        except OSError as error:
            return f"Cannot write in {folder}: {error.strerror}. {advice}"
        return None

    try:
        problem = ranks.from_main(take) or _why_not_kept_out(path, advice)
        ranks.from_all(None)
    finally:
        lock.release()
    return Finding("locking", problem is None, problem or f"works in {folder}")


def check_wandb(ranks: Ranks, asked: str) -> Finding:
    mode = ranks.from_main(lambda: choose_mode(asked))
    advice = ". Mend that, or set wandb.mode=offline and upload later with `wandb sync`." * mode.is_problem
    return Finding("W&B", not mode.is_problem, f"{mode.name}: {mode.reason}{advice}")


def _why_not_kept_out(path: Path, advice: str) -> str | None:
    if not path.exists():
        return f"This node does not see what rank 0 writes in {path.parent}. {advice}"
    rival = Lock(path)
    with contextlib.suppress(Busy):
        rival.acquire(0)
        rival.release()
        return f"Two jobs could hold one lock in {path.parent}. {advice}"
    return None
