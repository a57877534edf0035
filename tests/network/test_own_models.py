"""`from_sequential`, modules as predictions, and `infer` and `learn`."""

import copy
import io
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import pcn_dist
from tests.support import reference

X = torch.randn(7, 1, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
Y = torch.arange(7) % 3


def tied():
    first = nn.Linear(16, 16)
    second = nn.Linear(16, 16)
    second.weight = first.weight
    return [[nn.Flatten(), first, nn.Tanh()], [second, nn.Tanh()], [nn.Linear(16, 3)]]


MODELS = {
    "dense": lambda: [[nn.Flatten(), nn.Linear(16, 8), nn.ReLU(inplace=True)], [nn.Linear(8, 3, bias=False)]],
    "conv": lambda: [[nn.Conv2d(1, 2, 3), nn.SiLU(), nn.Flatten()], [nn.LayerNorm(8)], [nn.Linear(8, 3)]],
    "in place": lambda: [
        [nn.LeakyReLU(0.1, inplace=True), nn.Flatten(), nn.Linear(16, 8), nn.LeakyReLU(0.2)],
        [nn.Sequential(nn.ELU(inplace=True), nn.Linear(8, 3))],
    ],
    "eval": lambda: [[nn.BatchNorm2d(1), nn.Dropout(), nn.Flatten()], [nn.Linear(16, 3), nn.Tanh()]],
    "tied": tied,
}


@pytest.mark.parametrize("name", MODELS)
def test_a_step_on_a_sequential_equals_autograd_on_its_own_layers(name):
    groups = MODELS[name]()
    model = nn.Sequential(*(child for group in groups for child in group)).double().eval()
    expected = copy.deepcopy(nn.ModuleList(nn.Sequential(*group) for group in groups))
    x = X.clone()

    def energy(latents):
        *means, logits = (layer(below.clone()) for layer, below in zip(expected, [X, *latents], strict=True))
        return sum((z - m).square().sum() / 2 for z, m in zip(latents, means, strict=True)) + F.cross_entropy(
            logits, Y, reduction="sum"
        )

    latents = []
    for layer in expected[:-1]:
        latents.append(layer((latents or [X])[-1].clone()).detach())
    for _ in range(4):
        gradients = torch.autograd.grad(energy([z.requires_grad_() for z in latents]), latents)
        latents = [(z - 0.1 * gradient).detach() for z, gradient in zip(latents, gradients, strict=True)]
    reference.sgd_step(expected, energy(latents) / len(X), 0.5)

    trainer = pcn_dist.Trainer(
        pcn_dist.from_sequential(model, (1, 4, 4)), None, {"steps": 4, "rate": 0.1}, {"rate": 0.5}
    )
    assert_close(trainer.step(x, Y).latents, latents)
    assert_close(list(model.parameters()), list(expected.parameters()))
    assert torch.equal(x, X)
    assert_close(trainer.predict(x), model(x.clone()).softmax(1))


@pytest.mark.filterwarnings("ignore:Only one child")
@pytest.mark.parametrize(("last", "error"), [(nn.Softmax(1), "softmax"), (nn.Sigmoid(), "bernoulli")])
def test_a_final_softmax_or_sigmoid_is_not_applied_twice(last, error):
    model = nn.Sequential(nn.Linear(16, 3), last).double()
    assert_close(pcn_dist.infer(pcn_dist.from_sequential(model, 16, error), X).output, model(X.flatten(1)))


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(4)], ids=str)
def test_dropout_and_batch_norm_are_refused_whenever_they_are_on(layer):
    model = nn.Sequential(nn.Linear(16, 4), layer, nn.Linear(4, 3))
    with pytest.raises(pcn_dist.InputError, match=r"\.eval\(\)"):
        pcn_dist.from_sequential(model, 16)
    trainer = pcn_dist.Trainer(pcn_dist.from_sequential(model.eval(), 16))
    trainer.step(X, Y)
    model.train()
    with pytest.raises(pcn_dist.InputError, match=r"\.eval\(\)"):
        trainer.step(X, Y)


def test_a_subclass_of_dense_keeps_its_own_rule():
    class Masked(pcn_dist.Dense):
        """Its first row of weights never learns."""

        def hebbian(self, work, sources, signal, into, scale):
            super().hebbian(work, sources, signal, into, scale)
            into[0][0] = 0

    net = pcn_dist.Network({"input": 16, "label": 3}, {"only": Masked(["input"], "label")}).double()
    before = net.only.weight.detach().clone()
    pcn_dist.learn(net, pcn_dist.infer(net, X, Y), rate=0.1)
    change = 0.1 / len(X) * (F.one_hot(Y) - X.flatten(1) @ before.T).T @ X.flatten(1)
    assert_close(net.only.weight.detach() - before, change * torch.tensor([[0], [1], [1]]))


@pytest.mark.parametrize("hidden", [[5, 4], [4] * 5], ids=["plain", "stacked"])
def test_the_state_holds_what_the_written_out_energy_gives(hidden):
    net = pcn_dist.build(
        (1, 4, 4), 3, hidden=hidden, activate="source", activation="tanh", priors={"x1": {"l2": 0.5}}
    ).double()
    state, first = (pcn_dist.infer(net, X.numpy(), Y.numpy(), record=True, steps=steps) for steps in (6, 2))
    values = {node: state.value(node) for node in net.shapes}
    with torch.no_grad():
        means = {name: reference.predicted(net, p, values) for name, p in net.predictions.items()}
        assert_close(state.errors, {name: values[p.target] - means[name] for name, p in net.predictions.items()})
        assert_close([state.energy, state.output], [reference.energy(net, values) / len(X), means[f"up{len(hidden)}"]])
    assert state.history.names == [*net.predictions, "prior/x1"] and len(state.history) == 7
    assert_close([path[2] for path in state.history.latents], first.latents)
    assert_close(state.history.energies[2].sum(), first.energy)

    def gradient_norm(latents):
        free = dict(zip(net.latents, (latent.clone().requires_grad_() for latent in latents), strict=True))
        return torch.cat(
            [g.flatten() for g in torch.autograd.grad(reference.energy(net, values | free), list(free.values()))]
        ).norm()

    assert_close(
        state.residual, gradient_norm(state.latents) / gradient_norm([path[0] for path in state.history.latents])
    )


def test_the_unknown_part_of_an_input_is_never_looked_at():
    net = pcn_dist.build((1, 4, 4), 3, kind="generative", hidden=[5]).double()
    known = torch.arange(4) < 2
    states = [pcn_dist.infer(net, torch.where(known, X, hidden), Y, known=known) for hidden in (0.0, torch.nan)]
    assert torch.equal(states[0].value("input"), states[1].value("input"))
    assert_close(states[0].value("input"), torch.where(known, X, states[0].predicted("input")))


@pytest.mark.filterwarnings("ignore:Inference diverged")
@pytest.mark.parametrize(
    ("inference", "learning", "message"),
    [
        (3.0, {}, "inference rate, now 3"),
        (0.05, {"rate": 50.0, "steps": 200}, "learning rate, now 50"),
        (0.05, {"rate": 1e30, "steps": 2}, "1e.30"),
    ],
)
def test_learn_raises_in_place_of_spoiling_the_weights(inference, learning, message):
    net = pcn_dist.PredictiveCodingNetwork([16, 30, 10], 3)
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(pcn_dist.InputError, match=message):
        pcn_dist.learn(net, pcn_dist.infer(net, X, Y, steps=200, rate=inference), **learning)
    assert_close(net.state_dict(), before, rtol=0, atol=0)


def test_a_whole_network_goes_through_torch_save():
    net = pcn_dist.build((1, 4, 4), 3, channels=[2], hidden=[4], activate="source")
    file = io.BytesIO()
    torch.save(net, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert_close(*(pcn_dist.infer(network, X, Y).latents for network in (loaded, net)), rtol=0, atol=0)


class Sound(nn.Linear):
    """It casts, holds a plain tensor, and looks its input up."""

    def __init__(self):
        super().__init__(4, 4)
        self.mixing = torch.randn(4, 4)
        self.table = nn.Embedding(9, 4)

    def forward(self, x):
        return super().forward(self.table(x.long()).mean(1).float()) @ self.mixing


class RarelyRandom(nn.Module):
    """It draws a number at every call, which almost never changes its output."""

    def __init__(self, draw):
        super().__init__()
        self.draw = draw

    def forward(self, x):
        return x * (self.draw() > 1e-9)


class BatchMean(pcn_dist.ErrorModel):
    """It wrongly gives one energy for the whole batch."""

    def energy(self, prediction, target):
        return (prediction - target).square().mean()


def test_a_sound_module_is_accepted_whatever_its_types():
    model = nn.Sequential(Sound(), nn.Tanh(), nn.Linear(4, 3))
    x = torch.randint(9, (5, 4)).float()
    assert_close(pcn_dist.Trainer(pcn_dist.from_sequential(model, 4)).predict(x), model(x).softmax(1))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (nn.Dropout(1e-6), "is random"),
        (RarelyRandom(random.random), "is random"),
        (RarelyRandom(np.random.rand), "is random"),
        (nn.LSTM(3, 3), "returns a tuple"),
        (nn.Softmax(-1), "softmax along axis -1"),
    ],
)
def test_a_module_that_does_not_fit_is_refused_with_the_cause(last, message):
    with pytest.raises(pcn_dist.InputError, match=message):
        pcn_dist.from_sequential(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 3), last), (2, 4))


def test_an_error_model_that_takes_the_batch_mean_is_refused():
    with pytest.raises(pcn_dist.InputError, match="reduction='none'"):
        pcn_dist.Trainer(pcn_dist.build(4, 2, hidden=[3], label_error=BatchMean())).step(
            torch.rand(5, 4), torch.rand(5, 2)
        )


def test_class_numbers_for_a_map_lie_along_its_first_axis():
    trainer = pcn_dist.Trainer(
        pcn_dist.from_sequential(nn.Sequential(nn.Conv2d(1, 2, 1), nn.Conv2d(2, 3, 1)), (1, 4, 5))
    )
    x = torch.rand(2, 1, 4, 5)
    y = torch.randint(3, (2, 4, 5))
    assert torch.equal(trainer.step(x, y).value("label"), nn.functional.one_hot(y, 3).movedim(-1, 1).float())
    with pytest.raises(pcn_dist.InputError, match="one class number a sample cannot fill it"):
        trainer.step(x, [1, 2])


def test_a_model_with_no_latent_is_warned_of():
    with pytest.warns(UserWarning, match="plain backprop"):
        pcn_dist.from_sequential(nn.Sequential(nn.Flatten(), nn.Linear(4, 3)), 4)


def test_a_module_makes_one_forward_pass_for_each_point():
    model = nn.Sequential(nn.Linear(4, 5), nn.SiLU(), nn.Linear(5, 3), nn.SiLU())
    calls = []
    trainer = pcn_dist.Trainer(pcn_dist.from_sequential(model, 4), inference={"steps": 3})
    for index in (1, 3):
        model[index].forward = lambda x, index=index: calls.append(index) or nn.functional.silu(x)
    trainer.step(torch.rand(2, 4), [0, 1])
    assert calls == [1, 3, 3, 3, 3]
