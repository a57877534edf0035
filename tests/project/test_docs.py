import ast
import inspect
import os
import re
import shlex
import sys
from functools import partial

import pytest
from torch.testing import assert_close

import pcn_dist
from docs import config_reference
from pcn_dist.templates import recipes
from tests.network.rules.test_rules import assert_step_matches_autograd
from tests.support.pages import code_blocks
from tests.support.processes import train_on
from tests.support.runs import REPOSITORY, on_tiny, succeed, summary, train, weights, without_report

PAGES = [REPOSITORY / name for name in ("README.md", "CONTRIBUTING.md", "benchmarks/README.md")]
PAGES += sorted(REPOSITORY.glob("docs/*.md"))


def test_the_config_reference_is_current():
    assert config_reference.PAGE.read_text() == config_reference.current_page(), "python -m docs.config_reference"


def test_the_results_page_has_every_recipe():
    page = (REPOSITORY / "docs/results.md").read_text()
    assert [name for name in recipes() if f"`{name}`" not in page] == []


def test_the_config_reference_gives_a_modules_own_defaults():
    page = config_reference.current_page()
    assert "| `learning.optimizer` | `adamw` | `sgd` |" in page and "| `inference.steps` | `3` | `8` |" in page


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^::: pcn_dist\.(\w+)$", (REPOSITORY / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(pcn_dist.__all__)


def test_the_loss_page_gives_every_argument_with_its_default():
    section = (REPOSITORY / "docs/loss.md").read_text().split("## Arguments")[1].split("##")[0]
    rows = dict(re.findall(r"^\| `(\w+)` \| (.*?) \|", section, re.MULTILINE))
    model, at, *keywords, _solver = inspect.signature(pcn_dist.PredictiveCodingLoss).parameters.values()
    assert model.name in rows and at.name in rows
    for keyword in keywords:
        assert ast.literal_eval(rows[keyword.name].strip("`")) == keyword.default


def test_the_loss_page_shows_the_trainer_that_the_example_runs():
    (shown,) = (block for block in code_blocks("docs/loss.md", "python") if "HuggingFaceMixin" in block)
    assert shown in (REPOSITORY / "examples/loss/with_hugging_face.py").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_example_graph_learns(tmp_path):
    (tmp_path / "graph.yaml").write_text(code_blocks("docs/extending.md", "yaml")[0])
    train(tmp_path / "run", config=tmp_path / "graph.yaml")
    assert summary(tmp_path / "run")["test/top1"] > 0.8


def test_the_example_prediction_and_kind_learn_by_the_energys_gradient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.py").write_text(code_blocks("docs/extending.md", "python")[0])
    with without_report():
        succeed(*shlex.split(code_blocks("docs/extending.md", "sh")[0])[1:])
    assert summary("runs/mine")["test/top1"] > 0.9
    assert_step_matches_autograd(["model.kind=mine:with_gains"])


def test_the_example_solver_learns_and_two_ranks_agree(tmp_path, monkeypatch, tiny):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (source,) = (block for block in code_blocks("docs/extending.md", "python") if "pcn_dist.Solver" in block)
    (tmp_path / "solvers.py").write_text(source)
    with without_report():
        succeed(*shlex.split(code_blocks("docs/extending.md", "sh")[1])[1:], "train.epochs=6")
    assert summary("runs/restarted")["test/top1"] > 0.9
    overrides = ["inference.optimizer=solvers:Restarted", *on_tiny(tiny), "learning.epsilon=1e-4"]
    train(tmp_path / "1", *overrides)
    train_on(2, tmp_path / "2", *overrides, prepare=partial(os.chdir, tmp_path))
    assert_close(weights(tmp_path / "2"), weights(tmp_path / "1"), rtol=1e-3, atol=1e-5)
