"""The methods of inference against closed forms, in float64."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist.engine.tasks import Tasks
from pcn_dist.inference import noise
from pcn_dist.inference.config import InferenceConfig, LearningConfig
from pcn_dist.inference.nodes import Clamps
from pcn_dist.inference.order import turns_of
from pcn_dist.network.rules.clamped_network import clamp_network
from tests.support import reference


def linear(hidden, inputs=3, outputs=2, **model):
    return pcn_dist.build(
        inputs, outputs, hidden=hidden, activation="identity", **{"label_error": "squared"} | model
    ).double()


def with_weights(net, *values):
    for weight, value in zip(net.parameters(), values, strict=True):
        weight.data.fill_(value)
    return net


WAYS = [
    {"rate": 0.05},
    {"rate": "auto"},
    {"rate": 0.05, "momentum": 0.5},
    {"rate": "auto", "optimizer": "nesterov"},
    {"rate": 0.003, "optimizer": "adam", "steps": 2200},
    {"rate": 0.05, "order": "sweep"},
    {"rate": 0.08, "order": "random", "steps": 1200},
    {"rate": "auto", "method": "error"},
    {"optimizer": "secant", "steps": 200},
    {"optimizer": "secant", "method": "error", "steps": 30},
    {"rate": 0.08, "order": "alternate"},
]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_every_way_reaches_the_equilibrium_of_a_linear_network(way):
    state = pcn_dist.infer(with_weights(linear([1], 1, 1), 2, 3), [[1.0]], [1.0], **{"steps": 600} | way)
    assert_close([state.latents[0].item(), state.energy.item()], [0.5, 1.25], rtol=0, atol=1e-3)

    net = linear([4, 3])
    x = torch.randn(5, 3).double()
    y = torch.randn(5, 2).double()
    first, second, third = (weight.detach() for weight in net.parameters())
    r = y - x @ (third @ second @ first).T
    paths = torch.cat([third @ second, third], dim=1)
    energy = (r * torch.linalg.solve(torch.eye(2) + paths @ paths.T, r.T).T).sum(1).mean() / 2
    assert_close(pcn_dist.infer(net, x, y, **{"steps": 600} | way).energy, energy, rtol=1e-4, atol=0)


def test_langevin_samples_the_posterior():
    """z ~ N(0.2, 1) and y ~ N(2 z, 1) give z | y = 1 the precision 5. A step of 0.02 widens it by 1 / (1 - 0.05)."""
    net = with_weights(linear([1], 1, 1), 0.2, 2)
    ones = torch.ones(40_000, 1)
    (z,) = pcn_dist.infer(net, ones, ones, steps=120, rate=0.02, temperature=1, seed=0).latents
    assert z.mean().item() == pytest.approx(0.44, abs=0.01) and z.var().item() == pytest.approx(0.2 / 0.95, abs=0.006)


def test_langevin_learning_finds_the_datas_distribution():
    """y ~ N(1, 5) needs w² + 1 = 5 and w μ = 1."""
    net = with_weights(linear([1], 1, 1), 0, 1)
    ones = torch.ones(2000, 1)
    trainer = pcn_dist.Trainer(net, None, {"steps": 50, "rate": 0.02, "temperature": 1}, {"rate": 0.4})
    for _ in range(80):
        trainer.step(ones, 1 + 5**0.5 * torch.randn(2000))
    assert [weight.item() for weight in net.parameters()] == pytest.approx([0.5, 2], abs=0.1)


def test_the_noise_is_standard_normal_and_independent_across_samples_steps_and_units():
    net = linear([50, 50])
    clamped = clamp_network(net, InferenceConfig(), LearningConfig(), "fp32", ())
    units = {node: clamped.units(node, "cpu") for node in net.latents}
    keys = [noise.of_step(torch.arange(4000), step)[:, None] for step in (1, 2)]
    a, b, c = (noise.normal(keys[step], units[node], torch.float32) for step, node in ((0, "x1"), (1, "x1"), (0, "x2")))
    assert_close(torch.stack([a.mean(), a.var(), a.pow(4).mean() / 3]), torch.tensor([0.0, 1, 1]), rtol=0, atol=0.02)
    for other in (b, c, a.roll(1, 0), a.roll(1, 1), b.roll(1, 0), b.roll(-1, 0)):
        assert (a * other).mean().abs() < 0.01
    coins = torch.cat([noise.coin(step, units[node]) for step in keys for node in net.latents], dim=1).double()
    assert_close(torch.cov(coins.T), torch.eye(4).double() / 4, rtol=0, atol=0.02)


@pytest.mark.parametrize("optimizer", ["sgd", "nesterov"])
def test_priors_settle_on_the_soft_threshold(optimizer):
    net = pcn_dist.build(
        6, kind="unsupervised", hidden=[6], activation="identity", priors={"x1": {"l1": 0.5, "l2": 1}}
    ).double()
    net.down0.weight.data = torch.linalg.qr(torch.randn(6, 6).double()).Q
    x = torch.randn(20, 6).double()
    state = pcn_dist.infer(net, x, steps=300, rate=0.2, optimizer=optimizer)
    expected = nn.functional.softshrink(x @ net.down0.weight.detach(), 0.5) / 2
    assert_close(state.latents[0], expected)
    assert state.residual < 1e-8
    assert optimizer != "sgd" or torch.equal(state.latents[0] == 0, expected == 0)


def test_multipliers_are_local():
    """The label reaches one more layer with each step, and what lies further away has had no say."""
    net = linear([4] * 8, skips=True)
    x = torch.randn(3, 3).double()
    first, second = (pcn_dist.infer(net, x, torch.randn(3, 2), steps=5, rate=0.2, multipliers=1) for _ in range(2))
    assert [torch.equal(a, b) for a, b in zip(first.latents, second.latents, strict=True)] == [True] * 3 + [False] * 5


def test_multipliers_end_on_backprops_gradient():
    nets = [linear([4] * 5, skips=True) for _ in range(2)]
    x = torch.randn(3, 3).double()
    y = torch.randn(3, 2).double()
    pcn_dist.learn(nets[0], pcn_dist.infer(nets[0], x, y, steps=1500, rate="auto", multipliers=1), rate=1)
    reference.sgd_step(
        nets[1], reference.energy(nets[1], reference.feed_forward(nets[1], {"input": x, "label": y})) / 3, 1
    )
    assert_close(nets[0].state_dict(), nets[1].state_dict(), rtol=1e-5, atol=1e-6)


def test_mupc_has_the_published_factors():
    net = pcn_dist.build(9, 2, hidden=[64] * 3, activate="source", scaling="mupc", label_error="squared")
    x = torch.randn(4, 9)
    first, *hidden, last = (weight.detach() for weight in net.parameters())
    z = x @ first.T / 3
    for weight in hidden:
        z = z + z.relu() @ weight.T / (64 * 4) ** 0.5
    assert_close(pcn_dist.infer(net, x).output, z.relu() @ last.T / 64)
    assert hidden[0].std().item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("gain", [0.1, 1, 6])
@pytest.mark.parametrize(
    "model",
    [
        {"hidden": [1]},
        {"hidden": [30, 5, 12], "precision_weights": {"up1": 7}},
        {"hidden": [8] * 12, "skips": True},
        {"hidden": [20, 6], "kind": "readout", "priors": {"x2": {"l2": 9}}},
        {"hidden": [6] * 5, "kind": "bidirectional"},
        {"hidden": [3], "channels": [3, 2], "pool": [1]},
        {"hidden": [3], "channels": [3, 2], "pool": [1, 2], "pool_temperature": 1},
    ],
    ids=str,
)
def test_auto_is_within_a_factor_of_two_of_the_inverse_curvature_and_stable(model, gain):
    for seed in range(3):
        net = linear(inputs=(1, 3, 3), seed=seed, **model)
        for weight in net.parameters():
            weight.data *= gain
        fixed = {"input": torch.zeros(1, 1, 3, 3).double(), "label": torch.zeros(1, 2).double()}
        sizes = [torch.Size(net.shapes[node]).numel() for node in net.latents]

        def energy(flat, net=net, fixed=fixed, sizes=sizes):
            parts = zip(net.latents, flat.split(sizes), strict=True)
            return reference.energy(net, fixed | {node: part.view(1, *net.shapes[node]) for node, part in parts})

        curvature = torch.linalg.eigvalsh(torch.func.jacrev(torch.func.grad(energy))(torch.zeros(sum(sizes)).double()))[
            -1
        ]
        rate = Tasks(net, InferenceConfig(steps=0, rate="auto"), "fp32").settle(Clamps(fixed, {})).stats.rate
        assert 0.7 < rate * curvature < 1.15


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("sign", ["positive", "negative"])
def test_a_nudged_loss_tends_to_backprop(sign, relative):
    def update(inference, learning):
        net = pcn_dist.build(5, 3, hidden=[6, 4], activation="tanh", bias=True).double()
        pcn_dist.Trainer(net, torch.optim.SGD(net.parameters(), 0), inference, learning).step(x, y)
        return torch.cat([weight.grad.flatten() for weight in net.parameters()])

    x = torch.randn(7, 5).double()
    y = torch.arange(7) % 3
    net = pcn_dist.build(5, 3, hidden=[6, 4], activation="tanh", bias=True).double()
    loss = reference.energy(net, reference.feed_forward(net, {"input": x, "label": torch.eye(3)[y].double()})) / 7
    exact = nn.utils.parameters_to_vector(torch.autograd.grad(loss, list(net.parameters())))
    inference = {"steps": 400, "rate": 0.2, "relative": relative, "momentum": 0.5}
    far, near = (
        (update(inference, {"nudged": "loss", "nudging": sign, "beta": beta}) - exact).norm() / exact.norm()
        for beta in (1e-2, 1e-4)
    )
    assert near < 1e-3 and 80 < far / near < 120


@pytest.mark.parametrize("method", ["state", "error"])
def test_secant_steps_never_raise_a_samples_energy(method):
    net = pcn_dist.build(5, 3, hidden=[6, 6, 6], activation="tanh", label_error="squared").double()
    for weight in net.parameters():
        weight.data *= 6
    fixed = {"input": torch.randn(20, 5).double(), "label": torch.randn(20, 3).double()}
    state = pcn_dist.infer(net, *fixed.values(), steps=25, optimizer="secant", method=method, record=True)
    steps = [dict(zip(net.latents, latents, strict=True)) for latents in zip(*state.history.latents, strict=True)]
    energies = torch.stack([reference.sample_energies(net, fixed | latents) for latents in steps]).detach()
    assert (energies.diff(dim=0) < 1e-12).all() and (energies.diff(dim=0) == 0).any()
    assert_close(state.history.energies.sum(1), energies.mean(1))
    assert_close(state.latents, list(steps[-1].values()))


@pytest.mark.parametrize(
    ("edges", "colours"),
    [
        ("ab bc cd de", 2),
        ("ab bc cd da", 2),
        ("ab bc cd de ea", 3),
        ("abc cd", 3),
        ("ad ae bd bf ce cf", 2),
        ("abcd", 4),
    ],
)
def test_alternate_takes_as_few_colours_as_fit(edges, colours):
    nodes = sorted(set(edges) - {" "})
    turns = turns_of("alternate", nodes, edges.split())
    assert len(turns) == colours and sorted(node for turn in turns for node in turn) == nodes
    assert all(len(set(turn) & set(edge)) <= 1 for turn in turns for edge in edges.split())
