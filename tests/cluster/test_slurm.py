"""The sbatch scripts on a real two-node Slurm."""

import os
import re

import pytest
import torch
import yaml
from torch.testing import assert_close

from tests.support import wandb_log
from tests.support.processes import batches_logged, wait_until
from tests.support.runs import REPOSITORY, metrics, on_tiny, summary, train, weights


def test_two_nodes_with_unequal_gpus_match_one_process(cluster, tmp_path, tiny):
    """Slurm hands out the GPUs, though nothing can compute on them."""
    overrides = [*on_tiny(tiny), "model.hidden=[16, 8]", "learning.epsilon=1e-4", "wandb.name=two words; $HOME *"]
    job = cluster.submit("--gpus=3", "train.sbatch", "digits", *overrides, f"run.dir={tmp_path}/a b")
    train(tmp_path / "alone", *overrides)
    assert cluster.wait(job) == ["COMPLETED"], cluster.log(job)
    assert [summary(tmp_path / "a b")[key] for key in ("world_size", "nodes", "slurm_job_id")] == [3, 2, job]
    assert "outnumber its CPUs" in cluster.log(job)
    assert yaml.safe_load((tmp_path / "a b/config.yaml").read_text())["wandb"]["name"] == "two words; $HOME *"
    assert_close(weights(tmp_path / "a b"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize("event", ["time limit", "preemption"])
def test_a_warned_or_preempted_job_requeues_and_completes_with_one_history(cluster, tmp_path, event):
    overrides = ["train.epochs=25", "train.evaluate_every=0", "wandb.mode=offline"]
    job = cluster.submit("--nodes=2" if event == "time limit" else "--nodes=1", "train.sbatch", "digits", *overrides)
    folder = cluster.folder / f"runs/digits-{job}"
    wait_until(lambda: batches_logged(folder) > 0)
    if event == "preemption":
        cluster.run("sbatch", "--partition=high", "--nodes=2", "--exclusive", "--wrap=true")
    else:
        cluster.run("scancel", "--batch", "--signal=USR1", job)
    assert cluster.wait(job) == ["COMPLETED"] and cluster.show(job, "Restarts") == ["1"], cluster.log(job)
    assert summary(folder)["status"] == "finished" and "Resuming from batch" in cluster.log(job)
    batches = list(range(1, summary(folder)["batches"] + 1))
    logged = [row for path in wandb_log.segments(folder) for row in wandb_log.rows(path)]
    assert [row["batch"] for row in metrics(folder)] == [row["batch"] for row in logged] == batches
    assert len({path.name for path in wandb_log.segments(folder)}) == 1


@pytest.mark.parametrize(
    ("sync", "announcement"),
    [
        (["learning.sync=fsdp"], "sharded over 2 ranks"),
        (["learning.sync=stages", "inference.method=inversion", "train.micro_batch=32"], "the bubble is 33%"),
    ],
    ids=["fsdp", "stages"],
)
def test_a_preempted_sharded_job_requeues_and_completes_with_one_history(cluster, tmp_path, sync, announcement):
    model = "model={kind: module, factory: 'pcn_dist.zoo:ResNet', args: {widths: [4, 4], channels: 1}}"
    overrides = ["model=null", model, "inference=null", "inference.steps=2", *sync]
    overrides += ["train={epochs: 4, evaluate_every: 0}", "wandb.mode=offline"]
    job = cluster.submit("--nodes=2", "train.sbatch", "digits", *overrides)
    folder = cluster.folder / f"runs/digits-{job}"
    wait_until(lambda: batches_logged(folder) > 1, 300)
    cluster.run("sbatch", "--partition=high", "--nodes=2", "--exclusive", "--wrap=true")
    assert cluster.wait(job) == ["COMPLETED"] and cluster.show(job, "Restarts") == ["1"], cluster.log(job)
    assert cluster.log(job).count(announcement) == 2 and "Resuming from batch" in cluster.log(job)
    assert summary(folder)["status"] == "finished" and list(folder.glob("checkpoints/*.shards"))
    batches = list(range(1, summary(folder)["batches"] + 1))
    logged = [row for path in wandb_log.segments(folder) for row in wandb_log.rows(path)]
    assert [row["batch"] for row in metrics(folder)] == [row["batch"] for row in logged] == batches
    assert len({path.name for path in wandb_log.segments(folder)}) == 1


@pytest.mark.parametrize(
    ("flags", "ranks", "cpus"),
    [
        ("--nodes=2 --ntasks-per-node=2 --gpus-per-task=1 --cpus-per-task=3", 4, 12),
        ("--ntasks=3 --gpus-per-task=1", 3, 3),
        ("--gpus=4 --ntasks-per-gpu=1", 4, 4),
        ("--nodes=2 --gres=gpu:2 --cpus-per-task=4", 4, 8),
        ("--nodes=2 --gpus-per-node=2 --cpus-per-gpu=2", 4, 8),
        ("--nodes=2 --ntasks-per-node=2", 4, 4),
    ],
)
def test_every_way_of_asking_hands_the_whole_allocation_to_the_launchers(cluster, tmp_path, flags, ranks, cpus):
    """Here `python` only tells what a launcher was given. The test of unequal nodes goes on from there."""
    (tmp_path / "python").write_text(
        f'#!/bin/bash\ncase "$*" in *templates*) echo {REPOSITORY};; *print-run-dir*) echo {tmp_path};;\n'
        '*) echo "launcher $(($8 / $6)) $SLURM_CPUS_ON_NODE ${CUDA_VISIBLE_DEVICES:-cpu}";; esac\n'
    )
    (tmp_path / "python").chmod(0o755)
    job = cluster.submit(flags, "train.sbatch", "digits", environment=[f"PATH={tmp_path}:{os.environ['PATH']}"])
    assert cluster.wait(job) == ["COMPLETED"], cluster.log(job)
    launchers = re.findall(r"launcher (\d+) (\d+) (\S+)", cluster.log(job))
    assert [sum(int(own[column]) for own in launchers) for column in (0, 1)] == [ranks, cpus]
    assert all(gpus == "cpu" or len(gpus.split(",")) == int(count) for count, _, gpus in launchers)


def test_bare_srun_joins_into_one_job(cluster, tmp_path, tiny):
    overrides = [*on_tiny(tiny), "learning.epsilon=1e-4"]
    cluster.run(
        "srun",
        "--nodes=2",
        "--ntasks=3",
        "--distribution=cyclic",
        "pcn-dist",
        "train",
        "digits",
        *overrides,
        f"run.dir={tmp_path}/three",
    )
    train(tmp_path / "alone", *overrides)
    assert [summary(tmp_path / "three")[key] for key in ("world_size", "nodes")] == [3, 2]
    assert_close(weights(tmp_path / "three"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this torch can use a GPU")
def test_a_job_with_gpus_that_torch_cannot_use_fails_at_once(cluster, tmp_path):
    job = cluster.submit(
        "--gpus=1", "train.sbatch", "digits", f"run.dir={tmp_path}/run", environment=["-u", "ACCELERATE_USE_CPU"]
    )
    assert cluster.wait(job) == ["FAILED"] and not (tmp_path / "run").exists()
    assert "torch can use none" in cluster.log(job) and "torch build" in cluster.log(job)


def test_doctor_under_sbatch(cluster):
    job = cluster.submit("--nodes=2", "train.sbatch", "doctor", "--no-compile")
    assert cluster.wait(job) == ["COMPLETED"] and "2 reached" in cluster.log(job), cluster.log(job)
    assert "from each rank to the next" in cluster.log(job)
    assert "in shards over 2 ranks" in cluster.log(job)
    assert "GB/s" in cluster.log(job) and cluster.log(job).count("All checks passed") == 1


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
    (tmp_path / "sets").write_text("# widths\r\nmodel.hidden=[4]\r\n\r\n'model.hidden=[6, 5]' # wide\r\n", "utf-16")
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
