"""`inference.hold_gates` in explicit networks, against autograd on the written-out energy, in float64."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import pcn_dist
from pcn_dist.engine.options import idle_options
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.network.fast_paths import gram_inference
from tests.compiler.test_compile import assert_compiled_equals_eager
from tests.network.rules.test_rules import assert_step_matches_autograd
from tests.support import reference
from tests.support.compiling import graphs_as_traced
from tests.support.variants import DEEP, NUDGED, experiment_of, gradients_of, random_batch, step_once

HELD = "model.hidden=[12,9] model.activation=relu inference.steps=6 inference.rate=0.3 inference.hold_gates=true"
CONV = "model.channels=[3,4] model.pool=[2,3] model.hidden=[9]"
# The keys of a model with each kind of gate.
GATES = {
    "relu": {"activation": "relu"},
    "leaky_relu": {"activation": "leaky_relu"},
    "relu of sources": {"activation": "relu", "activate": "source"},
    "max pooling": {"activation": "tanh", "channels": [3, 4], "pool": [2, 3]},
}


def problem(**keys):
    torch.manual_seed(0)
    network = pcn_dist.build((1, 8, 8), 5, **{"hidden": [12, 9], "bias": True} | keys).double()
    network.predictors("label")[0].precision_weight = 0.3  # inversion is slow to settle under a full pull
    x = torch.randn(16, 1, 8, 8, dtype=torch.float64)
    return network, x, F.one_hot(torch.arange(16) % 5).double()


def first_values(network, x, y):
    return reference.detached(reference.feed_forward(network, {"input": x, "label": y}))


def weight_gradients(network, energy):
    names, weights = zip(*network.named_parameters(), strict=True)
    return dict(zip(names, torch.autograd.grad(energy, weights), strict=True))


def as_vector(gradients):
    return torch.cat([gradient.flatten() for gradient in gradients.values()])


def weights_after_a_step(overrides):
    torch.manual_seed(0)
    experiment = experiment_of(overrides)
    step_once(experiment, random_batch(experiment), 0.05)
    return as_vector(experiment.network.state_dict())


@pytest.mark.parametrize(
    "options",
    [
        "model.activation=leaky_relu inference.optimizer=nesterov",
        "model.activate=source inference.order=sweep inference.optimizer=adam inference.rate=0.05",
        "inference.order=random inference.temperature=0.1",
        "inference.order=alternate inference.multipliers=0.5",
        "inference.optimizer=secant",
        f"{CONV} inference.rate=auto",
        f"{CONV} inference.method=error inference.rate=0.1",
        f"{CONV} inference.tolerance=0.1 inference.patience=1 inference.steps=12",
        f"{CONV} {NUDGED} learning.beta=1 inference.method=inversion inference.rate=0.05 learning.steps=2",
        f"{CONV} model.activate=source learning.incremental=true",
        f"{DEEP} model.activate=source inference.steps=9 learning.steps=2",
        f"{DEEP} model.kind=bidirectional model.activation=leaky_relu inference.rate=0.1",
        "model.kind=readout learning.steps=4 learning.optimizer=sgd",
        f"{CONV} model.kind=hybrid inference.rate=0.05 train.micro_batch=3",
        "model.kind=generative model.activate=source inference.rate=0.1",
        "model.kind=temporal data.source=moving-digits inference.rate=0.1",
    ],
)
def test_a_training_step_descends_the_held_energy_as_autograd_does(options):
    overrides = f"{HELD} {options}".split()
    assert_step_matches_autograd(overrides)
    free = weights_after_a_step([*overrides, "inference.hold_gates=false"])
    assert not torch.allclose(weights_after_a_step(overrides), free), "no gate flipped, so the comparison was empty"


@pytest.mark.parametrize(
    "options", ["model.label_error=squared", "model.kind=generative model.activate=source inference.rate=0.1"]
)
def test_the_gram_forms_hold_gates(options, monkeypatch):
    monkeypatch.setattr(gram_inference, "is_cheaper", lambda *_: True)
    assert_step_matches_autograd(f"{HELD} {options}".split())


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize(
    "keys",
    [
        {"method": "state", "optimizer": "nesterov", "rate": 0.1, "momentum": 0.8, "steps": 400},
        {"method": "error", "rate": "auto", "steps": 300},
        {"method": "inversion", "steps": 100},
    ],
    ids=lambda keys: keys["method"],
)
def test_inference_reaches_the_equilibrium_of_the_held_energy_and_learns_there(gate, keys):
    network, x, y = problem(**GATES[gate])
    inference = InferenceConfig(hold_gates=True, **keys)
    settled = Tasks(network, inference, "fp32").settle(Clamps({"input": x, "label": y}, {}))
    latents = {node: value.clone().requires_grad_() for node, value in settled.latents().items()}
    values = first_values(network, x, y)
    energy = reference.energy(network, reference.with_held_gates(network, values) | latents)

    assert not torch.allclose(energy, reference.energy(network, values | latents)), "no gate would have flipped"
    for gradient in torch.autograd.grad(energy, list(latents.values()), retain_graph=True):
        assert gradient.abs().max() < 1e-8
    expected = weight_gradients(network, energy)
    assert_close(list(settled.gradients(1.0)), list(expected.values()), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("gate", GATES)
def test_one_step_of_inversion_is_backprop(gate):
    network, x, y = problem(**GATES[gate])
    clamped = {"input": x, "label": y}
    inference = InferenceConfig(method="inversion", steps=1, hold_gates=True)
    loss = reference.energy(network, reference.feed_forward(network, clamped))
    expected = weight_gradients(network, loss)
    assert_close(gradients_of(network, Clamps(clamped, {}), inference), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("keys", [GATES["relu"], GATES["max pooling"], {"hidden": [9] * 5, "activate": "source"}])
def test_learn_goes_on_holding_the_gates_of_infer(keys):
    network, x, y = problem(**{"activation": "relu"} | keys)
    expected = copy.deepcopy(network)
    state = pcn_dist.infer(network, x, y, steps=20, rate=0.2, hold_gates=True)
    pcn_dist.learn(network, state, steps=3, rate=0.1)

    values = reference.with_held_gates(expected, first_values(expected, x, y))
    values |= {node: state.value(node) for node in network.latents}
    for _ in range(3):
        reference.sgd_step(expected, reference.energy(expected, values), 0.1 / len(x))
    assert_close(network.state_dict(), expected.state_dict(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [f"{CONV} inference.method=inversion inference.rate=0.05 learning.steps=2", f"{DEEP} model.activate=source"],
)
def test_compiled_graphs_hold_gates(options):
    with graphs_as_traced():
        assert_compiled_equals_eager(f"{HELD} {options} inference.steps=2".split(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
@pytest.mark.parametrize("gate", GATES)
def test_16_bits_settle_on_the_gates_that_they_chose(gate, precision):
    network, x, y = problem(**GATES[gate])
    network.float()
    clamps = Clamps({"input": x.float(), "label": y.float()}, {})
    inference = InferenceConfig(method="inversion", steps=20, hold_gates=True)
    settled = Tasks(network, inference, precision).settle(clamps)
    gates = settled.held_gates()
    in_fp32 = gradients_of(network, clamps._replace(gates=gates), inference)

    found = torch.cat([gradient.flatten() for gradient in settled.gradients(1.0)])
    rounding = torch.finfo(torch.bfloat16 if precision == "bf16" else torch.float16).eps
    assert (found - as_vector(in_fp32)).norm() < 2 * rounding * as_vector(in_fp32).norm()
    dtypes = {mask.dtype for of_prediction in gates.values() for mask in of_prediction.values()}
    assert dtypes == {torch.int64 if gate == "max pooling" else torch.bool}


@pytest.mark.parametrize(
    ("keys", "inference", "learning", "cause"),
    [
        ({"activation": "gelu"}, {}, {}, "a model with no ReLU"),
        (GATES["max pooling"] | {"pool_temperature": 0.1}, {}, {}, "a model with no ReLU"),
        ({"activation": "relu", "hidden": [9]}, {}, {}, "read only the input"),
        ({"activation": "relu", "hidden": [9]}, {}, {"steps": 2}, None),
        (GATES["relu"], {"method": "inversion", "steps": 1}, {}, "one step"),
        (GATES["relu"], {}, {"rule": "backprop"}, "backprop"),
        *[(keys, {}, {}, None) for keys in GATES.values()],
    ],
)
def test_a_remark_says_where_holding_has_no_effect(keys, inference, learning, cause):
    network, _, _ = problem(**keys)
    remarks = idle_options(network, InferenceConfig(hold_gates=True, **inference), LearningConfig(**learning))
    assert len(remarks) == (cause is not None)
    assert all("inference.hold_gates has no effect" in remark and cause in remark for remark in remarks)
