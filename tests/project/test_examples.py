"""The examples, the tutorial, the docstrings, and each experiment at a tiny size."""

import doctest
import gzip
import math
import re
import runpy
import sys

import nbclient
import nbformat
import numpy as np
import pytest
import torch
from PIL import Image

import pcn_dist
from tests.support.data import idx_files
from tests.support.pages import code_blocks
from tests.support.processes import launch
from tests.support.runs import REPOSITORY, digit_arrays, without_report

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


def test_the_readmes_example_fine_tunes_the_pretrained_distilgpt2(run):
    assert code_blocks("README.md", "python")[0] in (EXAMPLES / "fine_tune_gpt2.py").read_text()
    first, *_, last = map(float, re.findall(r"loss ([\d.]+)", run("fine_tune_gpt2.py")))
    assert last < 0.8 * first < 0.8 * math.log(50257)


def test_resnet18_on_one_rank_and_on_two():
    for ranks in (1, 2):
        job = launch(program=[EXAMPLES / "resnet18.py"], ranks=ranks)
        output = job.communicate(timeout=300)[0]
        assert job.returncode == 0 and float(re.findall(r"accuracy ([\d.]+)%", output)[0]) > 60, output


def test_own_model(run):
    assert last_number(run("own_model.py")) > 90  # guessing gives 50


def test_own_model_on_two_ranks():
    job = launch(program=[EXAMPLES / "own_model_on_ranks.py"])
    output = job.communicate(timeout=300)[0]
    assert job.returncode == 0 and output.count("epoch 4") == 1, output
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


@pytest.mark.parametrize(
    ("script", "written"),
    [
        ("depth.py --layers 6 --seeds 1", "depth-6/comparison.html"),
        ("target_alignment.py", "target_alignment.md"),
        ("few_samples.py", "few_samples.md"),
        ("concept_drift.py", "concept_drift.md"),
        ("associative_memory.py", "associative_memory.png"),
        ("sparse_coding.py", "sparse_coding.png"),
        ("monte_carlo.py", "monte_carlo.png"),
        ("nudging.py", "nudging.png"),
    ],
)
def test_each_experiment_writes_its_result(run, tmp_path, script, written):
    arrays = {
        k: np.pad(v, [(0, 0), (10, 10), (10, 10)]) if k[0] == "x" else v for k, v in digit_arrays(200, 50).items()
    }
    (tmp_path / "data").mkdir()
    for name, content in idx_files(arrays).items():
        (tmp_path / f"data/{name}.gz").write_bytes(gzip.compress(content))
    name, *options = script.split()
    output = run(f"reproduce/{name}", *options, "--tiny", "--data", tmp_path / "data", "--out", tmp_path)
    assert (tmp_path / written).stat().st_size > 0 and output and "nan" not in output
