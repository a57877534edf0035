"""A real two-node Slurm, which lives in a network namespace of its own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import wait_until
from tests.support.runs import REPOSITORY

ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


class Cluster:
    def __init__(self, process_id, config, folder):
        self.enter, self.folder = ["nsenter", "--target", process_id, "--net"], folder
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # an active environment
        self.environment = os.environ | {"SLURM_CONF": config, "PATH": path}

    def run(self, *arguments):
        command = [*self.enter, *map(str, arguments)]
        return subprocess.check_output(command, env=self.environment, cwd=self.folder, text=True, timeout=300).strip()

    def submit(self, flags, script, *arguments, environment=()):
        return self.run(
            "env", *environment, "sbatch", "--parsable", *flags.split(), REPOSITORY / "slurm" / script, *arguments
        )

    def show(self, job, field):
        return re.findall(rf"\b{field}=(\S+)", self.run("scontrol", "show", "job", job))

    def wait(self, job):
        """The final state of the job, or of each task of an array."""
        wait_until(lambda: all(state in ENDED for state in self.show(job, "JobState")), 300, pause=0.5)
        return self.show(job, "JobState")

    def log(self, job):
        return "".join(path.read_text() for path in self.folder.glob(f"slurm-{job}[._]*"))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    give_up = pytest.fail if os.environ.get("PCN_DIST_REQUIRE_SLURM") else pytest.skip
    if os.geteuid() != 0:
        give_up("a local Slurm needs root")
    if not all(shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin") for tool in ("slurmctld", "munged", "ip")):
        give_up("Slurm is not installed; .ci/run shows how")
    if subprocess.run(["unshare", "--net", "true"]).returncode:
        pytest.skip("a local Slurm needs the right to make a network namespace")
    # The cluster lives until its standard input closes.
    command = ["bash", REPOSITORY / "tests/support/local-slurm.sh", "sh", "-c", 'echo $$ "$SLURM_CONF"; cat']
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Cluster(*process.stdout.readline().split(), tmp_path_factory.mktemp("submitted from"))
