"""The local rules against autograd, in float64."""

import copy
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import pcn_dist
from pcn_dist.engine.tasks import Noise, Tasks
from pcn_dist.inference import noise
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.network.activations import ACTIVATIONS
from pcn_dist.network.rules.clamped_network import clamp_network
from pcn_dist.training.experiment.experiment import nudge_of
from tests.support import reference
from tests.support.variants import (
    DEEP,
    EXPLICIT_VARIANTS,
    NUDGED,
    VARIANTS,
    experiment_of,
    gradients_of,
    random_batch,
    step_once,
)

PLAIN_SGD = ["learning.optimizer=sgd", "learning.momentum=0", "learning.weight_decay=0", "learning.rate=0.05"]
EXACT = {"rtol": 1e-9, "atol": 1e-12}


def chance_of(experiment, batch):
    """The reference is given the same random numbers. Other tests check how they are distributed."""
    clamped = clamp_network(experiment.network, experiment.config.inference, experiment.config.learning, "fp32", ())

    def chance(step, node, kind):
        keys = clamped.spread(node, noise.of_step(batch.keys, step + 1))
        units = clamped.units(node, "cpu")
        return noise.normal(keys, units, batch.inputs.dtype) if kind == "normal" else noise.coin(keys, units)

    return chance


def assert_step_matches_autograd(overrides):
    experiment = experiment_of([*overrides, *PLAIN_SGD])
    batch = random_batch(experiment)
    config = experiment.config
    expected = copy.deepcopy(experiment.network)
    before = copy.deepcopy(expected.state_dict())
    figures = step_once(experiment, batch, config.learning.rate)
    if config.inference.rate == "auto":
        config = replace(config, inference=replace(config.inference, rate=figures.auto_rate))
    labels = F.one_hot(batch.labels, 10).double()
    nudge = nudge_of(config.learning, config.run.seed, 0)
    reference.train(expected, config, batch.inputs, labels, batch.initial, nudge, chance_of(experiment, batch))
    for name, weight in experiment.network.state_dict().items():
        update = expected.state_dict()[name] - before[name]
        assert update.any(), f"{name} did not learn, so the comparison would be empty"
        assert (weight - before[name] - update).norm() <= 1e-8 * update.norm() + 1e-15, name


@pytest.mark.parametrize("name", EXPLICIT_VARIANTS)
def test_a_training_step_descends_the_energy_as_autograd_does(name):
    assert_step_matches_autograd(VARIANTS[name].overrides)


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("activation", [name for name in ACTIVATIONS if name not in ("softmax", "bernoulli")])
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
        "model.channels=[3,4] model.pool=[3,2] model.pool_temperature=0.0001 learning.rule=backprop",
        "model.channels=[3,4] model.pool=[3,2] model.pool_temperature=2 learning.steps=2",
        "inference.start=noise",
        "learning.nudged=loss learning.nudging=negative model.label_error=squared learning.beta=0.05",
        "learning.nudged=loss learning.nudging=positive model.label_error=bernoulli learning.steps=2 model.hidden=[9]",
        "learning.nudged=loss learning.nudging=negative model.label_error=tests.support.variants:Cauchy",
        f"{NUDGED} {DEEP} inference.relative=true inference.steps=9 inference.optimizer=nesterov",
        f"{NUDGED} {DEEP} inference.relative=true inference.multipliers=0.5 inference.steps=9",
        f"{NUDGED} learning.nudging=negative learning.reach=0.001 inference.relative=true model.channels=[3]",
        f"{NUDGED} learning.reach=0.01 inference.method=error inference.optimizer=adam train.micro_batch=2",
        f"{NUDGED} inference.relative=true learning.incremental=true",
        f"{NUDGED} inference.rate=auto model.priors.x1.l2=0.1",
        f"{NUDGED} inference.relative=true inference.tolerance=0.01 inference.steps=20 inference.rate=0.3",
        "inference.relative=true inference.method=error inference.temperature=0.01",
        "model.kind=generative inference.optimizer=secant inference.steps=12 model.priors.x1.l2=0.3",
        "model.kind=bidirectional inference.order=alternate model.hidden=[7,6,5] inference.momentum=0.5",
        "model.kind=temporal data.source=moving-digits train.micro_batch=4 learning.steps=2",
        "model.kind=readout train.micro_batch=2 learning.steps=3 inference.temperature=0.1",
        f"{DEEP} model.kind=bidirectional model.activate=source inference.multipliers=0.5 inference.optimizer=nesterov",
        f"{DEEP} model.kind=generative model.scaling=mupc inference.temperature=1 model.input_error=bernoulli",
        f"{DEEP} model.kind=readout model.activate=source model.scaling=mupc learning.steps=3",
        f"{DEEP} inference.optimizer=adam inference.multipliers=1 learning.steps=2 inference.steps=9",
        f"{DEEP} inference.rate=auto learning.incremental=true inference.multipliers=1 inference.steps=9",
        f"{DEEP} inference.rate=auto inference.method=error model.priors.x2.l2=0.5",
        "inference.multipliers=1 inference.order=sweep inference.momentum=0.5 learning.nudging=positive",
        "inference.multipliers=1 inference.tolerance=0.02 inference.steps=20 inference.rate=auto",
        "inference.order=random inference.temperature=0.5 model.priors.x1.l1=0.3",
        "inference.method=error inference.optimizer=adam model.activate=source",
        "inference.method=error inference.temperature=0.1",
        "inference.order=random inference.temperature=0.5 model.hidden=[5,4,3]",
        "model.kind=unsupervised model.priors.x2.l1=0.5 model.priors.x2.l2=1 inference.optimizer=nesterov "
        "learning.steps=2",
        "model.kind=generative model.activate=source model.channels=[3] model.scaling=mupc inference.rate=auto",
        "model.kind=hybrid model.input_error=tests.support.variants:Cauchy model.label_error=bernoulli",
    ],
)
def test_options_compose(options):
    assert_step_matches_autograd(["model.hidden=[12,6]", *options.split()])


@pytest.mark.parametrize(
    "name",
    [
        "readout",
        "discriminative",
        "bidirectional",
        "generative",
        "graph",
        "error",
        "conv",
        "mupc",
        "priors",
        "bernoulli",
        "own-error",
    ],
)
def test_the_energy_trace_is_the_energy_and_falls_at_every_small_step(name):
    small = ["inference.rate=0.01", "inference.momentum=0", "learning.steps=6"]
    experiment = experiment_of([*VARIANTS[name].overrides, *PLAIN_SGD, *small])
    network = experiment.network
    batch = random_batch(experiment)
    start = reference.detached(reference.feed_forward(network, experiment.clamps(batch).fixed | batch.initial))
    settled = reference.settle(network, start, experiment.config.inference)
    expected = [reference.energy(network, values).item() / batch.size for values in (start, settled)]
    outcome = step_once(experiment, batch, 0.001)
    expected.append(reference.energy(network, settled).item() / batch.size)
    stats = torch.tensor([*outcome.inference.sum(1), *outcome.learning.sum(1)])
    assert_close([stats[0].item(), outcome.inference[-1].sum().item(), stats[-1].item()], expected, **EXACT)
    assert len(stats) == 1 + experiment.config.inference.steps + 6
    assert (stats.diff() < 0).all()


@pytest.mark.parametrize(
    "name", ["readout", "bidirectional", "hybrid", "graph", "own-prediction", "conv-both-ways", "skips"]
)
@torch.no_grad()
def test_an_update_depends_only_on_the_predictions_own_nodes(name):
    network = experiment_of(VARIANTS[name].overrides).network

    def draw():
        return {node: torch.rand(5, *shape, dtype=torch.float64) for node, shape in network.shapes.items()}

    def update(network, values, prediction):
        gradients = gradients_of(network, Clamps(values, {}), InferenceConfig(steps=0))
        return torch.cat([own.flatten() for name, own in gradients.items() if name.startswith(f"{prediction}.")])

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
    layer = experiment.network.predictions["down0"]
    batch = random_batch(experiment)
    known = torch.rand(batch.inputs.shape) < 0.5
    latent = batch.initial["x1"]
    for _ in range(8):
        error = (batch.inputs.flatten(1) - F.linear(latent, layer.weight, layer.bias)) * known.flatten(1)
        latent = latent + 0.05 * error @ layer.weight
    expected = torch.where(known, batch.inputs, F.linear(latent, layer.weight, layer.bias).view_as(known))
    assert_close(experiment.tasks.complete(batch.inputs, known, Noise(batch.initial)), expected, **EXACT)


def test_a_free_label_settles_on_the_least_squares_solution():
    network = pcn_dist.Network({"input": 6, "label": 3}, {"down": pcn_dist.Dense(["label"], "input")}).double()
    x = torch.randn(4, 6, dtype=torch.float64)
    state = pcn_dist.infer(network, x, steps=3000, rate=0.3)
    assert_close(state.value("label"), torch.linalg.lstsq(network.down.weight, x.T).solution.T.detach())


@torch.no_grad()
def test_anytime_inference_waits_for_the_signal_to_reach_the_deep_layers():
    experiment = experiment_of(DEEP.split())
    network = experiment.network
    batch = random_batch(experiment)
    first = pcn_dist.infer(network, batch.inputs, steps=0).value("x1")
    state = pcn_dist.infer(network, batch.inputs, batch.labels, steps=50, tolerance=1e6, patience=1)
    assert state.steps_used == len(network.latents) * batch.size
    assert (state.value("x1") != first).any(1).all()


@torch.no_grad()
def test_settled_samples_cost_no_more_compute(monkeypatch):
    experiment = experiment_of(["model.kind=unsupervised", "model.hidden=[6]", "model.activation=tanh"])
    network = experiment.network
    batch = random_batch(experiment, 32)
    rows = []
    feed_back = pcn_dist.Dense.source_gradients
    monkeypatch.setattr(pcn_dist.Dense, "source_gradients", lambda *a: rows.append(len(a[2])) or feed_back(*a))
    state = Tasks(network, InferenceConfig(steps=500, tolerance=0.01), "fp32").settle(experiment.clamps(batch)).stats
    assert rows[0] == 32 and len(set(rows)) > 5 and len(rows) < 500
    assert sum(rows) == state.steps_used


@pytest.mark.parametrize("options", ["model.kind=hybrid", "model.kind=generative model.priors.x1.l2=0.5", DEEP])
def test_a_line_search_reads_the_objective_of_every_weight_that_learns(options):
    net = experiment_of(["model.hidden=[12,6]", *options.split(), "model.activation=tanh"]).network
    fixed = {"input": torch.rand(4, 1, 8, 8).double(), "label": torch.eye(10).double()[:4]}
    settled = Tasks(net, InferenceConfig(steps=20), "fp32").settle(Clamps(fixed, {}))
    with torch.no_grad():
        gradients = list(settled.gradients(1.0))
        objectives = []
        for step in (1e-6, -2e-6):
            for weight, gradient in zip(net.learned_weights(), gradients, strict=True):
                weight.add_(gradient, alpha=step)
            objectives.append(settled.recompute().objective())
    slope = sum(gradient.square().sum() for gradient in gradients)
    assert_close((objectives[0] - objectives[1]) / 2e-6, slope, rtol=1e-6, atol=0)
