"""Stacked layers and the Gram forms equal the plain form, and do save what they should."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import pcn_dist
from pcn_dist.network.fast_paths import gram_inference, stacking
from tests.support.variants import DEEP, experiment_of, random_batch


def trained(overrides):
    """The terms that the steps ran on, and all that two batches give."""
    experiment = experiment_of(overrides.split())
    torch.manual_seed(0)
    batch = random_batch(experiment)
    engine = experiment.new_engine()
    figures = [experiment.train_on(engine, batch, 0.01).metrics.read() for _ in range(2)]
    results = [[own.inference, own.learning] for own in figures], experiment.network.state_dict()
    return engine.plan(experiment.clamps(batch)).loop.terms, results


@pytest.mark.parametrize(
    "options",
    [
        "",
        "model.skips=false model.activate=source inference.multipliers=1",
        "model.kind=bidirectional model.scaling=mupc inference.rate=auto",
        "model.kind=hybrid inference.temperature=0.5",
        "model.kind=readout learning.steps=3 learning.momentum=0.5 inference.optimizer=adam",
        "model.hidden=[9,9,9,9,5,5,5,5,7] model.precision_weights.up8=3 learning.incremental=true",
    ],
)
def test_stacked_equals_plain(options, monkeypatch):
    options = f"{DEEP} inference.steps=10 learning.optimizer=sgd {options}"
    terms, stacked = trained(options)
    monkeypatch.setattr(stacking, "FEWEST_LAYERS", 1000)
    plain_terms, plain = trained(options)
    assert max(len(term.names) for term in terms) >= 3 and max(len(term.names) for term in plain_terms) == 1
    assert_close(stacked, plain, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "form"),
    [
        ("", "ReaderOfConstant"),
        ("model.hidden=[12] inference.optimizer=nesterov model.precision_weights.up0=3", "ReaderOfConstant"),
        ("inference.order=random inference.rate=auto learning.steps=2", "ReaderOfConstant"),
        ("model.kind=generative model.hidden=[12]", "PredictionOfClamped"),
        (
            "model.kind=generative model.activate=source inference.temperature=1 inference.order=sweep",
            "PredictionOfClamped",
        ),
        ("model.kind=unsupervised model.input_activation=identity model.priors.x1.l1=0.2", "PredictionOfClamped"),
        ("model.label_error=squared inference.multipliers=1 learning.nudging=positive", "PredictionOfClamped"),
    ],
)
def test_a_gram_form_equals_the_plain_one(options, form, monkeypatch):
    results = {}
    for is_used in (True, False):
        monkeypatch.setattr(gram_inference, "is_cheaper", lambda *_, is_used=is_used: is_used)
        terms, results[is_used] = trained(f"learning.optimizer=sgd {options}")
        assert (form in {type(term).__name__ for term in terms}) == is_used
    assert_close(results[True], results[False], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("samples", [1, 300])
@pytest.mark.parametrize("steps", [2, 30])
@pytest.mark.parametrize(
    "model", [{"hidden": [100, 40]}, {"hidden": [20, 200]}, {"hidden": [20], "kind": "generative"}], ids=str
)
def test_a_gram_form_is_chosen_only_where_it_saves_work(model, steps, samples, monkeypatch):
    def flops():
        with FlopCounterMode(display=False) as counter:
            pcn_dist.infer(net, torch.rand(samples, 150), torch.zeros(samples), steps=steps)
        return counter.get_total_flops()

    net = pcn_dist.build(150, 10, **model)
    chosen = flops()
    monkeypatch.setattr(gram_inference, "is_cheaper", lambda *_: False)
    assert chosen <= flops() * (0.7 if (steps, samples) == (30, 300) and model["hidden"] != [20, 200] else 1)


class Counting(TorchDispatchMode):
    """Counts the tensor operations that run inside it."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("keys", [{}, {"multipliers": 1, "optimizer": "nesterov"}, {"temperature": 1}], ids=str)
def test_an_inference_step_has_as_many_operations_at_128_layers_as_at_8(keys):
    def operations(layers, steps):
        net = pcn_dist.build(5, 3, hidden=[4] * (layers - 1), activate="source", scaling="mupc")
        with Counting() as counting:
            pcn_dist.infer(net, torch.rand(2, 5), [0, 1], steps=steps, **keys)
        return counting.count

    shallow, deep = (operations(layers, 6) - operations(layers, 5) for layers in (8, 128))
    assert 0 < shallow == deep
