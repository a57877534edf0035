"""`Trainer` in one process."""

import copy
import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist.inference.config import InferenceConfig
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.experiment.experiment import dataset_for
from tests.support import reference
from tests.support.runs import on_tiny, train, weights
from tests.support.variants import VARIANTS, experiment_of

X, Y = torch.randn(9, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(1)), torch.arange(9) % 3
EXACT = {"rtol": 1e-9, "atol": 1e-12}


def small(**model):
    return pcn_dist.build(6, 3, **{"hidden": [5, 4], "activation": "tanh", "bias": True} | model).double()


def mean_energy_at_rest(net, x, y, **inference):
    start = reference.detached(reference.feed_forward(net, {"input": x, "label": y}))
    settled = reference.settle(net, start, InferenceConfig(**inference))
    return lambda: reference.energy(net, settled) / len(x)


@pytest.mark.parametrize("kind", ["SGD", "AdamW", "RMSprop", "Adagrad", "NAdam", "LBFGS"])
def test_any_optimizer_and_scheduler_get_the_gradient_of_the_mean_energy(kind):
    net, expected = small(), small()
    ours, theirs = (getattr(torch.optim, kind)(own.parameters(), lr=0.05) for own in (net, expected))
    schedules = [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5) for optimizer in (ours, theirs)]
    trainer = pcn_dist.Trainer(net, ours, inference={"steps": 5, "rate": 0.1})
    for size in (9, 1, 4):
        energy = mean_energy_at_rest(expected, X[:size], F.one_hot(Y[:size], 3).double(), steps=5, rate=0.1)
        assert_close(trainer.step(X[:size], Y[:size]).energy, energy().detach(), **EXACT)
        theirs.step(lambda energy=energy: (theirs.zero_grad(), value := energy(), value.backward()) and value)
        for schedule in schedules:
            schedule.step()
    assert_close(net.state_dict(), expected.state_dict(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("y", [Y, Y.numpy(), Y.tolist(), Y[:, None].float(), F.one_hot(Y), np.eye(3)[Y]])
def test_forms_of_classes(y):
    net, expected = small(), small()
    pcn_dist.Trainer(net).step(X.numpy(), y)
    reference.sgd_step(expected, mean_energy_at_rest(expected, X, F.one_hot(Y).double())(), 0.005)
    assert_close(net.state_dict(), expected.state_dict(), **EXACT)


def test_one_real_target_needs_no_column():
    net, expected = (pcn_dist.build(6, 1, hidden=[5], label_error="squared").double() for _ in range(2))
    pcn_dist.Trainer(net).step(X, Y)
    reference.sgd_step(expected, mean_energy_at_rest(expected, X, Y[:, None].double())(), 0.005)
    assert_close(net.state_dict(), expected.state_dict(), **EXACT)


@pytest.mark.parametrize("name", ["discriminative", "readout", "centred", "langevin", "muon", "temporal"])
def test_it_gives_the_command_lines_weights_on_the_same_batches(tmp_path, tiny, name):
    overrides = [*VARIANTS[name].overrides, *on_tiny(tiny, VARIANTS[name].moves)]
    train(tmp_path, *overrides)
    config = config_for_training("digits", overrides)
    keys = config.as_dict()
    net = pcn_dist.build((1, 8, 8), 10, **keys["model"])
    trainer = pcn_dist.Trainer(net, inference=keys["inference"], learning=keys["learning"], batches=6)
    for batch in experiment_of(overrides, torch.float32).loader.training(dataset_for(config).train, 0, 6):
        trainer.step(batch.inputs, batch.labels)
    assert_close(net.state_dict(), weights(tmp_path), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["module", "module-inversion", "module-state", "module-muon"])
def test_it_gives_the_command_lines_weights_of_a_module_on_the_same_batches(tmp_path, tiny, name):
    overrides = [*VARIANTS[name].overrides, *on_tiny(tiny)]
    train(tmp_path, *overrides)
    experiment = experiment_of(overrides, torch.float32)
    keys = experiment.config.as_dict()
    net = pcn_dist.from_module(experiment.network.model, torch.rand(2, 1, 8, 8))
    trainer = pcn_dist.Trainer(net, inference=keys["inference"], learning=keys["learning"], batches=6)
    for batch in experiment.loader.training(dataset_for(experiment.config).train, 0, 6):
        trainer.step(batch.inputs, batch.labels)
    assert_close(net.state_dict(), weights(tmp_path), rtol=0, atol=0)


@pytest.mark.parametrize("own", [False, True], ids=["ours", "the user's"])
def test_a_saved_trainer_goes_on_exactly(own):
    def new(seed):
        net, learning = small(seed=seed), {"nudging": "centred"} | ({} if own else {"optimizer": "muon"})
        return pcn_dist.Trainer(
            net, torch.optim.Adam(net.parameters()) if own else None, {"temperature": 0.1}, learning
        )

    whole, resumed, file = new(0), new(1), io.BytesIO()
    whole.step(X, Y)
    torch.save(whole.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for trainer in (whole, resumed, whole, resumed):
        trainer.step(X, Y)
    assert_close(resumed.network.state_dict(), whole.network.state_dict(), rtol=0, atol=0)
    with pytest.raises(pcn_dist.InputError, match="another optimizer"):
        pcn_dist.Trainer(small()).load_state_dict(whole.state_dict())


@pytest.mark.parametrize(
    "learning", [{}, {"steps": 12}, {"optimizer": "adamw", "weight_decay": 0.5}, {"optimizer": "muon"}]
)
@pytest.mark.parametrize("frozen", ["up0", "up1.weight", "up3.bias", "up4"])
def test_what_is_frozen_stays_even_if_frozen_midway(frozen, learning):
    net = pcn_dist.build((1, 3, 2), 3, channels=[2], pool=[1], hidden=[4] * 5, bias=True, activation="tanh")
    trainer = pcn_dist.Trainer(net, inference={"steps": 12, "rate": 0.4}, learning=learning | {"rate": 0.5})
    trainer.step(X, Y)
    for name, weight in net.named_parameters():
        weight.requires_grad_(not name.startswith(frozen))
    before = copy.deepcopy(net.state_dict())
    trainer.step(X, Y)
    pcn_dist.learn(net, pcn_dist.infer(net, X, Y), steps=3)
    for name, weight in net.state_dict().items():
        assert torch.equal(weight, before[name]) == name.startswith(frozen), name


@pytest.mark.parametrize("own", [False, True], ids=["ours", "the user's"])
def test_a_step_that_is_not_finite_raises_and_changes_nothing(own):
    net = small(activation="identity", label_error="squared").float()
    optimizer, learning = (torch.optim.Adam(net.parameters()), {}) if own else (None, {"optimizer": "adam"})
    trainer = pcn_dist.Trainer(net, optimizer, {"steps": 5}, learning)
    trainer.step(X, Y)
    before = trainer.state_dict()
    with pytest.raises(pcn_dist.InputError, match="Check x and y for NaN"):
        trainer.step(X * torch.nan, Y)
    after = trainer.state_dict()
    assert_close(after["network"], before["network"], rtol=0, atol=0)
    assert_close(*(saved["optimizer"].get("state", saved["optimizer"]) for saved in (after, before)), rtol=0, atol=0)
    with pytest.raises(pcn_dist.InputError, match="Lower the inference rate, now 30"):
        pcn_dist.Trainer(net, optimizer, {"steps": 200, "rate": 30}).step(X, Y)
    assert_close(net.state_dict(), before["network"], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcn_dist.Trainer(nn.Sequential(nn.Linear(2, 2))), "from_sequential"),
        (lambda: pcn_dist.Trainer(small(), inference={"step": 3}), "Did you mean inference.steps"),
        (lambda: pcn_dist.Trainer(small(), learning={"schedule": "cosine"}), "batches="),
        (lambda: pcn_dist.Trainer(small(), torch.optim.SGD(small().parameters())), "none of this network's"),
        (lambda: pcn_dist.Trainer(small()).step(X), "needs y"),
        (lambda: pcn_dist.Trainer(small()).step(X, Y + 1), "from 0 to 2, but it has 3"),
        (lambda: pcn_dist.Trainer(small()).step(X, X[:, :3]), "label_error='squared'"),
        (lambda: pcn_dist.Trainer(small()).step(X[:, :5], Y), r"takes the shape \[9, 6\]"),
        (lambda: pcn_dist.infer(pcn_dist.build((3, 2, 4), 2), torch.zeros(1, 2, 4, 3)), r"\[1, 3, 2, 4\]"),
        (lambda: pcn_dist.build(6, 1), "A softmax over one output"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(pcn_dist.InputError, match=message):
        call()
