import shutil

import pytest
import torch
from torch.testing import assert_close

from pcn_dist.parallel.clock import Clock
from pcn_dist.training.step import Step
from tests.support.runs import on_tiny, train, weights
from tests.support.variants import experiment_of, random_batch

SMALL = ["model.kind=readout", "model.hidden=[6]", "inference.steps=2", "learning={optimizer: sgd, steps: 2}"]


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_a_compiled_step_equals_an_eager_one(monkeypatch):
    monkeypatch.setattr("pcn_dist.rules.compiling.log.warning", pytest.fail)
    eager, compiled = (experiment_of([*SMALL, f"train.compile={flag}"], torch.float32) for flag in (False, True))
    batch = random_batch(eager)
    assert_close(Step(compiled, Clock())(batch, 0.01), Step(eager, Clock())(batch, 0.01))
    assert_close(compiled.network.state_dict(), eager.network.state_dict())


def test_a_failure_to_compile_falls_back_to_eager_with_a_warning(tmp_path, tiny, monkeypatch):
    def no_compiler(*_):
        raise RuntimeError("no compiler here")

    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda function, mode, **rest: compile(function, backend=no_compiler, **rest))
    result = train(tmp_path / "fallen", *SMALL, *on_tiny(tiny), "train.compile=true")
    train(tmp_path / "eager", *SMALL, *on_tiny(tiny))
    assert result.err.count("warning: Cannot compile") == 2  # inference and learning, once each
    assert_close(weights(tmp_path / "fallen"), weights(tmp_path / "eager"), rtol=0, atol=0)
