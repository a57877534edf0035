"""`PredictiveCodingLoss.inspect` shows what a call would do, and changes nothing."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from pcn_dist import InputError, PredictiveCodingLoss
from tests.loss.support import METHODS, Net, batch, closure_of, distance, hooks_on, take_gradients


@pytest.mark.parametrize("checkpoints", [None, (False, 2), (True, 2)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", METHODS)
def test_it_shows_what_a_call_and_plain_backprop_give(method, sign, checkpoints):
    model = Net(dropout=0.2, checkpoints=checkpoints).double()
    model.blocks[3].outer.weight = model.blocks[1].outer.weight
    closure = closure_of(model, *batch())
    nudging = "positive" if sign > 0 else "negative"
    seen = PredictiveCodingLoss(model, method=method, steps=9, reach=0.1).inspect(closure, sign, steps=4)

    with torch.random.fork_rng():
        closure().backward()
    backprop = take_gradients(model)
    criterion = PredictiveCodingLoss(model, method=method, steps=4, reach=0.1, nudging=nudging)
    criterion(closure).backward()
    ours = take_gradients(model)

    assert_close(seen.cosines, {n: F.cosine_similarity(ours[n].flatten(), backprop[n].flatten(), 0, 0) for n in ours})
    assert seen.distance.item() == pytest.approx(distance(ours, backprop))
    assert_close((seen.residuals[-1], seen.beta), (criterion.metrics["residual"], criterion.metrics["beta"]))
    assert len(seen.residuals) == 4
    for name, energies in seen.energies.items():
        assert len(energies) == 4
        assert_close(energies[-1], criterion.metrics[f"energy/{name}"])
    assert all(name in repr(seen) for name in seen.latents)


def test_each_prediction_is_its_blocks_output_on_the_latent_below():
    model = Net().double()
    x, y = batch()
    seen = PredictiveCodingLoss(model, steps=30, beta=0.1, reach=0, relative=False).inspect(closure_of(model, x, y))
    below = [model.stem(x), *seen.latents.values()]
    for index, name in enumerate(seen.latents):
        assert_close(seen.predictions[name], model.blocks[index](below[index]))
        assert_close(seen.energies[name][-1], seen.errors[name].square().sum() / 2)
    top = seen.latents["blocks.3"].requires_grad_()
    (gradient,) = torch.autograd.grad(F.cross_entropy(model.head(top), y), top)
    assert_close(seen.errors["blocks.3"], -0.1 * gradient)


def test_each_steps_residual_is_that_of_a_call_with_so_many_steps():
    model = Net().double()
    closure = closure_of(model, *batch())
    residuals = PredictiveCodingLoss(model, steps=4).inspect(closure).residuals
    for steps, residual in enumerate(residuals, 1):
        criterion = PredictiveCodingLoss(model, steps=steps)
        criterion(closure).backward()
        assert_close(residual, criterion.metrics["residual"])


@pytest.mark.parametrize("calls_before", [0, 1])
def test_it_changes_nothing(calls_before):
    model = Net(dropout=0.3)
    model.stem = nn.Sequential(model.stem, nn.BatchNorm1d(6))
    closure = closure_of(model.double(), *batch())
    criterion = PredictiveCodingLoss(model)
    for _ in range(calls_before):
        criterion(closure).backward()

    def state():
        gradients = [weight.grad for weight in model.parameters()]
        return model.state_dict(), gradients, torch.get_rng_state(), criterion.state_dict(), criterion.metrics

    before = copy.deepcopy(state())
    with torch.no_grad():
        criterion.inspect(closure)
    assert_close(state(), before, rtol=0, atol=0)
    assert not hooks_on(model) and not any(weight._backward_hooks for weight in model.parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_it_works_in_16_bits_and_in_eval_mode(dtype):
    model = Net().eval()
    closure = closure_of(model, *batch(samples=64, dtype=torch.float32))
    exact = PredictiveCodingLoss(model, reach=0.2).inspect(closure)
    with torch.autocast("cpu", dtype):
        seen = PredictiveCodingLoss(model, reach=0.2).inspect(closure)
    assert seen.distance.item() == pytest.approx(exact.distance.item(), rel=0.1)


@pytest.mark.parametrize("keywords", [{"sign": 0}, {"steps": 0}])
def test_bad_arguments_are_named(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        PredictiveCodingLoss(Net()).inspect(lambda: None, **keywords)
