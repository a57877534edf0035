"""What the first release's users wrote and stored keeps working. Nothing in `fixtures/` is ever made again."""

import json
import shutil
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist.training.experiment.config_files import config_for_training
from tests.network.rules.test_rules import assert_step_matches_autograd
from tests.support.compiling import graphs_as_traced
from tests.support.corpora import LONG_TEXT
from tests.support.processes import train_on
from tests.support.runs import REPOSITORY, succeed, summary, train, weights, without_report

FIXTURES = REPOSITORY / "tests/fixtures"


def test_the_custom_prediction_of_the_first_manual(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURES / "extending-v1.txt", "as_released.py")
    train("eager", "model.kind=as_released:with_gains", "train.epochs=6")
    assert summary("eager")["test/top1"] > 0.85
    assert_step_matches_autograd(["model.kind=as_released:with_gains"])
    with graphs_as_traced() as graphs:
        assert_step_matches_autograd(["model.kind=as_released:with_gains", "train.compile=true", "inference.steps=3"])
    assert len(graphs) == 1


@pytest.mark.parametrize("name", ["tiffs", "arrays"])
def test_a_version_1_run_keeps_its_preprocessing_and_resumes(tmp_path, monkeypatch, name):
    """That release misread both data sets. `expected.json` has its own scores, and its weights after resuming."""
    monkeypatch.chdir(shutil.copytree(FIXTURES / "misread-v1", tmp_path / "stored"))
    expected, run = json.loads((tmp_path / "stored/expected.json").read_text())[name], f"run-{name}"
    source, new = ("tiffs", "tiffs/seg_test") if name == "tiffs" else ("arrays.npz", np.load("arrays.npz")["x_train"])
    assert_close(pcn_dist.load(run).scores(new), torch.tensor(expected["scores"]))
    with without_report():
        assert "Resuming from batch 2" in succeed("resume", run, f"data.source={source}", "train.max_batches=4").err
    assert_close(
        weights(run), {key: torch.tensor(value) for key, value in expected["weights"].items()}, rtol=1e-4, atol=1e-5
    )


def test_a_released_run_goes_on_reading_its_table_as_it_did(tmp_path, monkeypatch):
    """Commit 6ee2c84 left out its column of categories, and fed its identifiers. The figures are that commit's."""
    monkeypatch.chdir(shutil.copytree(FIXTURES / "table-v1", tmp_path / "stored"))
    expected = json.loads((tmp_path / "stored/expected.json").read_text())
    assert_close(pcn_dist.load("run").scores("table.csv")[:4], torch.tensor(expected["scores"]))
    with without_report():
        succeed("resume", "run", "train.max_batches=4")
    stored = {key: torch.tensor(value) for key, value in expected["weights"].items()}
    assert_close(weights("run"), stored, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("name", "source"), [("gpt", "text.txt"), ("resnet", "images.npz")])
def test_a_released_run_of_a_module_resumes_to_that_releases_weights(tmp_path, monkeypatch, name, source):
    """Commit a60c129 stored both: one with dropout and its defaults, one with batch norm and descent on the states."""
    monkeypatch.chdir(shutil.copytree(FIXTURES / "hooked-v1", tmp_path / "stored"))
    expected = json.loads((tmp_path / "stored/expected.json").read_text())[name]["weights"]
    with without_report():
        result = succeed("resume", f"run-{name}", f"data.source={source}", "train.max_batches=5")
    assert "Resuming from batch 2" in result.err
    assert_close(
        weights(f"run-{name}"), {key: torch.tensor(value) for key, value in expected.items()}, rtol=1e-3, atol=1e-4
    )


def test_a_released_run_keeps_the_stray_token_that_its_long_text_got(tmp_path, monkeypatch):
    """That release tokenised each block alone, so this tokenizer marked the start of each. The losses are its own."""
    monkeypatch.chdir(shutil.copytree(FIXTURES / "text-v2", tmp_path / "stored"))
    expected = json.loads((tmp_path / "stored/expected.json").read_text())
    (tmp_path / "stored/long.txt").write_text(LONG_TEXT)
    scores = pcn_dist.load("run").evaluate()
    assert (scores["test/count"], scores["test/loss"]) == (expected["count"], pytest.approx(expected["loss"], 1e-5))
    with without_report():
        assert "Resuming from batch 2" in succeed("resume", "run", "train.max_batches=4").err
    assert summary("run")["test/loss"] == pytest.approx(expected["loss_after_resuming"], 1e-4)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_sharded_run_opens_and_resumes(tmp_path, monkeypatch, ranks):
    """Two ranks under torch 2.14 stored it, in format version 2. The expected weights are those of a lone process."""
    stored = shutil.copytree(FIXTURES / "sharded-v2", tmp_path / "stored")
    monkeypatch.chdir(stored)
    monkeypatch.syspath_prepend(stored)
    shutil.copy("model.txt", "stored_model.py")
    expected = {
        moment: {name: torch.tensor(values) for name, values in state.items()}
        for moment, state in json.loads((stored / "expected.json").read_text()).items()
    }
    assert_close(pcn_dist.load("run").network.state_dict(), expected["after_2"], rtol=1e-4, atol=1e-5)
    output = train_on(ranks, stored / "run", "train.max_batches=4", config=stored / "run/config.yaml")
    assert "Resuming from batch 2" in output
    assert_close(weights("run"), expected["after_4"], rtol=1e-4, atol=1e-5)


def test_a_dict_of_settings_names_the_folder_that_it_did_and_so_resumes():
    """The names are those that commit a60c129 gives."""
    digits = {"data": {"source": "digits"}}
    module = digits | {"model": {"kind": "module", "factory": "pcn_dist.zoo:ResNet"}, "train": {"epochs": 2}}
    assert [config_for_training(raw).run.dir for raw in (digits, module)] == ["runs/run-583da64c", "runs/run-cef74436"]
    assert config_for_training(digits | {"train": {"evaluate_batches": 9}}).run.dir != "runs/run-583da64c"
