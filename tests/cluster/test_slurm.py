"""The sbatch scripts on a real two-node Slurm, which lives in a network namespace of its own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from torch.testing import assert_close

from tests.support import wandb_log
from tests.support.processes import batches_logged, wait_until
from tests.support.runs import REPOSITORY, metrics, on_tiny, summary, train, weights

pytestmark = pytest.mark.xdist_group("slurm")
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


class Cluster:
    def __init__(self, process_id, config, folder):
        self.enter, self.folder = ["nsenter", "--target", process_id, "--net"], folder
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # an active environment
        self.environment = os.environ | {"SLURM_CONF": config, "PATH": path}

    def run(self, *arguments):
        command = [*self.enter, *map(str, arguments)]
        return subprocess.check_output(command, env=self.environment, cwd=self.folder, text=True, timeout=60).strip()

    def submit(self, flags, script, *arguments):
        return self.run("sbatch", "--parsable", *flags.split(), REPOSITORY / "slurm" / script, *arguments)

    def show(self, job, field):
        return re.findall(rf"\b{field}=(\S+)", self.run("scontrol", "show", "job", job))

    def wait(self, job):
        """The final state of the job, or of each task of an array."""
        wait_until(lambda: all(state in ENDED for state in self.show(job, "JobState")), 300, pause=0.5)
        return self.show(job, "JobState")

    def log(self, job):
        return "".join(path.read_text() for path in self.folder.glob(f"slurm-{job}[._]*"))


@pytest.fixture(scope="module")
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


def test_two_nodes_match_one_process(cluster, tmp_path, tiny):
    """Slurm hands out the GPUs, though nothing can compute on them."""
    overrides = [*on_tiny(tiny), "model.hidden=[16, 8]", "learning.epsilon=1e-4", "wandb.name=two words; $HOME *"]
    job = cluster.submit("--nodes=2 --gpus-per-node=2", "train.sbatch", "digits", *overrides, f"run.dir={tmp_path}/a b")
    train(tmp_path / "alone", *overrides)
    assert cluster.wait(job) == ["COMPLETED"], cluster.log(job)
    assert [summary(tmp_path / "a b")[key] for key in ("world_size", "nodes", "slurm_job_id")] == [4, 2, job]
    assert yaml.safe_load((tmp_path / "a b/config.yaml").read_text())["wandb"]["name"] == "two words; $HOME *"
    assert_close(weights(tmp_path / "a b"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)


def test_a_warned_job_requeues_and_completes_with_one_history(cluster, tmp_path):
    overrides = ["train.epochs=60", "train.evaluate_every=0"]
    job = cluster.submit("--nodes=2", "train.sbatch", "digits", *overrides, "wandb.mode=offline")
    folder = cluster.folder / f"runs/digits-{job}"
    wait_until(lambda: batches_logged(folder) > 0)
    cluster.run("scancel", "--batch", "--signal=USR1", job)
    assert cluster.wait(job) == ["COMPLETED"] and cluster.show(job, "Restarts") == ["1"], cluster.log(job)
    assert summary(folder)["status"] == "finished" and "Resuming from batch" in cluster.log(job)
    batches = list(range(1, summary(folder)["batches"] + 1))
    logged = [row for path in wandb_log.segments(folder) for row in wandb_log.rows(path) if "train/energy" in row]
    assert [row["batch"] for row in metrics(folder)] == [row["batch"] for row in logged] == batches
    assert len({path.name for path in wandb_log.segments(folder)}) == 1


def test_scancel_leaves_a_resumable_run(cluster, tmp_path):
    job = cluster.submit("--nodes=1", "train.sbatch", "digits", "train.epochs=100000", f"run.dir={tmp_path}")
    wait_until(lambda: batches_logged(tmp_path) > 3)
    cluster.run("scancel", job)
    assert cluster.wait(job) == ["CANCELLED"] and cluster.show(job, "Restarts") == ["0"]
    done = summary(tmp_path)["batches"]
    assert summary(tmp_path)["status"] == "stopped" and done > 0, cluster.log(job)
    assert f"Resuming from batch {done}." in train(tmp_path, "train.epochs=100000", f"train.max_batches={done + 1}").err


def test_an_array_gives_separate_runs_in_one_group(cluster, tmp_path, tiny):
    overrides = [*on_tiny(tiny), "wandb.mode=offline", f"run.dir={tmp_path}/seeds"]
    job = cluster.submit("--array=3,4", "sweep.sbatch", "digits", *overrides)
    assert cluster.wait(job) == ["COMPLETED"] * 2, cluster.log(job)
    folders = [tmp_path / "seeds" / task for task in "34"]
    assert [yaml.safe_load((folder / "config.yaml").read_text())["run"]["seed"] for folder in folders] == [3, 4]
    runs = [next(wandb_log.records(wandb_log.segments(folder)[0], "run")) for folder in folders]
    assert [run.run_group for run in runs] == ["seeds", "seeds"] and runs[0].run_id != runs[1].run_id


def test_an_array_over_override_sets(cluster, tmp_path, tiny):
    (tmp_path / "sets").write_bytes(b"# widths\r\nmodel.hidden=[4]\r\n\r\n'model.hidden=[6, 5]' run.seed=9\r\n")
    arguments = ["--sets", tmp_path / "sets", "digits", *on_tiny(tiny), f"run.dir={tmp_path}"]
    job = cluster.submit("--array=1,2", "sweep.sbatch", *arguments)
    assert sorted(cluster.wait(job)) == ["COMPLETED", "FAILED"] and "has no set number 2" in cluster.log(job)
    assert list(weights(tmp_path / "1")["up1.weight"].shape) == [5, 6]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [("learning.rat=1", "Did you mean learning.rate?"), ("model.kind=readout inference.rate=1e9", "diverged")],
)
def test_a_real_failure_ends_failed_and_is_not_requeued(cluster, overrides, message):
    job = cluster.submit("--nodes=1", "train.sbatch", "digits", *overrides.split())
    assert cluster.wait(job) == ["FAILED"] and cluster.show(job, "Restarts") == ["0"]
    assert message in cluster.log(job)
