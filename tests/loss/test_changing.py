"""Precisions, an energy of one's own and a solver of one's own, against Newton's method on the written-out energy."""

import pytest
import torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist import InputError, PredictiveCodingLoss
from tests.loss.support import METHODS, Net, batch, closure_of, distance, take_gradients
from tests.loss.test_equilibrium import STEPS, TwoOutputs, equilibrium


class Cosh:
    width = 0.02

    def __call__(self, error):
        return self.width**2 * ((error / self.width).cosh() - 1)

    def error_for(self, slope):
        return self.width * (slope / self.width).asinh()


def settle(model, x, y, method, beta, **keywords):
    sign = "positive" if beta > 0 else "negative"
    criterion = PredictiveCodingLoss(
        model, "blocks.*", method=method, steps=STEPS[method], beta=abs(beta), reach=0, nudging=sign, **keywords
    )
    criterion(lambda: model.loss(x, y)).backward()
    return criterion


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("beta", "relative", "energy"), [(0.1, True, None), (-0.05, False, None), (0.1, True, Cosh())])
def test_the_gradient_is_that_of_the_written_out_energy(method, beta, relative, energy):
    model = TwoOutputs().double()
    x, y = batch()
    by_feature = torch.linspace(0.5, 2, 6, dtype=torch.float64).requires_grad_()
    cost = {"cost": energy} if energy else {}
    expected, energies, _ = equilibrium(model, x, y, beta, relative, (3.0, by_feature, 1), **cost)
    of_precision = by_feature.grad.clone()
    by_feature.grad = None

    precisions = {"blocks.[01]": 3.0, "blocks.1": by_feature}
    criterion = settle(model, x, y, method, beta, relative=relative, precisions=precisions, energy=energy)
    assert distance(take_gradients(model), expected) < 1e-6
    assert_close(by_feature.grad, of_precision, rtol=1e-4, atol=1e-10)
    found = torch.stack([criterion.metrics[f"energy/blocks.{index}"] for index in range(3)])
    assert_close(found, energies.detach(), rtol=1e-5, atol=0)
    assert criterion.metrics["residual"] < 1e-5


def test_precisions_are_read_anew_at_each_call():
    """Doubling every precision halves every error, just as halving β does."""
    model = Net().double()
    closure = closure_of(model, *batch())
    precisions = {"blocks.*": torch.ones((), dtype=torch.float64)}
    criterion = PredictiveCodingLoss(model, beta=0.4, reach=0, nudging="positive", precisions=precisions)
    for beta in (0.2, 0.1):
        precisions["blocks.*"].mul_(2)
        criterion(closure).backward()
        found = take_gradients(model)
        PredictiveCodingLoss(model, beta=beta, reach=0)(closure).backward()
        assert distance(found, take_gradients(model)) < 1e-12


def test_the_errors_absorb_the_reach_whatever_the_precisions():
    model = Net().double()
    criterion = PredictiveCodingLoss(model, reach=1e-5, precisions={"blocks.0": 0.1, model.blocks[2]: 7})
    loss = criterion(closure_of(model, *batch()))
    assert (1 - criterion.metrics["settled_loss"] / loss).item() == pytest.approx(1e-5, rel=1e-3)


class Backwards(Cosh):
    def error_for(self, slope):
        return 2 * slope


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"precisions": {"head": 2}}, "fits no latent. They are at blocks.0"),
        ({"precisions": {"blocks.0": 0}}, "above 0"),
        ({"precisions": {"blocks.0": torch.tensor([1, torch.nan])}}, "above 0"),
        ({"precisions": {"blocks.0": "2"}}, "a number or a tensor"),
        ({"precisions": {"blocks.0": torch.ones(4)}}, r"shape \[4\], which does not broadcast"),
        ({"precisions": [1, 2]}, "maps names"),
        ({"energy": torch.square}, "error_for"),
        ({"energy": Cosh}, "can be called as one"),
        ({"energy": Backwards()}, "not the inverse"),
        ({"energy": lambda error: error.square().sum(), "method": "error"}, "Do not sum"),
        ({"energy": lambda error: -error.square(), "method": "error"}, "least at an error of 0"),
        ({"optimizer": int, "method": "error"}, "not a subclass of pcn_dist.Solver"),
    ],
)
def test_bad_settings_are_refused_by_name(keywords, message):
    model = Net().double()
    with pytest.raises(InputError, match=message):
        PredictiveCodingLoss(model, **keywords)(closure_of(model, *batch()))


def scaled_solver(factor):
    class Scaled(pcn_dist.Solver):
        def direction(self, pull, memory, step):
            return factor * pull, ()

    return Scaled


def test_a_solver_is_passed_as_a_class_even_if_another_has_its_name():
    model = Net().double()
    closure = closure_of(model, *batch())
    criteria = {f: PredictiveCodingLoss(model, method="error", optimizer=scaled_solver(f), rate=0.1) for f in (2, 3)}
    for factor, criterion in criteria.items():
        criterion(closure).backward()
        found = take_gradients(model)
        PredictiveCodingLoss(model, method="error", optimizer="sgd", rate=0.1 * factor)(closure).backward()
        assert distance(found, take_gradients(model)) < 1e-12


def test_infer_takes_a_solver_as_a_class():
    net = pcn_dist.build(4, 3, hidden=[5]).double()
    x, y = batch()
    found = pcn_dist.infer(net, x, y, steps=4, rate=0.1, optimizer=scaled_solver(2))
    assert_close(found.latents, pcn_dist.infer(net, x, y, steps=4, rate=0.2).latents)
