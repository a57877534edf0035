"""Real ranks: processes joined through gloo, started by `accelerate launch` or, much faster, by a fork server."""

import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pcn_dist.cli.main import main
from tests.support.runs import REPOSITORY, without_report

_FORK_SERVER = multiprocessing.get_context("forkserver")
_FORK_SERVER.set_forkserver_preload(
    [
        "pcn_dist.training.job",
        "pcn_dist.training.sharded.placement",
        "pcn_dist.runs.report.page",
        "accelerate",
        "torchvision",
        "pytest",
        "tests.support.processes",
    ]
)


def wait_until(condition, seconds=120, pause=0.02):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(pause)


def batches_logged(folder):
    path = Path(folder, "metrics.jsonl")
    return path.read_bytes().count(b"\n") if path.exists() else 0


def launch(*arguments, ranks=2, config="cpu", program=("-m", "pcn_dist"), **options):
    """`pcn-dist` under `accelerate launch`, with its output piped."""
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", f"launch/{config}.yaml"]
    return subprocess.Popen(
        [*launcher, "--num_processes", str(ranks), *map(str, (*program, *arguments))],
        cwd=REPOSITORY,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


class Job:
    """`pcn-dist train` on `ranks` processes. Each first calls `prepare`, which must be picklable."""

    def __init__(self, folder, *overrides, ranks=2, prepare=None, config="digits"):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        arguments = ["train", str(config), f"run.dir={folder}", *map(str, overrides)]
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": ranks, "LOCAL_WORLD_SIZE": ranks}
        self.ranks = []
        for rank in range(ranks):
            own = shared | {"RANK": rank, "LOCAL_RANK": rank} if ranks > 1 else {}
            environment = os.environ | {name: str(value) for name, value in own.items()}
            self.ranks.append(
                _FORK_SERVER.Process(target=_rank, args=(arguments, environment, self._log.name, prepare), daemon=True)
            )
            self.ranks[-1].start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for rank in self.ranks:
            rank.kill()
        self._log.close()

    @property
    def output(self):
        return Path(self._log.name).read_text()

    def wait(self, seconds=120):
        """Each rank's exit status."""
        wait_until(lambda: not any(rank.is_alive() for rank in self.ranks), seconds)
        return [rank.exitcode for rank in self.ranks]


def train_on(ranks, folder, *overrides, prepare=None, config="digits"):
    """Returns the job's output."""
    with Job(folder, *overrides, ranks=ranks, prepare=prepare, config=config) as job:
        assert job.wait() == [0] * ranks, job.output
        return job.output


def _rank(arguments, environment, log, prepare):
    os.environ.clear()
    os.environ.update(environment)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    if prepare:
        prepare()
    with without_report():
        sys.exit(main(arguments))
