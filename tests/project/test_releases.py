"""What each release stored goes on to the weights that the release itself reached.

`fixtures/releases/store.py` made the fixtures, under each release in turn. None of them is ever made again.
"""

import contextlib
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist.loss.settle import Point
from tests.support.processes import train_on
from tests.support.releases import RELEASES, assert_as_released, cases, copy_run
from tests.support.runs import metrics, succeed, weights, without_report

RUNS = [(release, name) for release, runs in cases.RUNS.items() for name in runs]
TRAINERS = [(release, "dense", rule) for release in ("6ee2c84", "a60c129", "f98b272") for rule in ("adamw", "muon")]
TRAINERS += [
    (release, *kind)
    for release in ("a60c129", "f98b272")
    for kind in (("gpt", "adamw"), ("resnet", "muon"), ("resnet", "sgd"), ("resnet", "own"))
]


def without_code_generation():
    """The graphs are traced, but no C++ is built from them."""
    compile = torch.compile
    return mock.patch.object(torch, "compile", lambda function, **_: compile(function, backend="eager"))


def without_mirroring():
    """Leaves out the one correction since f98b272, whose later learning steps fled the latents under a negative β."""
    corrected = Point.under_current_weights
    return mock.patch.object(Point, "under_current_weights", lambda point, mirrors: corrected(point, mirrors=False))


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_run_opens_and_resumes(tmp_path, monkeypatch, release, name):
    monkeypatch.chdir(tmp_path)
    run = copy_run(release, name)
    assert_close(pcn_dist.load(run).network.state_dict(), weights(run), rtol=0, atol=0)
    circumstances = {"compiled": without_code_generation, "sgd": without_mirroring}.get(name, contextlib.nullcontext)
    with without_report(), circumstances():
        assert "Resuming from batch 2" in succeed("resume", run, "train.max_batches=5").err
    assert_as_released(weights(run), release, name)
    assert {row["batch"] for row in metrics(run)} >= {1, 2, 3, 4, 5}


@pytest.mark.parametrize("name", cases.ON_TWO_RANKS)
def test_a_run_with_a_sharded_optimizer_resumes_on_two_ranks(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    run = copy_run("f98b272", name)
    output = train_on(2, run, "train.max_batches=5", f"data.source={RELEASES}/text.txt", config=run / "config.yaml")
    assert "Resuming from batch 2" in output
    assert_as_released(weights(run), "f98b272", name)


@pytest.mark.parametrize(("release", "name", "optimizer"), TRAINERS)
def test_a_trainer_goes_on_from_its_state(release, name, optimizer):
    trainer = cases.trainer_for(name, optimizer)
    trainer.load_state_dict(torch.load(RELEASES / release / "trainers.pt")[name, optimizer])
    for _ in range(2):
        trainer.step(*cases.batch_for(name))
    assert_as_released(trainer.network.state_dict(), release, f"trainer-{name}-{optimizer}")


@pytest.mark.filterwarnings("ignore::UserWarning")  # some cases take too few steps to train by
@pytest.mark.parametrize(("name", "loss"), cases.LOSS_CASES)
def test_the_loss_gives_the_gradients_and_metrics_that_it_did(name, loss):
    stored = torch.load(RELEASES / "f98b272/losses.pt")
    model = cases.model_for(name)
    model.load_state_dict(stored["weights"][name])
    results = cases.loss_results(model, name, cases.LOSSES[loss])
    for (gradient, figures), (old_gradient, old_figures) in zip(results, stored["results"][name, loss], strict=True):
        assert_close(gradient, old_gradient, rtol=1e-5, atol=1e-8)
        assert {key: figures[key] for key in old_figures} == pytest.approx(old_figures, rel=1e-4, abs=1e-9)
