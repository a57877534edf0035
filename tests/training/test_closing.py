"""No failure in describing a finished run costs its model, or fails it."""

import os
import shutil
import signal
import threading
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from pcn_dist.module.fsdp.sharding import Sharding
from pcn_dist.training import loop
from pcn_dist.training.evaluation import closing
from tests.support.processes import Job, train_on
from tests.support.runs import history, on_tiny, refusal, summary, train, weights
from tests.training.test_fsdp import FSDP, on_text


def out_of_memory(*arguments):
    raise torch.OutOfMemoryError("no room")


@pytest.mark.parametrize(
    ("step", "warning"),
    [
        ("pcn_dist.training.evaluation.closing.describe_inference", "the summary lacks the measures"),
        ("pcn_dist.training.evaluation.inference_effect._measure_under_each_nudge", "evaluation lacks the measures"),
        ("pcn_dist.training.evaluation.closing.sample_images", "the report lacks its sample images"),
        ("pcn_dist.training.recorder.Recorder._write_report", "The run has no report"),
    ],
)
def test_the_model_is_written_first_and_a_failed_report_only_warns(tmp_path, tiny, step, warning):
    train(tmp_path / "whole", *on_tiny(tiny))
    had_model = []

    def fail(*arguments):
        had_model.append((tmp_path / "run/model.safetensors").exists())
        out_of_memory()

    with mock.patch(step, fail):
        result = train(tmp_path / "run", *on_tiny(tiny))
    assert had_model[-1] and warning in result.err and "no room" in result.err
    assert summary(tmp_path / "run")["status"] == "finished"
    assert summary(tmp_path / "run")["test/top1"] == summary(tmp_path / "whole")["test/top1"]
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "whole"), rtol=0, atol=0)


def fail_on_the_second_rank():
    if os.environ["RANK"] == "1":
        closing.describe_inference = out_of_memory


def test_a_failure_on_one_rank_leaves_no_other_waiting(tmp_path, tiny):
    output = train_on(2, tmp_path, *on_tiny(tiny), prepare=fail_on_the_second_rank)
    assert "it failed on 1 of the other ranks" in output
    assert summary(tmp_path)["status"] == "finished" and Path(tmp_path, "model.safetensors").exists()


def die_while_measuring():
    loop.measure_inference = lambda *arguments: os.kill(os.getpid(), signal.SIGKILL)


def test_a_job_that_is_killed_while_it_measures_has_left_its_model_and_can_be_run_again(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "train.evaluate_every=0"]
    with Job(tmp_path, *overrides, ranks=1, prepare=die_while_measuring) as job:
        assert job.wait() == [-signal.SIGKILL]
    left = weights(tmp_path)
    train(tmp_path, *overrides)
    assert_close(weights(tmp_path), left, rtol=0, atol=0)

    shutil.rmtree(tmp_path / "checkpoints")
    (tmp_path / "checkpoints").mkdir()
    assert "has a trained model but no checkpoint" in refusal("train", "digits", f"run.dir={tmp_path}", *overrides)


def die_while_measuring_on_the_second_rank():
    if os.environ["RANK"] == "1":
        die_while_measuring()


def test_a_sharded_run_whose_last_measure_kills_a_rank_finishes_when_it_is_started_again(tmp_path):
    overrides = [*on_text(tmp_path), "train.max_batches=2"]
    train(tmp_path / "alone", *overrides)
    run = tmp_path / "sharded"
    with Job(run, *overrides, FSDP, prepare=die_while_measuring_on_the_second_rank) as job:
        assert job.wait() == [1, -signal.SIGKILL]
    left = weights(run)
    output = train_on(2, run, *overrides, FSDP, prepare=die_while_measuring_on_the_second_rank)
    assert "died while it measured inference after batch 2" in output
    assert_close(weights(run), left, rtol=0, atol=0)
    assert summary(run)["test/loss"] == pytest.approx(summary(tmp_path / "alone")["test/loss"], 1e-4)
    assert not (run / ".unfinished-measures").exists()


def test_measures_during_training_are_given_up_after_two_deaths(tmp_path, tiny):
    for status in (-signal.SIGKILL, -signal.SIGKILL, 0):
        with Job(tmp_path, *on_tiny(tiny), ranks=1, prepare=die_while_measuring) as job:
            assert job.wait() == [status]
    assert summary(tmp_path)["status"] == "finished"


def test_one_death_in_a_measure_that_later_succeeds_changes_no_history(tmp_path, tiny):
    train(tmp_path / "whole", *on_tiny(tiny))
    with Job(tmp_path / "run", *on_tiny(tiny), ranks=1, prepare=die_while_measuring) as job:
        assert job.wait() == [-signal.SIGKILL]
    train(tmp_path / "run", *on_tiny(tiny))
    assert history(tmp_path / "run") == history(tmp_path / "whole")


def stop_while_measuring():
    def measure(*arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait()

    loop.measure_inference = measure


def test_a_stop_during_the_last_measure_is_no_death(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "train.evaluate_every=0"]
    train_on(1, tmp_path, *overrides, prepare=stop_while_measuring)
    assert summary(tmp_path)["status"] == "stopped"
    train(tmp_path, *overrides)
    assert "inference_residual" in summary(tmp_path)


def run_out_of_memory_in_the_first_measures_backward_pass():
    measure = loop.measure_inference
    before_summing = Sharding._before_summing
    failures = []

    def failing(sharding, name, gradient):
        if failures and name.startswith("blocks.0"):  # the block above has left its gradients by now
            raise failures.pop()
        return before_summing(sharding, name, gradient)

    def first_measure(*arguments):
        loop.measure_inference = measure
        failures.append(torch.OutOfMemoryError("no room"))
        return measure(*arguments)

    Sharding._before_summing = failing
    loop.measure_inference = first_measure


def test_a_measure_that_fails_halfway_leaves_no_trace_in_sharded_training(tmp_path):
    overrides = [*on_text(tmp_path), "train={max_batches: 2, evaluate_batches: 1}"]
    train(tmp_path / "alone", *overrides)
    prepare = run_out_of_memory_in_the_first_measures_backward_pass
    assert "no room" in train_on(2, tmp_path / "sharded", *overrides, FSDP, prepare=prepare)
    assert_close(weights(tmp_path / "sharded"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)


def fail_in_each_measure(rank, place):
    """Make one rank run out of memory whenever inference is measured, while the others wait in FSDP2's collectives."""
    if os.environ["RANK"] != str(rank):
        return
    measure = loop.measure_inference

    def failing(*arguments):
        with mock.patch(place, out_of_memory):
            return measure(*arguments)

    def before_summing(sharding, name, gradient):
        return Sharding.hook(sharding, name, gradient)

    # The hooks on the gradients are bound once, so they must look up what is patched at each call.
    Sharding.hook = Sharding._before_summing
    Sharding._before_summing = before_summing
    loop.measure_inference = failing


@pytest.mark.parametrize(
    ("rank", "place", "options"),
    [
        (1, "torch.nn.LayerNorm.forward", []),
        (0, "pcn_dist.module.fsdp.sharding.Sharding.hook", []),
        (1, "pcn_dist.training.evaluation.inference_effect.SetAside", ["learning.keep_gathered=true"]),
    ],
    ids=["forward", "backward", "between passes"],
)
def test_measures_that_fail_on_one_sharded_rank_cost_nothing_else(tmp_path, rank, place, options):
    overrides = [*on_text(tmp_path), "train={max_batches: 2, evaluate_batches: 1}", "run.timeout=20", *options]
    train(tmp_path / "alone", *overrides)
    output = train_on(2, tmp_path / "sharded", *overrides, FSDP, prepare=partial(fail_in_each_measure, rank, place))
    assert "lacks the measures" in output and "backprop_cosine" not in summary(tmp_path / "sharded")
    assert summary(tmp_path / "sharded")["test/loss"] == pytest.approx(summary(tmp_path / "alone")["test/loss"], 1e-4)
    assert_close(weights(tmp_path / "sharded"), weights(tmp_path / "alone"), rtol=1e-3, atol=2e-5)
