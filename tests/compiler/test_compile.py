"""Compiled batches. Most tests run the traced graphs as they are, since a C++ compiler takes many seconds for each."""

import shutil

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist.numerics import products
from tests.support.compiling import blocks_as_traced, graphs_as_traced
from tests.support.runs import on_tiny, train, weights
from tests.support.variants import DEEP, EXPLICIT_VARIANTS, MODULE_VARIANTS, VARIANTS, experiment_of, random_batch

needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")


@pytest.fixture
def onednn(monkeypatch):
    """As on AVX-512, with wide layers."""
    monkeypatch.setattr(products, "_HAS_AVX512_ONEDNN", True)
    monkeypatch.setattr(products, "_ONEDNN_MIN_SIDE", 5)
    monkeypatch.setattr(products, "_ONEDNN_MIN_MULTIPLY_ADDS", 0)


def assert_compiled_equals_eager(overrides, dtype=torch.float64, graphs=None, **tolerance):
    """Returns the compiler, which later batches at other rates must have given no more work.

    `graphs` is where to count that work, if not in the compiler's own graphs.
    """
    eager, compiled = (experiment_of([*overrides, f"train.compile={flag}"], dtype) for flag in (False, True))
    eager_engine = eager.new_engine()
    compiled_engine = compiled.new_engine()
    compiler = compiled_engine.compiler
    counts = []
    for index, rate in enumerate((0.01, 0.003, 0.02)):
        batch = random_batch(eager, index=index)
        eager_metrics = eager.train_on(eager_engine, batch, rate).metrics.read()
        compiled_metrics = compiled.train_on(compiled_engine, batch, rate).metrics.read()
        assert_close(compiled_metrics, eager_metrics, **tolerance)
        counts.append(len(compiler.graphs if graphs is None else graphs))
    assert_close(compiled.network.state_dict(), eager.network.state_dict(), **tolerance)
    assert not compiler.failure and 0 < counts[0] == counts[-1]
    return compiler


@pytest.mark.parametrize("name", EXPLICIT_VARIANTS)
def test_every_variants_graphs_equal_the_eager_batch(name):
    with graphs_as_traced():
        assert_compiled_equals_eager([*VARIANTS[name].overrides, *VARIANTS[name].briefly], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", MODULE_VARIANTS)
def test_every_modules_compiled_blocks_equal_the_eager_batch(name):
    with blocks_as_traced() as graphs:
        assert_compiled_equals_eager(VARIANTS[name].overrides, graphs=graphs, rtol=1e-7, atol=1e-9)


@needs_compiler
@pytest.mark.parametrize(
    "options",
    [
        "model.hidden=[6,5] inference.steps=3 learning.epsilon=1e-6 learning.nudging=centred",
        "model.hidden=[4,4,4,4] model.activate=source inference.steps=2 inference.temperature=0.1 "
        "learning.optimizer=sgd",
    ],
    ids=["Gram, AdamW", "stacked, Langevin"],
)
def test_a_short_batch_is_one_graph_that_inductor_compiles_once(options, onednn):
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert len(assert_compiled_equals_eager(options.split(), torch.float32, rtol=1e-3, atol=1e-5).graphs) == 1


@needs_compiler
def test_blocks_that_inductor_compiles_give_the_eager_gradient_with_onednns_products(onednn):
    x = torch.linspace(-1, 1, 48).view(6, 8).sin()
    y = torch.arange(6) % 3
    gradients = []
    for compile in (False, True):
        torch.manual_seed(0)
        blocks = [nn.Sequential(nn.Linear(8, 7), nn.Tanh(), nn.Linear(7, 8, bias=False)) for _ in range(2)]
        model = nn.Sequential(*blocks, nn.Linear(8, 3))
        net = pcn_dist.from_module(model, x, at=["0", "1"])
        optimizer = torch.optim.SGD(model.parameters(), lr=0)
        trainer = pcn_dist.Trainer(net, optimizer, {"optimizer": "sgd", "rate": 0.5}, compile=compile)
        trainer.step(x, y)
        with torch.profiler.profile() as profile:
            trainer.step(x, y)
        assert any(event.name == "pcn_dist::onednn_mm" for event in profile.events()) == compile
        gradients.append([weight.grad for weight in model.parameters()])
    assert_close(*gradients, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "options", ["model.hidden=[6]", "model.hidden=[6] learning.momentum=0.5", f"{DEEP} inference.multipliers=1"]
)
def test_compiling_does_not_grow_with_the_steps(options):
    def traced(steps):
        counts = [f"inference.steps={steps}", f"learning.steps={1 if 'multi' in options else steps}"]
        experiment = experiment_of([*options.split(), *counts, "learning.optimizer=sgd", "train.compile=true"])
        with graphs_as_traced() as graphs:
            experiment.train_on(experiment.new_engine(), random_batch(experiment), 0.001)
        return [len(graph.graph.nodes) for graph in graphs]

    assert traced(31) == traced(151)


def test_a_compiled_trainer_takes_the_users_optimizer_and_any_batch_size():
    nets = [pcn_dist.build(4, 3, hidden=[5]).double() for _ in range(2)]
    x = torch.rand(6, 4)
    y = torch.arange(6) % 3
    with graphs_as_traced() as graphs:
        for net, compile in zip(nets, (False, True), strict=True):
            trainer = pcn_dist.Trainer(net, torch.optim.RMSprop(net.parameters()), {"steps": 2}, compile=compile)
            states = [trainer.step(x[:size], y[:size]) for size in (6, 2, 6)]
    assert len(graphs) == 4 and len(states[-1].history) == 3  # inference and the gradients, at each size
    assert_close(nets[1].state_dict(), nets[0].state_dict())


def test_a_failure_to_compile_falls_back_to_eager_with_a_warning(tmp_path, tiny, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda *_, **__: lambda *_: 1 / 0)
    result = train(tmp_path / "fallen", *on_tiny(tiny), "inference.steps=2", "train.compile=true")
    train(tmp_path / "eager", *on_tiny(tiny), "inference.steps=2")
    assert result.err.count("warning: Cannot compile") == 1
    assert_close(weights(tmp_path / "fallen"), weights(tmp_path / "eager"), rtol=0, atol=0)
