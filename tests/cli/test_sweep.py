"""Sweeps with real processes."""

import contextlib
import os
import signal
import subprocess
import sys

import yaml

from pcn_dist.cli.comparing import compare_runs
from pcn_dist.runs.report.comparison_tables import as_csv
from tests.support.processes import batches_logged, wait_until
from tests.support.runs import REPOSITORY, command, on_tiny, succeed, summary, train


def start_sweep(*arguments):
    program = [sys.executable, "-m", "pcn_dist", "sweep", *map(str, arguments)]
    return subprocess.Popen(program, cwd=REPOSITORY, stderr=subprocess.PIPE, text=True, start_new_session=True)


def test_a_sweep_that_is_killed_and_run_again_gives_the_table_of_single_runs(tmp_path, tiny):
    shared = [*on_tiny(tiny), "train.epochs=150", "train.evaluate_every=0", "checkpoint.every=100", "model.hidden=[8]"]
    arguments = ["digits-local", *shared, "learning.beta=0.01,0.1", f"run.dir={tmp_path}/sweep", "--baseline"]
    first, second = tmp_path / "sweep/beta=0.01", tmp_path / "sweep/beta=0.1"

    sweep = start_sweep(*arguments)
    wait_until(lambda: batches_logged(second) > 110, pause=0.005)
    os.killpg(sweep.pid, signal.SIGKILL)
    sweep.communicate()
    assert not (second / "summary.json").exists()
    first_log = (first / "log.txt").read_text()

    sweep = start_sweep(*arguments, "--jobs", 2)
    output = sweep.communicate()[1]
    assert sweep.returncode == 0 and ": 2 of 3." in output and "[2/2]" in output, output
    assert (first / "log.txt").read_text() == first_log and "Resuming from batch" in (second / "log.txt").read_text()
    groups = {yaml.safe_load(path.read_text())["wandb"]["group"] for path in tmp_path.glob("sweep/*/config.yaml")}
    assert groups == {"sweep"}

    for number, own in enumerate(["learning.rule=backprop", "learning.beta=0.1", "learning.beta=0.01"]):
        train(tmp_path / f"single/{number}", *shared, own, config="digits-local")
    assert as_csv(compare_runs([f"{tmp_path}/sweep"])) == as_csv(compare_runs([f"{tmp_path}/single"]))
    assert ": 0 of 3." in succeed("sweep", *arguments).err


def test_runs_that_fail_or_diverge_are_reported_and_stop_no_other(tmp_path, tiny):
    arguments = ["digits", *on_tiny(tiny), "inference.rate=1e9,0.02,0.05", f"run.dir={tmp_path}"]
    (tmp_path / "inference.rate=0.02").mkdir()
    (tmp_path / "inference.rate=0.02/report.html").write_text("mine")
    sweep = start_sweep(*arguments)
    output = sweep.communicate()[1]
    assert sweep.returncode == 1, output
    assert "inference.rate=1e9 diverged: The run diverged during inference" in output
    assert "inference.rate=0.02 failed: " in output and "report.html exists" in output
    assert "1 diverged, 1 failed, 1 finished" in output
    assert summary(tmp_path / "inference.rate=0.05")["status"] == "finished"

    again = command("sweep", "digits", *on_tiny(tiny), "inference.rate=1e9,0.05", f"run.dir={tmp_path}")
    assert again.status == 1 and ": 0 of 2." in again.err and "1e9 diverged" in again.err


def test_a_job_saves_and_ends_when_its_sweep_dies(tmp_path, tiny):
    sweep = start_sweep("digits", *on_tiny(tiny), "train.epochs=100000", "run.seed=0,1", f"run.dir={tmp_path}")
    try:
        wait_until(lambda: batches_logged(tmp_path / "seed=0") > 3)
        sweep.kill()
        sweep.communicate(timeout=60)  # which waits for every process that has its stderr
        wait_until(lambda: (tmp_path / "seed=0/summary.json").exists(), seconds=60)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(sweep.pid, signal.SIGKILL)
    assert summary(tmp_path / "seed=0")["status"] == "stopped" and not (tmp_path / "seed=1").exists()
