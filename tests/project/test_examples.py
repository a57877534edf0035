"""The examples, the tutorial and the docstrings."""

import doctest
import math
import re
import runpy
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest
import torch
from PIL import Image

import pcn_dist
from tests.support.processes import launch, script_on
from tests.support.runs import REPOSITORY, without_report

EXAMPLES = REPOSITORY / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    def run(script, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend((EXAMPLES / script).parent)
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        with without_report():
            runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        return capfd.readouterr().out

    return run


def last_number(output):
    return float(re.findall(r"\d+\.\d+", output)[-1])


def assert_two_ranks_learn_one_model(output, share):
    """The ranks train on different samples, and each measures its own model on the same ones."""
    reports = sorted(re.findall(r"rank (\d): the loss went from ([\d.]+) to ([\d.]+)", output))
    assert [rank for rank, _, _ in reports] == ["0", "1"], output
    assert all(float(after) < share * float(before) for _, before, after in reports), reports
    assert len({after for _, _, after in reports}) == 1, reports
    assert "plain backprop" not in output  # the loss warns so when it has made no inference


def test_the_loss_on_two_ranks_under_accelerate_launch():
    job = launch(program=[EXAMPLES / "loss/with_accelerate.py"])
    try:
        output = job.communicate(timeout=400)[0]
    finally:
        job.terminate()
    assert job.returncode == 0, output
    assert_two_ranks_learn_one_model(output, 0.25)


@pytest.mark.parametrize(("library", "share"), [("fsdp2", 0.25), ("hugging_face", 0.8)])
def test_the_loss_on_two_ranks_with(library, share, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_two_ranks_learn_one_model(script_on(2, EXAMPLES / f"loss/with_{library}.py"), share)


def test_the_loss_on_two_ranks_with_lightning(tmp_path):
    command = [sys.executable, EXAMPLES / "loss/with_lightning.py"]  # it is a launcher too
    job = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert job.returncode == 0, job.stderr
    assert_two_ranks_learn_one_model(job.stdout + job.stderr, 0.25)


def test_a_pipeline_on_two_ranks():
    first, *_, last = map(float, re.findall(r"loss ([\d.]+)", script_on(2, EXAMPLES / "loss/with_pipeline.py")))
    assert last < 0.25 * first


@pytest.mark.filterwarnings("error:Inference")
@pytest.mark.parametrize("name", ["learned_precisions", "own_energy", "own_solver"])
def test_a_transformer_learns_with_its_inference_changed(run, name):
    output = run(f"inference/{name}.py")
    assert last_number(output) < 0.1 * math.log(50)
    if name == "learned_precisions":
        energies = [float(line.split()[-2]) for line in output.splitlines() if line.startswith("blocks.")]
        assert len(energies) == 3 and max(energies) < 1.2 * min(energies)


def test_fine_tuning_the_pretrained_distilgpt2(run):
    first, *_, last = map(float, re.findall(r"loss ([\d.]+)", run("fine_tune_gpt2.py")))
    assert last < 0.8 * first < 0.8 * math.log(50257)


@pytest.mark.parametrize("ranks", [1, 2])
def test_resnet18_on_one_rank_and_on_two(ranks):
    output = script_on(ranks, EXAMPLES / "resnet18.py")
    assert float(re.findall(r"accuracy ([\d.]+)%", output)[0]) > 60, output


def test_own_model(run):
    assert last_number(run("own_model.py")) > 90  # guessing gives 50


def test_own_model_on_two_ranks():
    output = script_on(2, EXAMPLES / "own_model_on_ranks.py")
    assert output.count("epoch 4") == 1, output
    assert last_number(output[output.index("epoch 4") :].splitlines()[0]) > 90


def test_regression(run):
    assert last_number(run("regression.py")) > 0.95


def test_watch_inference(run, tmp_path):
    run("watch_inference.py")
    assert np.asarray(Image.open(tmp_path / "inference.png")).std() > 0


def test_the_tutorial_runs(tmp_path):
    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    text = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    assert float(re.search(r"accuracy ([\d.]+)%", text)[1]) > 90 and (tmp_path / "runs/tutorial/report.html").exists()


@pytest.mark.parametrize("name", pcn_dist.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        getattr(pcn_dist, name).__doc__, {"pcn_dist": pcn_dist, "torch": torch}, name, None, 0
    )
    with without_report():
        assert example.examples and not doctest.DocTestRunner().run(example).failed
