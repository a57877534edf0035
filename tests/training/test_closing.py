"""No failure in describing a finished run costs its model, or fails it."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from pcn_dist.training.evaluation import closing
from tests.support.processes import train_on
from tests.support.runs import on_tiny, summary, train, weights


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
