"""A hooked model's update against autograd on the written-out energy, in float64."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import pcn_dist
from pcn_dist.zoo import GPT
from tests.support import models, written_out

MODELS = ["resnet", "transformer", "lstm", "unrolled", "unet"]
PLAIN = {"optimizer": "sgd", "steps": 5, "rate": 0.1, "relative": False}
SECANT = {"optimizer": "secant", "steps": 3, "relative": True}
WAYS = {
    "states, clamped": (PLAIN | {"method": "state"}, None, 0),
    "errors, clamped": (PLAIN | {"method": "error", "momentum": 0.5}, None, 0),
    "errors, secant": (SECANT | {"method": "error"}, -0.1, 0),
    "states, secant, reach": (SECANT | {"method": "state", "steps": 6}, 1.0, 0.001),
    "errors, Adam, reach": (
        PLAIN | {"method": "error", "optimizer": "adam", "rate": 0.01, "relative": True},
        -1.0,
        0.01,
    ),
    "multipliers": (PLAIN | {"method": "state", "multipliers": 0.5, "relative": True}, 0.2, 0),
}


def gradients(model, x, y, inference=None, learning=None, at=None, **options):
    net, optimizer = pcn_dist.from_module(model, x, at), torch.optim.SGD(model.parameters(), lr=0)
    state = pcn_dist.Trainer(net, optimizer, inference, learning, **options).step(x, y)
    return [weight.grad for weight in model.parameters() if weight.requires_grad], state


def nudging(beta, reach=0):
    if beta is None:
        return {"nudging": "none"}
    return {"nudging": "positive" if beta > 0 else "negative", "beta": abs(beta), "reach": reach}


def assert_matches(case, inference, beta, reach, is_coupled=False, **options):
    expected, energy = written_out.gradients(copy.deepcopy(case), inference, beta or 1.0, reach, is_coupled)
    found, state = gradients(*case[:3], inference, nudging(beta, reach), list(case.latents), **options)
    assert_close(found, list(expected), rtol=1e-7, atol=1e-9)
    assert sum(not gradient.any() for gradient in expected) == 0
    if not inference.get("multipliers"):
        assert_close(state.energy, energy)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", MODELS)
def test_the_update_is_that_of_the_written_out_energy(name, way):
    assert_matches(models.case(name), *WAYS[way], is_coupled=name == "resnet")


@pytest.mark.parametrize("order", ["alternate", "sweep"])
@pytest.mark.parametrize("name", ["resnet", "transformer", "unrolled"])
def test_latents_move_in_turns(name, order):
    assert_matches(models.case(name), PLAIN | {"method": "state", "order": order, "steps": 2}, 0.3, 0)


@pytest.mark.parametrize("name", MODELS[1:])
def test_micro_batches_give_the_mean_over_all_labelled_positions(name):
    assert_matches(models.case(name), *WAYS["errors, secant"], micro_batch=2)


def test_a_last_step_that_raised_the_energy_is_taken_back():
    case = models.case("unet")
    case.model.out.weight.data *= 30
    assert_matches(case, SECANT | {"method": "state", "steps": 4}, 1.0, 0)
    energies = pcn_dist.infer(
        pcn_dist.from_module(case.model, case.x), case.x[:1], case.y[:1], steps=30
    ).history.energies
    assert (energies.sum(1).diff() <= 0).all() and (energies.sum(1).diff() == 0).any()


@pytest.mark.parametrize("name", MODELS)
def test_the_backprop_baseline_is_torchs_and_a_small_nudge_tends_to_it(name):
    case = models.case(name)
    losses = written_out.forward(case, lambda i, prediction: prediction)[0]
    expected = parameters_to_vector(torch.autograd.grad(losses.sum() / (case.y >= 0).sum(), [*case.model.parameters()]))
    assert_close(parameters_to_vector(gradients(*case[:3], None, {"rule": "backprop"})[0]), expected)
    nudged = [gradients(*case[:3], {"steps": 6}, nudging(beta), list(case.latents))[0] for beta in (1e-4, 1e-6)]
    far, near = ((parameters_to_vector(own) - expected).norm() / expected.norm() for own in nudged)
    assert near < 1e-3 and near < far / 50


@pytest.mark.parametrize(
    ("inference", "learning"),
    [
        (PLAIN | {"method": "state"}, {"nudging": "none", "steps": 3}),
        (PLAIN | {"method": "error"}, {"nudging": "negative", "nudged": "target", "beta": 0.3, "steps": 2}),
        (PLAIN | {"method": "state", "temperature": 0.1, "order": "random"}, {"nudging": "none", "clip": 0.1}),
        (SECANT | {"method": "error"}, {"nudging": "centred", "nudged": "loss", "beta": 1, "reach": 0.03}),
    ],
)
@pytest.mark.parametrize("error", ["softmax", "squared", "bernoulli"])
def test_a_sequential_trains_as_with_from_sequential(inference, learning, error):
    last = {"softmax": [nn.Softmax(1)], "squared": [], "bernoulli": [nn.Sigmoid()]}[error]
    first = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 5), nn.SiLU(), nn.Linear(5, 3), *last).double()
    second, x, y = copy.deepcopy(first), torch.randn(6, 4).double(), torch.arange(6) % 3
    nets = pcn_dist.from_module(first, x, label_error=error), pcn_dist.from_sequential(second, 4, error)
    trainers = [pcn_dist.Trainer(net, None, inference, learning | {"optimizer": "sgd", "rate": 0.3}) for net in nets]
    for _ in range(2):
        hooked, plain = (trainer.step(x, y) for trainer in trainers)
        assert_close([hooked.latents, hooked.history.energies], [plain.latents, plain.history.energies])
    assert_close(first.state_dict(), second.state_dict())
    if "temperature" not in inference:  # a hooked model predicts by its forward pass
        assert_close(*(trainer.predict(x) for trainer in trainers))


@pytest.mark.parametrize("method", ["error", "state"])
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_changes_nothing_even_with_dropout(reentrant, method):
    case, results = models.case("resnet"), []
    for kind in (None, reentrant):
        model = copy.deepcopy(case.model)
        model.reentrant, model.drop.p = kind, 0.3
        results.append((gradients(model, case.x, case.y, {"method": method})[0], model.state_dict()))
    assert_close(*results)


def test_dropout_holds_still_within_a_batch_and_leaves_torchs_generator_alone():
    """With other masks in each pass, the states' errors would be far from zero after a step of no length."""
    model, (_, x, y, _) = models.ResNet(dropout=0.5).double(), models.case("resnet")
    trainer = pcn_dist.Trainer(
        pcn_dist.from_module(model, x), None, {"method": "state", "rate": 1e-12}, {"rate": 1e-12}
    )
    before = torch.get_rng_state()
    first, second = trainer.step(x, y), trainer.step(x, y)
    assert first.history.energies[-1, :-1].sum() < 1e-18 and torch.equal(torch.get_rng_state(), before)
    assert (first.latents[0] - second.latents[0]).abs().max() > 0.1


def test_statistics_advance_once_by_the_mean_over_the_micro_batches():
    case = models.case("resnet", 6)
    parts = [copy.deepcopy(case.model) for _ in range(3)]
    for part, x in zip(parts, case.x.split(2), strict=True):
        part(x)
    gradients(*case[:3], micro_batch=2)
    for name, buffer in case.model.named_buffers():
        assert_close(buffer.double(), torch.stack([part.get_buffer(name) for part in parts]).double().mean(0))


def test_a_lone_sample_passes_batch_norm():
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 2))
    assert all(g.isfinite().all() for g in gradients(model, torch.randn(5, 3), [0, 1, 0, 1, 0], micro_batch=2)[0])


def test_frozen_parts_stay_and_lengths_vary():
    case = models.case("transformer")
    case.model.encoder.layers[0].requires_grad_(False)
    assert_matches(case, *WAYS["errors, secant"])
    frozen = copy.deepcopy(case.model.encoder.layers[0].state_dict())
    trainer = pcn_dist.Trainer(pcn_dist.from_module(case.model, case.x))
    for samples, length in ((1, 3), (4, 5)):
        trainer.step({key: x[:samples, :length] for key, x in case.x.items()}, case.y[:samples, :length])
    assert_close(case.model.encoder.layers[0].state_dict(), frozen, rtol=0, atol=0)


def test_three_steps_make_four_passes_and_one_below_the_first_latent():
    model, tokens = GPT(11, blocks=2, width=16), torch.randint(11, (3, 9))
    trainer, calls = pcn_dist.Trainer(pcn_dist.from_module(model, tokens[:, :-1])), []
    for name in ("blocks.0.widen", "blocks.1.widen"):
        model.get_submodule(name).register_forward_hook(lambda *_, name=name: calls.append(name))
    trainer.step(tokens[:, :-1], tokens[:, 1:])
    assert calls == ["blocks.0.widen", *["blocks.1.widen"] * 4]


def test_a_module_that_works_by_a_side_effect_is_not_skipped():
    class Stash(nn.Linear):
        def forward(self, x, skips):
            skips.append(super().forward(x))
            return x

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.stash, self.inner, self.head = Stash(3, 3), nn.Linear(3, 3), nn.Linear(3, 2)

        def forward(self, x):
            skips = []
            return self.head(self.inner(self.stash(x, skips)) + sum(skips))

    case = models.Case(Model().double(), torch.randn(4, 3).double(), torch.arange(4) % 2, {"inner": [((), 0)]})
    assert_matches(case, *WAYS["errors, secant"])


@pytest.mark.parametrize(("precision", "tolerance"), [("bf16", 0.06), ("fp16", 0.01)])
def test_low_precision_points_the_way_that_float32_does(precision, tolerance):
    model, tokens = GPT(11, blocks=3, width=32), torch.randint(11, (4, 9))
    high, low = (
        parameters_to_vector(gradients(model, tokens[:, :-1], tokens[:, 1:], precision=own)[0])
        for own in ("fp32", precision)
    )
    assert 0 < (low - high).norm() < tolerance * high.norm()


def test_compiled_blocks_equal_eager_ones(monkeypatch):
    compile, case, graphs = torch.compile, models.case("resnet"), []
    case.model.drop.p = 0.2

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda forward, **_: compile(forward, backend=backend))
    eager, compiled = (copy.deepcopy(case.model) for _ in range(2))
    assert_close(*(gradients(model, case.x, case.y, compile=model is compiled)[0] for model in (eager, compiled)))
    assert_close(compiled.state_dict(), eager.state_dict())
    assert 1 < len(graphs) < 5  # the three blocks share theirs


def test_with_no_settings_it_learns():
    model, tokens = GPT(5, blocks=2, width=32), (torch.arange(9) + torch.arange(5)[:, None]) % 5
    trainer = pcn_dist.Trainer(pcn_dist.from_module(model, tokens[:, :-1]))
    for _ in range(60):
        trainer.step(tokens[:, :-1], tokens[:, 1:])
    assert F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:]) < 0.5
    assert torch.equal(trainer.predict(tokens[:, :-1]).argmax(-1), tokens[:, 1:])
