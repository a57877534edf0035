"""The loss's gradient against autograd on the written-out energy, in float64."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from pcn_dist import PredictiveCodingLoss
from tests.loss.support import METHODS, Block, Net, batch, closure_of, distance, take_gradients
from tests.support import models

STEPS = {"inversion": 40, "error": 60, "state": 400}


class TwoOutputs(nn.Module):
    """Classes from the last block, and a value from the one before it."""

    def __init__(self):
        super().__init__()
        self.stem, self.blocks = nn.Linear(4, 6), nn.ModuleList(Block() for _ in range(3))
        self.classify, self.regress = nn.Linear(6, 3), nn.Linear(6, 1)

    def forward(self, x, place=lambda index, prediction: prediction):
        hidden = [self.stem(x)]
        for index, block in enumerate(self.blocks):
            hidden.append(place(index, block(hidden[-1])))
        return self.classify(hidden[-1]), self.regress(hidden[-2])[:, 0]

    def loss(self, x, y, **place):
        scores, values = self(x, **place)
        return F.cross_entropy(scores, y, weight=x.new_tensor([0.2, 1, 3])) + F.mse_loss(values, x[:, 0]) / 2


class TwoTowers(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.blocks = nn.Linear(4, 6), nn.ModuleList(Block() for _ in range(3))

    def loss(self, x, y, place=lambda index, prediction: prediction):
        left = place(1, self.blocks[1](place(0, self.blocks[0](self.stem(x)))))
        right = place(2, self.blocks[2](self.stem(x.flip(1))))
        return F.cross_entropy(left @ right.T / 4, torch.arange(len(x)))


def equilibrium(model, x, y, beta, relative=True, precisions=(1, 1, 1), cost=lambda error: error.square() / 2):
    """By Newton's method on the energy as a function of the latents, with no hooks."""
    first = []
    model.loss(x, y, place=lambda index, prediction: first.append(prediction.detach()) or prediction)
    first = torch.stack(first)
    sizes = first.square().mean(2, keepdim=True).sqrt() if relative else torch.ones(3)

    def terms(latents):
        errors = []
        loss = model.loss(x, y, place=lambda i, p: errors.append((latents[i] - p) / sizes[i]) or latents[i])
        return torch.stack([(p * cost(error)).sum() for p, error in zip(precisions, errors, strict=True)]), loss

    def energy(flat):
        of_errors, loss = terms(flat.view_as(first))
        return of_errors.sum() + beta * loss

    flat = first.flatten()
    for _ in range(6):
        flat = flat - torch.linalg.solve(torch.func.hessian(energy)(flat), torch.func.grad(energy)(flat)).detach()
    assert torch.func.grad(energy)(flat).norm() < 1e-12
    (energy(flat) / beta).backward()
    return take_gradients(model), *terms(flat.view_as(first))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("kind", "beta", "relative"),
    [(TwoOutputs, 0.3, True), (TwoOutputs, -0.1, True), (TwoOutputs, 0.3, False), (TwoTowers, 0.3, True)],
)
def test_at_an_equilibrium_the_gradient_is_that_of_the_written_out_energy(method, kind, beta, relative):
    model, (x, y) = kind().double(), batch()
    expected, energies, settled_loss = equilibrium(model, x, y, beta, relative)
    nudge = {"beta": abs(beta), "reach": 0, "nudging": "positive" if beta > 0 else "negative"}
    criterion = PredictiveCodingLoss(model, method=method, steps=STEPS[method], relative=relative, **nudge)
    loss = criterion(lambda: model.loss(x, y))
    loss.backward()
    assert_close(take_gradients(model), expected, rtol=1e-6, atol=1e-8)
    metrics = criterion.metrics
    assert_close([loss, metrics["settled_loss"]], [model.loss(x, y), settled_loss])
    assert_close(torch.stack([metrics[f"energy/blocks.{index}"] for index in range(3)]), energies)
    assert metrics["residual"] < 1e-6 and metrics["beta"] == beta
    model.loss(x, y).backward()
    assert distance(take_gradients(model), expected) > 0.01  # so backprop would not have passed


@pytest.mark.parametrize("name", ["resnet", "transformer", "lstm", "unrolled", "unet"])
def test_one_step_of_inversion_is_backprop_and_more_at_a_tiny_reach_tend_to_it(name):
    model, x, y, latents = models.case(name)

    def closure():
        return F.cross_entropy(model(**x).movedim(-1, 1) if isinstance(x, dict) else model(x), y)

    closure().backward()
    expected = take_gradients(model)
    PredictiveCodingLoss(model, list(latents), steps=1)(closure).backward()
    assert_close(take_gradients(model), expected, rtol=1e-13, atol=1e-15)
    for method in ("inversion", "error"):
        PredictiveCodingLoss(model, list(latents), method=method, reach=1e-9)(closure).backward()
        assert distance(take_gradients(model), expected) < 1e-6


def test_three_steps_of_inversion_are_the_sweeps_written_out():
    model, (x, y), beta = Net().double(), batch(), 2.0
    layers = [nn.Sequential(model.stem, model.blocks[0]), *model.blocks[1:]]
    errors, sizes, top, rate, last_gap = [0] * 4, [], 0, 1, None
    for _ in range(3):
        below, latents, predictions = x, [], []
        for index, layer in enumerate(layers):
            predictions.append(layer(below))
            sizes += [predictions[-1].detach().square().mean(1, keepdim=True).sqrt()] * (len(sizes) < 4)
            latents.append(below := (predictions[-1].detach() + errors[index]).requires_grad_())
        model.zero_grad()
        F.cross_entropy(model.head(below), y).backward()
        gap = below.grad - top
        if last_gap is not None:
            rate = min(1, rate * (last_gap * (last_gap - gap)).sum() / (last_gap - gap).square().sum())
        top, last_gap = top + rate * gap, gap
        for index in reversed(range(4)):
            signal = top if index == 3 else latents[index].grad
            predictions[index].backward(signal)
            errors[index] = -beta * sizes[index] ** 2 * signal
    expected = take_gradients(model)
    assert rate < 0.9
    PredictiveCodingLoss(model, beta=beta, reach=0)(closure_of(model, x, y)).backward()
    assert_close(take_gradients(model), expected)


@pytest.mark.parametrize("method", METHODS)
def test_the_errors_absorb_the_reach_at_any_scale_of_loss_unless_beta_caps_it(method):
    model, (x, y), results = Net().double(), batch(), []
    for factor in (1, 1e6):
        criterion = PredictiveCodingLoss(model, method=method, steps=STEPS[method] // 4, reach=1e-3)
        loss = criterion(lambda factor=factor: factor * F.cross_entropy(model(x), y))
        (loss / factor).backward()
        results.append(take_gradients(model))
        assert float(1 - criterion.metrics["settled_loss"] / loss.detach()) == pytest.approx(1e-3, rel=0.01)
    assert distance(*results) < 1e-6
    capped = PredictiveCodingLoss(model, method=method, steps=4, beta=1e-7)
    capped(closure_of(model, x, y))
    assert capped.metrics["beta"] == 1e-7


def test_the_sign_alternates_by_call_and_goes_on_from_a_state_dict():
    model, signs = Net().double(), []
    first, second = PredictiveCodingLoss(model), PredictiveCodingLoss(model)
    for criterion in (first, first, first, second):
        second.load_state_dict(first.state_dict())
        with torch.no_grad():
            criterion(closure_of(model, *batch()))  # which does not count
        criterion(closure_of(model, *batch()))
        signs.append(int(criterion.metrics["beta"].sign()))
    assert signs == [1, -1, 1, -1]


@pytest.mark.parametrize(
    "solver",
    [{"order": "alternate"}, {"order": "sweep"}, {"order": "random"}, {"optimizer": "nesterov", "momentum": 0.7}],
    ids=str,
)
def test_other_solvers_reach_the_same_equilibrium(solver):
    model, (x, y) = TwoOutputs().double(), batch()
    nudge = {"beta": 0.3, "reach": 0}
    PredictiveCodingLoss(model, method="state", steps=400, rate=0.25, **nudge, **solver)(
        lambda: model.loss(x, y)
    ).backward()
    assert distance(take_gradients(model), equilibrium(model, x, y, 0.3)[0]) < 2e-3


def test_with_no_reach_a_sweep_tells_a_layer_nothing_but_its_neighbours_values():
    """Two models differ above a latent, but give it the same feedback. Below it, nothing may then differ."""
    x, y = batch()
    results = {}
    for reach in (0, 0.03):
        for gain in (1, 5):
            torch.manual_seed(0)
            model = Net().double()

            def closure(model=model, gain=gain):
                # The upper blocks work on a branch of their own, which the lower latents do not feed.
                lower = model.blocks[:2](model.stem(x))
                upper = model.blocks[2:](model.stem(x).detach())
                return F.cross_entropy(model.head(lower), y) + gain * upper.square().mean()

            PredictiveCodingLoss(model, beta=0.5, reach=reach)(closure).backward()
            results[reach, gain] = model.blocks[0].inner.weight.grad
    assert torch.equal(results[0, 1], results[0, 5]) and not torch.allclose(results[0.03, 1], results[0.03, 5])
