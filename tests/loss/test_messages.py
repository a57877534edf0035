"""The loss is never wrong in silence."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from pcn_dist import InputError, PredictiveCodingLoss
from tests.loss.support import Net, batch, closure_of, hooks_on

X, Y = batch(dtype=torch.float32)


def draws_batches(model):
    batches = (batch(seed, dtype=torch.float32) for seed in range(9))
    return lambda: closure_of(model, *next(batches))()


def draws_labels(model):
    random = torch.Generator().manual_seed(0)
    return lambda: F.cross_entropy(model(X), torch.randint(3, (5,), generator=random))


def pops_a_key(model):
    inputs = {"x": X, "labels": Y}
    return lambda: F.cross_entropy(target=inputs.pop("labels"), input=model(**inputs))


def goes_backward(model):
    def closure():
        loss = F.cross_entropy(model(X), Y)
        loss.backward()
        return loss

    return closure


@pytest.mark.parametrize(
    ("make_closure", "message"),
    [
        (draws_batches, "not repeatable. The output of blocks.0 changed.*Draw the batch"),
        (draws_labels, "not repeatable. The loss changed"),
        (pops_a_key, "not repeatable: its second call raised KeyError"),
        (goes_backward, "must not call `backward`"),
        (lambda model: lambda: model(X), r"scalar loss, but returned torch.float32 of shape \[5, 3\]"),
        (lambda model: lambda: model(X).sum().item(), "scalar tensor, the loss, not float"),
        (lambda model: lambda: None, "give the model its labels"),
        (lambda model: lambda: model(X).sum().detach(), "has no graph"),
        (lambda model: lambda: model.stem(X).sum(), "reaches no latent.*blocks.0"),
        (lambda model: lambda: model.head(model.blocks(model.stem(X)).detach()).sum(), "reaches no latent"),
        (lambda model: model(X).sum(), "Pass a closure"),
    ],
)
def test_a_closure_that_cannot_work_is_told_what_to_change(make_closure, message):
    model = Net()
    with pytest.raises(InputError, match=message):
        PredictiveCodingLoss(model)(make_closure(model))
    assert hooks_on(model) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "inverse"}, "Did you mean inversion"),
        ({"steps": 0}, "Take 1 or more"),
        ({"reach": 0}, "give beta"),
        ({"reach": -1}, "0 or more"),
        ({"beta": -0.1}, "nudging='negative'"),
        ({"nudging": "none", "beta": 0.1}, "takes no beta"),
        ({"rech": 0.1}, "Did you mean reach"),
        ({"momentum": 0.9}, "takes no inference.momentum"),
        ({"rate": 0.1}, "find their own rate"),
        ({"method": "state", "tolerance": 0.1}, "takes no tolerance"),
        ({"at": "block.*"}, "matches no module"),
        ({"at": []}, "no latent"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        PredictiveCodingLoss(Net(), **options)


@pytest.mark.parametrize(
    ("model", "message"),
    [(nn.Linear(2, 2), "no inner module"), (nn.DataParallel(Net()), "Use DDP"), (len, "takes an nn.Module")],
)
def test_a_model_that_cannot_have_latents_is_named(model, message):
    with pytest.raises(InputError, match=message):
        PredictiveCodingLoss(model)


def test_lazy_modules_must_have_run():
    model = nn.Sequential(nn.LazyLinear(6), nn.LazyLinear(3))
    with pytest.raises(InputError, match="Call it once"):
        PredictiveCodingLoss(model)(closure_of(model, X, Y))


def test_in_eval_mode_it_only_calls_the_closure_and_warns_if_that_is_trained_on():
    model, calls = Net().eval(), []
    with warnings.catch_warnings(action="error"):
        loss = PredictiveCodingLoss(model)(lambda: calls.append(hooks_on(model)) or model(X).sum())
    assert calls == [[]]
    with pytest.warns(UserWarning, match=r"plain backprop's. Call model.train\(\)"):
        loss.backward()


def test_too_few_steps_on_the_states_are_warned_of():
    model = Net()
    with pytest.warns(UserWarning, match="only 3 of 4 latents"):
        PredictiveCodingLoss(model, method="state")(closure_of(model, X, Y)).backward()
    assert not model.stem.weight.grad.any()
    with warnings.catch_warnings(action="error"):
        PredictiveCodingLoss(model, method="state", steps=4)(closure_of(model, X, Y)).backward()
    assert model.stem.weight.grad.any()


def test_printing_shows_the_latents():
    assert repr(PredictiveCodingLoss(Net(), "blocks.[02]")).splitlines()[1:] == [
        "  blocks.0 (Block)",
        "  blocks.2 (Block)",
    ]


def test_a_second_derivative_of_the_local_gradient_is_refused():
    model = Net().double()
    loss = PredictiveCodingLoss(model)(closure_of(model, *batch()))
    with pytest.raises(InputError, match="leave create_graph off"):
        torch.autograd.grad(loss, list(model.parameters()), create_graph=True)


def test_a_second_network_whose_statistics_advance_is_warned_of_and_the_advice_works():
    model, critic, (x, y) = Net().double(), nn.BatchNorm1d(3).double(), batch()
    weighted = nn.CrossEntropyLoss(torch.ones(3).double())  # has a buffer too, which stays

    def closure():
        return weighted(critic(model(x)), y)

    with pytest.warns(UserWarning, match="calls a BatchNorm1d outside the model"):
        PredictiveCodingLoss(model)(closure)
    critic.reset_running_stats()
    with warnings.catch_warnings(action="error"):
        PredictiveCodingLoss(nn.ModuleList([model, critic]), at=list(model.blocks))(closure).backward()
        PredictiveCodingLoss(model)(lambda: weighted(critic.eval()(model(x)), y))
    assert critic.num_batches_tracked == 1
