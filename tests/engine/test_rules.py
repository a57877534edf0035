"""The local rules against autograd, in float64."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import pcn_dist
from pcn_dist.model.activations import ACTIVATIONS
from pcn_dist.parallel.clock import Clock
from pcn_dist.parallel.group import Group
from pcn_dist.rules.config import InferenceConfig
from pcn_dist.rules.gradients import Gradients
from pcn_dist.rules.inference import settle
from pcn_dist.rules.state import State
from pcn_dist.training.step import Step, clamps
from tests.support import reference
from tests.support.variants import DEEP, VARIANTS, experiment_of, random_batch

PLAIN_SGD = ["learning.optimizer=sgd", "learning.momentum=0", "learning.weight_decay=0", "learning.rate=0.05"]
EXACT = {"rtol": 1e-9, "atol": 1e-12}


def assert_step_matches_autograd(overrides):
    experiment = experiment_of([*overrides, *PLAIN_SGD])
    batch, step, expected = random_batch(experiment), Step(experiment, Clock()), copy.deepcopy(experiment.network)
    for name, prediction in experiment.network.predictions.items():
        expected.predictions[name].activation = prediction.activation
    before = copy.deepcopy(expected.state_dict())
    labels = F.one_hot(batch.labels, 10).double()
    reference.train(expected, experiment.config, batch.inputs, labels, batch.starts, step.beta(0))
    step(batch, experiment.config.learning.rate)
    for name, weight in experiment.network.state_dict().items():
        update = expected.state_dict()[name] - before[name]
        assert update.any(), f"{name} did not learn, so the comparison would be empty"
        assert (weight - before[name] - update).norm() <= 1e-8 * update.norm() + 1e-15, name


@pytest.mark.parametrize("name", VARIANTS)
def test_a_training_step_descends_the_energy_as_autograd_does(name):
    assert_step_matches_autograd(VARIANTS[name].overrides)


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("activation", [name for name in ACTIVATIONS if name != "softmax"])
def test_every_activation(activation, bias, steps):
    options = [f"model.activation={activation}", f"model.bias={bias}", f"learning.steps={steps}"]
    assert_step_matches_autograd(["model.kind=readout", "model.hidden=[12,6]", *options])


@pytest.mark.parametrize(
    "options",
    [
        "model.kind=generative inference.method=error inference.momentum=0.5",
        "model.kind=readout inference.method=error inference.rate=0.02",
        "model.kind=hybrid learning.incremental=true inference.momentum=0.5",
        "model.kind=hybrid model.channels=[4] inference.tolerance=0.2 inference.patience=1",
        "model.kind=generative model.channels=[3,4] model.pool=[2,3] learning.steps=3",
        "model.kind=temporal data.source=moving-digits learning.steps=3 inference.momentum=0.5",
        "model.channels=[4,4] model.pool=[2,1] model.skips=true inference.method=error learning.nudging=negative",
        "learning.incremental=true learning.nudging=positive model.precision_weights.up1=3",
        f"{DEEP} learning.steps=3 learning.nudging=positive",
        f"{DEEP} inference.method=error inference.tolerance=0.05 inference.steps=20",
        "model.channels=[4] learning.rule=backprop model.precision_weights.up0=3 model.precision_weights.up2=2",
        "inference.start=noise",
    ],
)
def test_options_compose(options):
    assert_step_matches_autograd(["model.hidden=[12,6]", *options.split()])


@pytest.mark.parametrize("name", ["readout", "discriminative", "bidirectional", "generative", "graph", "error", "conv"])
def test_the_energy_trace_is_the_energy_and_falls_at_every_small_step(name):
    small = ["inference.rate=0.01", "inference.momentum=0", "learning.steps=6"]
    experiment = experiment_of([*VARIANTS[name].overrides, *PLAIN_SGD, *small])
    network, batch = experiment.network, random_batch(experiment)
    start = reference.detached(reference.feed_forward(network, clamps(network, batch) | batch.starts))
    settled = reference.settle(network, start, experiment.config.inference)
    expected = [reference.energy(network, values).item() / batch.size for values in (start, settled)]
    outcome = Step(experiment, Clock())(batch, 0.001)
    expected.append(reference.energy(network, settled).item() / batch.size)
    trace = torch.cat([outcome.inference, outcome.learning]).sum(1)
    assert_close([trace[0].item(), outcome.inference[-1].sum().item(), trace[-1].item()], expected, **EXACT)
    assert len(trace) == 1 + experiment.config.inference.steps + 6
    assert (trace.diff() < 0).all()


@pytest.mark.parametrize("name", ["readout", "bidirectional", "hybrid", "graph", "module", "conv-both-ways", "skips"])
@torch.no_grad()
def test_an_update_depends_only_on_the_predictions_own_nodes(name):
    network = experiment_of(VARIANTS[name].overrides).network

    def draw():
        return {node: torch.rand(5, *shape, dtype=torch.float64) for node, shape in network.shapes.items()}

    def update(network, values, prediction):
        gradients = Gradients(network, Group())
        gradients.compute([State(network, values, "fp32")], 1.0)
        return torch.cat([view.flatten() for view in gradients.views[prediction]])

    values = draw()
    for key, prediction in network.predictions.items():
        own = {node: values[node] for node in (*prediction.reads, prediction.target)}
        elsewhere = copy.deepcopy(network)
        for weight in (w for other, p in elsewhere.predictions.items() if other != key for w in p.parameters()):
            weight.normal_()
        assert torch.equal(update(network, values, key), update(elsewhere, draw() | own, key))
        assert not torch.equal(update(network, values, key), update(network, draw(), key))


def test_completion_descends_the_energy_of_the_known_pixels_alone():
    experiment = experiment_of(["model.kind=unsupervised", "model.hidden=[6]", "model.input_activation=identity"])
    layer, batch = experiment.network.predictions["down0"], random_batch(experiment)
    known = torch.rand(batch.inputs.shape) < 0.5
    latent = batch.starts["x1"]
    for _ in range(8):
        error = (batch.inputs.flatten(1) - F.linear(latent, layer.weight, layer.bias)) * known.flatten(1)
        latent = latent + 0.05 * error @ layer.weight
    expected = torch.where(known, batch.inputs, F.linear(latent, layer.weight, layer.bias).view_as(known))
    assert_close(experiment.tasks.complete(batch.inputs, known, batch.starts), expected, **EXACT)


def test_a_free_label_settles_on_the_least_squares_solution():
    network = pcn_dist.Network({"input": 6, "label": 3}, {"down": pcn_dist.Dense(["label"], "input")}).double()
    x = torch.randn(4, 6, dtype=torch.float64)
    state = pcn_dist.infer(network, x, steps=3000, rate=0.3)
    assert_close(state.value("label"), torch.linalg.lstsq(network.down.weight, x.T).solution.T.detach())


@torch.no_grad()
def test_anytime_inference_waits_for_the_signal_to_reach_the_deep_layers():
    experiment = experiment_of(DEEP.split())
    network, batch = experiment.network, random_batch(experiment)
    state = State(network, clamps(network, batch), "fp32")
    first = state.value("x1").clone()
    settle(state, InferenceConfig(steps=50, tolerance=1e6, patience=1))
    assert state.steps_used == len(network.latents) * batch.size
    assert (state.value("x1") != first).any(1).all()


@torch.no_grad()
def test_settled_samples_cost_no_more_compute(monkeypatch):
    experiment = experiment_of(["model.kind=unsupervised", "model.hidden=[6]", "model.activation=tanh"])
    network, batch, rows = experiment.network, random_batch(experiment, 32), []
    feed_back = pcn_dist.Dense.feed_back
    monkeypatch.setattr(pcn_dist.Dense, "feed_back", lambda *a: (rows.append(len(a[2])), feed_back(*a)))
    state = settle(
        State(network, clamps(network, batch), "fp32", batch.starts), InferenceConfig(steps=500, tolerance=0.01)
    )
    assert rows[0] == 32 and len(set(rows)) > 5 and len(rows) < 500
    assert sum(rows) == state.steps_used
