"""`model.kind: module` on the command line."""

import json
from functools import partial

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

from tests.support import hooks, models
from tests.support.processes import Job, train_on
from tests.support.runs import history, on_tiny, refusal, succeed, summary, train, weights

RESNET = [
    "model=null",
    "model={kind: module, factory: 'tests.support.models:ResNet', args: {dropout: 0.2}}",
    "inference=null",
    "learning.epsilon=1e-4",
]


def test_one_two_and_three_ranks_agree_with_batch_norm_and_dropout(tmp_path, tiny):
    overrides = [*RESNET, *on_tiny(tiny), "train.micro_batch=3", "learning.clip=0.5"]
    train(tmp_path / "1", *overrides)
    for ranks, sync in ((2, "allreduce"), (3, "sharded")):
        folder = tmp_path / str(ranks)
        output = train_on(ranks, folder, *overrides, f"learning.sync={sync}", prepare=hooks.count_collectives)
        assert "depends on the number of ranks" not in output
        assert_close(
            [weights(folder), history(folder)], [weights(tmp_path / "1"), history(tmp_path / "1")], rtol=1e-3, atol=2e-5
        )
        assert summary(folder)["backprop_cosine"] == pytest.approx(summary(tmp_path / "1")["backprop_cosine"], abs=1e-3)
    assert json.loads((tmp_path / "2/collectives.json").read_text()) == {"all_reduce": 1}
    assert weights(tmp_path / "1")["norm.num_batches_tracked"] == 6


def test_with_no_micro_batch_the_run_says_that_it_depends_on_the_ranks(tmp_path, tiny):
    assert train_on(2, tmp_path, *RESNET, *on_tiny(tiny)).count("depends on the number of ranks") == 1


def test_ranks_that_get_no_samples_are_announced_with_the_key(tmp_path, tiny):
    output = train_on(2, tmp_path, *on_tiny(tiny), "train.micro_batch=11", "train.max_batches=1")
    assert output.count("1 of the 2 ranks will get no samples") == 1 and "Lower train.micro_batch to 5" in output


@pytest.mark.parametrize("launcher", ["no", "bf16"])
def test_auto_takes_fp32_for_descent_on_the_states_and_a_run_in_bf16_resumes(tmp_path, tiny, monkeypatch, launcher):
    monkeypatch.setattr("pcn_dist.distributed.hardware.fast_precision", lambda *_: "bf16")
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", launcher)
    overrides = [*RESNET, *on_tiny(tiny), "inference={method: state, steps: 3}"]
    said = train(tmp_path / "auto", *overrides, "train.max_batches=1").err
    assert "auto takes fp32, and not bf16. inference.method state" in said and "This runs in fp32" not in said
    train(tmp_path / "bf16", *overrides, "train.max_batches=1", "train.precision=bf16")
    train(tmp_path / "auto", *overrides, "train.max_batches=2")
    said = train(tmp_path / "bf16", *overrides, "train.max_batches=2").err
    assert "Resuming from batch 1" in said and "This runs in fp32, though the precision is bf16" in said
    assert summary(tmp_path / "auto")["precision"] == "fp32"
    assert_close(weights(tmp_path / "bf16"), weights(tmp_path / "auto"), rtol=0, atol=0)


def test_a_killed_run_resumes_to_the_same_bits(tmp_path, tiny):
    overrides = [*RESNET, *on_tiny(tiny), "train.micro_batch=3", "checkpoint.every=2"]
    with Job(tmp_path / "run", *overrides, prepare=partial(hooks.during_batch, 4, "SIGKILL", 1)) as job:
        assert any(job.wait())
    assert "Resuming from batch" in train_on(2, tmp_path / "run", *overrides)
    train_on(2, tmp_path / "whole", *overrides)
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "whole"), rtol=0, atol=0)


def test_it_learns_the_digits_and_its_export_loads_into_the_plain_model(tmp_path, tiny):
    run = tmp_path / "run"
    train(run, *RESNET, "model.args.dropout=0.0", "train.epochs=4", "learning.rate=0.03", report=True)
    assert summary(run)["test/top1"] > 0.5 and summary(run)["backprop_cosine"] > 0.8
    assert json.loads(succeed("audit", run, "--json").out)["label_free_top1"] == pytest.approx(
        summary(run)["test/top1"]
    )
    assert len(succeed("predict", run, tiny["still"]).out.splitlines()) == 1 + 7
    for name, load in (("plain.pt", torch.load), ("plain.safetensors", safetensors.torch.load_file)):
        succeed("export", run, "-o", tmp_path / name)
        (model := models.ResNet(10)).load_state_dict(load(tmp_path / name))
        assert_close(model.state_dict(), weights(run), rtol=0, atol=0)


def test_early_stopping_ends_a_run_that_no_longer_gains_and_more_patience_goes_on(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "train.epochs=9", "data.validation=5", "checkpoint.best=top1", "learning.rate=1e-9"]
    train(tmp_path, *overrides, "train.early_stopping=2")
    assert [summary(tmp_path)[key] for key in ("status", "epochs", "test/count")] == ["finished", 3, 7]
    assert "already finished" in train(tmp_path, *overrides, "train.early_stopping=2").err
    train(tmp_path, *overrides, "train.early_stopping=4")
    assert summary(tmp_path)["epochs"] == 5


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.factory=null", "needs model.factory"),
        ("model.args.width=3", "fails on model.args"),
        ("model.args.classes=3", "Give the factory that number in model.args"),
        ("model.at=[block.*]", "matches no module"),
        ("train.early_stopping=2", "needs a score in checkpoint.best"),
    ],
)
def test_bad_settings_are_named(tmp_path, tiny, override, message):
    assert message in refusal("train", "digits", f"run.dir={tmp_path}", *RESNET, *on_tiny(tiny), override)
