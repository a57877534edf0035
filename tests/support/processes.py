"""Real ranks: processes joined through gloo, started by `accelerate launch` or, much faster, by a fork server."""

import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from pcn_dist.cli import main as entry_point
from tests.support.runs import REPOSITORY, without_report

_FORK_SERVER = multiprocessing.get_context("forkserver")
# The fork server imports these once, so that no rank has to.
_PRELOADED = [
    "pcn_dist.training.job",
    "pcn_dist.training.sharded.placement",
    "pcn_dist.runs.report.page",
    "accelerate",
    "torchvision",
    "pytest",
    "tests.support.hooks",
    "tests.support.processes",
]
# These take seconds, so it imports them only if the tests that were collected have.
_PRELOADED_IF_USED = ["transformers.modeling_utils", "transformers.models.auto.modeling_auto", "timm", "wandb"]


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


class Forked:
    """`work()` on `ranks` processes from the fork server. Each first calls `prepare`. Both must be picklable."""

    def __init__(self, work, ranks=2, prepare=None):
        used = [name for name in _PRELOADED_IF_USED if name.partition(".")[0] in sys.modules]
        _FORK_SERVER.set_forkserver_preload(_PRELOADED + used)  # only the first job starts the server
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": ranks, "LOCAL_WORLD_SIZE": ranks}
        self.ranks = []
        for rank in range(ranks):
            own = shared | {"RANK": rank, "LOCAL_RANK": rank} if ranks > 1 else {}
            environment = os.environ | {name: str(value) for name, value in own.items()}
            self.ranks.append(
                _FORK_SERVER.Process(target=_rank, args=(work, environment, self._log.name, prepare), daemon=True)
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

    def succeed(self, seconds=120):
        """Returns the output, once every rank has ended well."""
        with self:
            assert self.wait(seconds) == [0] * len(self.ranks), self.output
            return self.output


class Job(Forked):
    """`pcn-dist train` on `ranks` processes."""

    def __init__(self, folder, *overrides, ranks=2, prepare=None, config="digits"):
        super().__init__(partial(_command, "train", config, f"run.dir={folder}", *overrides), ranks, prepare)


def train_on(ranks, folder, *overrides, prepare=None, config="digits"):
    """Returns the job's output."""
    return Job(folder, *overrides, ranks=ranks, prepare=prepare, config=config).succeed()


def command_on(ranks, *arguments):
    """Returns the output of any command of `pcn-dist`."""
    return Forked(partial(_command, *arguments), ranks).succeed()


def script_on(ranks, script, *arguments):
    """Returns the output of a script."""
    return Forked(partial(_script, script, *arguments), ranks).succeed(400)


def _command(*arguments):
    entry_point._WAIT_FOR_FIRST_RANK_SECONDS = 0.5  # after an error, for a launcher that these ranks do not have
    with without_report():
        return entry_point.main([str(argument) for argument in arguments])


def _script(*arguments):
    sys.argv = [str(argument) for argument in arguments]
    runpy.run_path(sys.argv[0], run_name="__main__")


def _rank(work, environment, log, prepare):
    os.environ.clear()
    os.environ.update(environment)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    if prepare:
        prepare()
    sys.exit(work())
