"""`docs/architecture.md` names only code that exists, and its walks through a batch only code that the batch runs."""

import ast
import contextlib
import re
import sys

import pytest
import torch

import pcn_dist
from tests.support.runs import REPOSITORY, on_tiny, train
from tests.support.variants import VARIANTS, ResidualMLP

PAGE = (REPOSITORY / "docs/architecture.md").read_text()
PACKAGE = REPOSITORY / "pcn_dist"
# By their titles: the numbered steps of each section that has any.
WALKS = {
    section.partition("\n")[0]: steps
    for section in PAGE.split("\n## ")[1:]
    if (steps := "".join(re.findall(r"^(?:\d+\. |   ).*\n", section, re.MULTILINE)))
}


def quoted_in(text):
    return {name.removesuffix("()") for name in re.findall(r"`([^`]+)`", text)}


def functions_defined():
    """Each function's name, and each method's as `Class.method`."""
    names = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.FunctionDef):
                names.add(node.name)
            elif isinstance(node, ast.ClassDef):
                names |= {f"{node.name}.{part.name}" for part in node.body if isinstance(part, ast.FunctionDef)}
    return names


@contextlib.contextmanager
def code_that_runs():
    """Yields a set that fills with the code of each function that is called."""
    called = set()
    sys.setprofile(lambda frame, event, _: called.add(frame.f_code))
    try:
        yield called
    finally:
        sys.setprofile(None)


def train_the_papers_network(folder, tiny):
    train(folder, *on_tiny(tiny), "model.hidden=[32,16,10]", "train.max_batches=1", config="cifar10-paper")
    train(folder / "one step", *on_tiny(tiny), "learning.steps=1", "train.max_batches=1", config="cifar10-paper")


def train_a_module(folder, tiny):
    for name in ("module", "module-inversion"):
        train(folder / name, *VARIANTS[name].overrides, *on_tiny(tiny), "train.max_batches=1")
    model, images = ResidualMLP(10), torch.rand(3, 64)
    for method in ("inversion", "error"):
        pcn_dist.PredictiveCodingLoss(model, method=method)(lambda: model(images).square().mean()).backward()


def test_every_file_folder_and_class_that_it_names_exists():
    files = [path for top in ("pcn_dist", "tests", "benchmarks") for path in (REPOSITORY / top).rglob("*.py")]
    paths = {str(path) for path in files} | {f"{path.parent}/" for path in files} | {f"{REPOSITORY}/tests/fixtures/"}
    words = {word for path in PACKAGE.rglob("*.py") for word in re.findall(r"\w+", path.read_text())}
    names = quoted_in(PAGE.partition("\n## Stored formats")[0])  # which names the files of a run
    missing = [
        name
        for name in names
        if re.fullmatch(r"[\w/]+(\.py|/)", name) and not any(path.endswith(f"/{name}") for path in paths)
    ]
    identifiers = [name for name in names if re.fullmatch(r"[\w.]+", name) and not name.endswith(".py")]
    missing += [name for name in identifiers if not words.issuperset(name.split("."))]
    assert identifiers and missing == []


def test_it_walks_through_the_papers_batch_and_a_modules():
    assert {"paper" in title for title in WALKS} == {True, False}


@pytest.mark.parametrize("title", WALKS)
def test_a_batch_runs_each_file_and_function_that_its_walk_names(tmp_path, tiny, title):
    with code_that_runs() as called:
        (train_the_papers_network if "paper" in title else train_a_module)(tmp_path, tiny)
    called = [code for code in called if code.co_filename.startswith(str(PACKAGE)) and code.co_name != "<module>"]
    names = quoted_in(WALKS[title])
    files = {name for name in names if name.endswith(".py")}
    functions = names & functions_defined()
    assert files or functions
    assert [file for file in files if not any(code.co_filename.endswith(f"/{file}") for code in called)] == []
    assert functions - {code.co_qualname for code in called} == set()
