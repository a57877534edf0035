"""Times contenders in turn, each in processes of its own, so that a slow moment of the machine hits them all."""

import contextlib
import os
import select
import socket
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from benchmarks.launching import launch_command
from benchmarks.peers import python_with


@dataclass(frozen=True)
class Contender:
    title: str
    module: str
    options: str = ""
    ranks: int = 1
    peer: str | None = None


@dataclass
class Record:
    seconds: list[float] = field(default_factory=list)
    update: np.ndarray | None = None  # of the weights in one batch, flat
    warm_up: float = 0  # seconds


def race(
    workload: str, contenders: list[Contender], rounds: int, scratch: Path, peers: Path
) -> dict[Contender, Record]:
    records = {contender: Record() for contender in contenders}
    with contextlib.ExitStack() as stack:
        lines = {
            contender: stack.enter_context(_started(contender, workload, scratch, peers)) for contender in contenders
        }
        for _ in range(rounds):
            for contender, ranks in lines.items():
                for rank in ranks:
                    rank.send(True)
                seconds, updates, warm_ups = zip(*(rank.recv() for rank in ranks), strict=True)
                records[contender].seconds.append(max(seconds))
                records[contender].update = np.frombuffer(updates[0], "f4") if updates[0] else None
                records[contender].warm_up = max(warm_ups)
                print(f"{workload}: {contender.title}: {max(seconds):.4g} s", file=sys.stderr)
    return records


@contextlib.contextmanager
def _started(contender: Contender, workload: str, scratch: Path, peers: Path) -> Iterator[list[Connection]]:
    """A line to each of its ranks, once they have warmed up."""
    address = scratch / "socket"
    address.unlink(missing_ok=True)
    module = f"benchmarks.contenders.{contender.module}"
    command = launch_command(contender.ranks, module, str(address), workload, *contender.options.split())
    if contender.peer:
        command[0] = python_with(contender.peer, peers)
    # Idle contenders keep their processes, so JAX must not claim a whole GPU.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    with socket.create_server(str(address), family=socket.AF_UNIX) as server:
        process, ranks = subprocess.Popen(command, stdout=sys.stderr, env=environment), []
        try:
            while len(ranks) < contender.ranks:
                if process.poll() is not None:
                    sys.exit(f"{contender.title} failed to start.")
                if select.select([server], [], [], 0.2)[0]:
                    ranks.append(Connection(server.accept()[0].detach()))
            yield ranks
            for rank in ranks:
                rank.send(False)
            process.wait(60)
        finally:
            process.terminate()
