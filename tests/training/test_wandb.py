"""Real W&B, offline."""

import socket
import time
from functools import partial

import pytest
import wandb
import yaml

from pcn_dist.experiment.config_files import config_for_training
from tests.support import hooks, wandb_log
from tests.support.processes import train_on
from tests.support.runs import REPOSITORY, metrics, on_tiny, summary, train


@pytest.fixture(autouse=True)
def fresh_wandb():
    yield
    wandb.teardown()


def test_an_offline_run_holds_what_was_logged(tmp_path, tiny, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")  # with no key, `auto` is offline
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    result = train(tmp_path, *on_tiny(tiny), "wandb.group=trial", report=True)
    (segment,) = wandb_log.segments(tmp_path)
    *rows, figures = wandb_log.rows(segment)
    assert [{k: v for k, v in row.items() if k[0] != "_"} for row in rows] == metrics(tmp_path)
    assert {"test/top1", "energy/up0", "time/inference", "time/communication", "time/samples_per_second"} < set(
        rows[-1]
    )
    assert {"energy_by_epoch", "energy_by_batch", "confusion"} < {k.split("/")[-1].split(".")[0] for k in figures}
    run = next(wandb_log.records(segment, "run"))
    config = wandb_log.as_dict(run.config.update)
    assert run.run_group == "trial" and config["train"]["batch_size"] == 11
    assert config["job"]["slurm_job_id"] == "77" and {"nodes", "device", "version/torch"} < set(config["job"])
    assert f"wandb sync {tmp_path}/wandb/offline-run-*" in result.err


def test_two_ranks_and_a_resume_make_one_history(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "wandb.mode=offline"]
    train_on(2, tmp_path, *overrides, prepare=partial(hooks.during_batch, 2, "stop file"))
    time.sleep(1)  # W&B names a segment by the second that it starts in
    train_on(2, tmp_path, *overrides)
    segments = wandb_log.segments(tmp_path)
    assert len(segments) == 2 and len({next(wandb_log.records(path, "run")).run_id for path in segments}) == 1
    rows = [row for path in segments for row in wandb_log.rows(path) if "train/energy" in row]
    assert [row["batch"] for row in rows] == [1, 2, 3, 4, 5, 6]
    assert all(any(m.step_metric == "batch" for m in wandb_log.records(path, "metric")) for path in segments)


def test_a_server_that_never_answers_means_offline(tmp_path, tiny, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        result = train(tmp_path, *on_tiny(tiny), "wandb.mode=online")
    assert "out of reach; logging offline" in result.err and len(wandb_log.segments(tmp_path)) == 1


@pytest.mark.parametrize("broken", ["wandb.init", "accelerate.tracking.WandBTracker.log"])
def test_a_failure_of_wandb_never_stops_training(tmp_path, tiny, monkeypatch, broken):
    monkeypatch.setattr(broken, lambda *_, **__: 1 / 0)
    result = train(tmp_path, *on_tiny(tiny), "wandb.mode=offline")
    assert result.err.count("W&B failed") == 1 and summary(tmp_path)["status"] == "finished"


def test_the_sweep_file_gives_valid_configs_in_folders_of_their_own(monkeypatch):
    sweep = yaml.safe_load((REPOSITORY / "configs/sweeps/wandb.yaml").read_text())
    name, *fixed = sweep["command"][sweep["command"].index("train") + 1 : -1]
    chosen = {key: spec.get("max") or spec["values"][-1] for key, spec in sweep["parameters"].items()}
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "abc")
    config = config_for_training(name, [*fixed, *(f"--{key}={value}" for key, value in chosen.items())])
    assert config.learning.rate == chosen["learning.rate"] and config.run.dir == "runs/digits-abc"
    assert config.data.validation and sweep["metric"]["name"].startswith("validation/")
