"""Runs that go wrong, and going on from a run's folder."""

import json
import shutil

import numpy as np
import pytest
from torch.testing import assert_close

import pcn_dist
from pcn_dist.inference.stats import StepMetrics
from pcn_dist.runs.checkpoints import Health
from pcn_dist.training.experiment.experiment import Experiment
from pcn_dist.training.health import Diverged, HealthCheck
from tests.support.runs import (
    command,
    history,
    metrics,
    on_tiny,
    refusal,
    succeed,
    summary,
    train,
    weights,
    without_report,
)
from tests.support.variants import experiment_of

OUTGROWS_ITS_RATE = [
    "model={activation: relu, label_error: squared}",
    "learning={rate: 0.03, schedule: constant, warmup: 0.5}",
    "inference.steps=30",
    "checkpoint.every=10",
    "train.evaluate_every=0",
]


def resume(*arguments):
    with without_report():
        return succeed("resume", *arguments)


def metrics_of(energies):
    return StepMetrics(energies, np.empty((0, 1)), 0, 0, [], 0, 1)


def test_inference_that_explodes_warns_once_is_counted_and_ends_the_run(tmp_path):
    result = command("train", "digits", "inference.rate=5", "train.epochs=2", f"run.dir={tmp_path}")
    assert (
        result.status == 1
        and result.err.count("Inference raised the energy") == 1
        and "inference.rate, now 5" in result.err
    )
    assert (
        summary(tmp_path)["status"] == "diverged"
        and summary(tmp_path)["energy_raised_batches"] == len(metrics(tmp_path)) > 0
    )
    assert "energy_raised_batches" in (tmp_path / "report.html").read_text()


def test_a_spike_like_the_papers_is_ridden_out_and_a_lasting_one_is_not():
    check, health = HealthCheck(experiment_of([])), Health()
    calm, exploding = np.array([[100.0], [10.0]]), np.array([[100.0], [1e9]])
    for batch, energies in enumerate([calm] * 300 + [exploding] * 40 + [calm] * 60, 1):
        health = check(health, batch, metrics_of(energies), 0)
    check.at_the_end(health, 400)
    assert health.raised == 40
    with pytest.raises(Diverged, match="batches in a row"):
        for batch in range(401, 600):
            health = check(health, batch, metrics_of(exploding), 0)


def test_weights_that_explode_under_calm_inference_draw_one_warning(said):
    check, health = HealthCheck(experiment_of([])), Health()
    for batch, energy in enumerate([1.0] * 30 + [1e4] * 30, 1):
        health = check(health, batch, metrics_of(np.array([[energy], [0.99 * energy]])), 0)
    assert said.text.count("Learning has raised the energy") == 1 and "batch 31" in said.text and not health.raised
    check(health, 61, metrics_of(np.array([[1e4], [1e5]])), 0)
    assert said.text.count("Inference raised the energy") == 1


def test_after_a_divergence_the_advice_leads_back_to_a_good_model(tmp_path):
    with without_report():
        result = command("train", "digits", *OUTGROWS_ITS_RATE, "inference.rate=0.3", f"run.dir={tmp_path}")
    assert result.status == 1 and f"pcn-dist resume {tmp_path} inference.rate=" in result.err
    assert f"pcn-dist resume {tmp_path} inference.rate=0.03" in refusal(
        "train", tmp_path / "config.yaml", "inference.rate=0.03"
    )
    healthy, lost = summary(tmp_path)["healthy_batch"], history(tmp_path)
    assert json.loads(succeed("evaluate", tmp_path, "--checkpoint", "healthy").out)["test/top1"] > 0.9
    assert f"Resuming from batch {healthy}." in resume(tmp_path, "inference.rate=auto", "inference.steps=10").err
    assert summary(tmp_path)["test/top1"] > 0.9
    assert {"batch": healthy, "key": "inference.rate", "from": 0.3, "to": "auto"} in summary(tmp_path)["changes"]
    assert [row["batch"] for row in metrics(tmp_path)] == list(range(1, 461)) and history(
        tmp_path / "abandoned/1"
    ) == lost
    succeed("report", tmp_path)


def test_auto_finishes_that_run(tmp_path):
    train(tmp_path, *OUTGROWS_ITS_RATE, "inference.rate=auto")
    rates = [row["train/inference_rate"] for row in metrics(tmp_path)]
    assert (
        summary(tmp_path)["test/top1"] >= 0.9
        and rates[-1] < rates[0] / 2
        and not summary(tmp_path)["energy_raised_batches"]
    )


def test_the_best_checkpoint_is_never_pruned_and_can_be_chosen(tmp_path, tiny):
    options = [*on_tiny(tiny), "train.epochs=8", "data.validation=8", "checkpoint={best: top3, keep: 1, every: 1}"]
    train(tmp_path, *options)
    scored = [row for row in metrics(tmp_path) if "validation/top3" in row]
    best, final = max(scored, key=lambda row: row["validation/top3"])["batch"], weights(tmp_path)
    assert best == summary(tmp_path)["best/batch"] < 16
    at_best = pcn_dist.load(tmp_path, checkpoint="best").network.state_dict()
    assert_close(at_best, pcn_dist.load(tmp_path, checkpoint=best).network.state_dict(), rtol=0, atol=0)
    assert f"It has: {best}, 16" in refusal("resume", tmp_path, "--checkpoint", 15)
    assert f"Resuming from batch {best}." in resume(tmp_path, "--checkpoint", "best").err
    assert_close(weights(tmp_path), final, rtol=0, atol=0)


def test_resume_changes_only_rates_and_steps_and_a_later_job_keeps_the_change(tmp_path, tiny):
    train(tmp_path, *on_tiny(tiny), "learning={schedule: constant, warmup: 0}", "train.max_batches=2")
    assert "model.activation was" in refusal("resume", tmp_path, "model.activation=tanh", "learning.rate=0.001")
    resume(tmp_path, "learning.rate=0.001", "learning.steps=2", "train.max_batches=4")
    train(tmp_path, "train.max_batches=6", config=tmp_path / "config.yaml")
    assert [row["train/rate"] for row in metrics(tmp_path)] == [0.005] * 2 + [0.001] * 4
    assert [change["key"] for change in summary(tmp_path)["changes"]] == ["learning.steps", "learning.rate"]


def test_a_runs_config_belongs_to_the_folder_that_it_is_in(tmp_path, tiny, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train("old", *on_tiny(tiny), "train.max_batches=2")
    shutil.copytree(shutil.move("old", "new"), "copy")
    with without_report():
        succeed("train", "new/config.yaml", "train.max_batches=3")
        succeed("train", "copy/config.yaml", "train.max_batches=5")
    assert [len(metrics(name)) for name in ("new", "copy")] == [3, 5] and not (tmp_path / "old").exists()


def test_each_batch_is_read_only_after_the_next_was_launched(tmp_path, monkeypatch):
    events, train_on = [], Experiment.train_on
    for name in ("recorder._SNAPSHOT_SECONDS", "loop._SLOW_SECONDS"):
        monkeypatch.setattr(f"pcn_dist.training.{name}", 1e9)
    monkeypatch.setattr(Experiment, "train_on", lambda *a: events.append(len(metrics(tmp_path))) or train_on(*a))
    train(tmp_path, "train.max_batches=7", "checkpoint={every: 5, seconds: 0}")
    assert events == [0, 1, 1, 2, 3, 5, 5]  # the first batch is read at once, as is one that is saved
