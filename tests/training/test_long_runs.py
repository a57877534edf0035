"""Evaluation within an epoch, and how a language model's run may end."""

import math
from unittest import mock

import pytest
from torch import nn

import pcn_dist
from tests.support.runs import command, metrics, succeed, summary, train, without_report

ONE_EPOCH = ["train.epochs=1", "train.batch_size=100", "data.validation=297", "checkpoint.best=top1"]  # 12 batches


def evaluations(run):
    return {row["batch"]: row for row in metrics(run) if "validation/count" in row}


def test_evaluations_come_every_so_many_batches_and_only_the_last_reads_all(tmp_path):
    train(tmp_path, *ONE_EPOCH, "train.evaluate_batches=5", "train.evaluate_samples=40")
    counts = {batch: row["validation/count"] for batch, row in evaluations(tmp_path).items()}
    assert counts == {5: 40, 10: 40, 12: 297}
    assert summary(tmp_path)["test/count"] == pcn_dist.load(tmp_path).evaluate()["test/count"] > 40


def test_the_best_is_chosen_among_scores_of_the_same_samples(tmp_path):
    options = [*ONE_EPOCH, "train.evaluate_samples=40", "train.max_batches=4"]
    train(tmp_path / "short", *options)
    train(tmp_path / "longer", *options, "train.max_batches=5", "train.evaluate_batches=4")
    on_the_sample = evaluations(tmp_path / "longer")[4]["validation/top1"]
    short = summary(tmp_path / "short")
    assert short["best/value"] == on_the_sample != short["validation/top1"]


def test_early_stopping_ends_a_run_within_its_epoch(tmp_path):
    options = [*ONE_EPOCH, "learning.rate=1e-12", "train.evaluate_every=0", "train.evaluate_batches=2"]
    train(tmp_path, *options, "train.evaluate_samples=40", "train.early_stopping=2")
    assert [summary(tmp_path)[key] for key in ("status", "batches", "best/batch")] == ["finished", 6, 2]
    assert summary(tmp_path)["validation/count"] == 297

    # Scores of another sample cannot be compared with the earlier ones, so the count begins again.
    train(tmp_path, *options, "train.evaluate_samples=50", "train.early_stopping=3")
    assert [summary(tmp_path)[key] for key in ("batches", "best/batch", "best/samples")] == [12, 8, 50]


def test_preparing_the_data_evaluates_nothing_and_the_run_can_go_on(tmp_path):
    with mock.patch("pcn_dist.training.loop.evaluate", side_effect=AssertionError):
        train(tmp_path, "train.max_batches=0", report=True)
    assert summary(tmp_path)["status"] == "finished"
    assert not any(key.startswith("test/") for key in summary(tmp_path))
    assert "test/top1" in succeed("evaluate", tmp_path).out
    train(tmp_path, "train.max_batches=2")
    assert "test/top1" in summary(tmp_path)


def language_run(tmp_path, text, *overrides):
    (path := tmp_path / "a.txt").write_text(text)
    options = [f"data.source={path}", f"run.dir={tmp_path}/run", "data.context=8", "train.batch_size=8"]
    options += ["model.args={blocks: 2, width: 16, heads: 2}", "learning={schedule: constant, warmup: 0, clip: null}"]
    with without_report():
        return command("train", "shakespeare-gpt", *options, *overrides)


@pytest.mark.parametrize("rule", ["hebbian", "backprop"])
def test_a_language_model_that_ends_far_above_guessing_has_diverged(tmp_path, rule):
    text = "the tide turns and every boat swings to face it " * 60
    result = language_run(tmp_path, text, "learning.rate=3", "train.max_batches=10", f"learning.rule={rule}")
    assert result.status != 0 and summary(tmp_path / "run")["status"] == "diverged"
    assert f"guessing gives {math.log(len(set(text))):.3g}" in result.err and "Lower learning.rate" in result.err


class Bigrams(nn.Sequential):
    def __init__(self, classes, **_):
        super().__init__(nn.Embedding(classes, 8), nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, classes))


def test_a_test_text_unlike_the_training_text_draws_a_warning_and_keeps_the_model(tmp_path):
    options = [f"model.factory={__name__}:Bigrams", "learning.rate=0.05", "train.max_batches=20"]
    result = language_run(tmp_path, "ab" * 900 + "a" * 200, *options)
    assert result.status == 0 and "warning: At the end the test loss is" in result.err and "overfitted" in result.err
