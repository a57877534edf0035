"""The loss, `Trainer` and a run each say once when inference does not settle, or gives only backprop."""

import copy
import json
import re
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist import PredictiveCodingLoss
from pcn_dist.zoo import GPT, ResNet
from tests.loss.support import METHODS, Net, batch, closure_of, distance, take_gradients


def warnings_of(work, times=20):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(times):
            work()
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def warnings_of_loss(model, x, y, **keywords):
    criterion = PredictiveCodingLoss(model, **keywords)
    return warnings_of(lambda: criterion(closure_of(model, x, y)).backward())


def kinked():
    return ResNet((8, 8, 8), classes=3), torch.randn(8, 3, 8, 8), torch.randint(3, (8,))


def test_following_the_loss_warnings_leads_to_settled_latents():
    problem = kinked()
    keywords = {"reach": 3.0}
    (message,) = warnings_of_loss(*problem, **keywords)
    assert "hold_gates=True" in message
    keywords["hold_gates"] = True
    for _ in range(6):
        messages = warnings_of_loss(*problem, **keywords)
        if not messages:
            break
        keywords["reach"] = float(re.search(r"Try reach=([\d.]+)\.$", *messages)[1])
    criterion = PredictiveCodingLoss(problem[0], **keywords)
    assert not messages and criterion.inspect(closure_of(*problem)).residuals[-1] < 0.1


@pytest.mark.parametrize("dtype", [None, torch.bfloat16])
@pytest.mark.parametrize("method", ["inversion", "error"])
def test_a_nudge_too_weak_to_matter_is_named(method, dtype):
    with torch.autocast("cpu", dtype, enabled=dtype is not None):
        (message,) = warnings_of_loss(Net(), *batch(0, 64, torch.float32), method=method, beta=1e-5, reach=0)
    assert "only backprop's" in message and "beta=0.0001" in message


@pytest.mark.parametrize("keywords", [{}, {"steps": 2}, {"steps": 1}, {"method": "error", "rate": 0.01}])
def test_inference_that_does_what_was_asked_is_quiet(keywords):
    assert not warnings_of_loss(Net().double(), *batch(), **keywords)


def test_a_residual_that_is_never_a_number_is_named():
    model = Net().double()
    precision = torch.ones(())
    criterion = PredictiveCodingLoss(model, precisions={"blocks.1": precision})
    precision.neg_()
    (message,) = warnings_of(lambda: criterion(closure_of(model, *batch())).backward())
    assert "NaN" in message


def test_a_rate_that_is_too_high_is_named():
    (message,) = warnings_of_loss(Net().double(), *batch(), method="error", rate=3.0)
    assert "lower rate" in message


@pytest.mark.parametrize(
    ("inference", "learning", "expected"),
    [
        ({}, {"reach": 0, "beta": 1}, ["inference.hold_gates=true.*learning.beta=0.[13]"]),
        ({"hold_gates": True}, {"reach": 0, "beta": 1e-7}, ["only backprop's.*learning.beta=1e-06"]),
        ({"hold_gates": True}, {"reach": 0.01}, []),
    ],
)
def test_a_trainer_warns_once(inference, learning, expected):
    model, x, y = kinked()
    model.head.weight.data *= 10
    net = pcn_dist.from_module(model, x)
    trainer = pcn_dist.Trainer(net, None, {"method": "inversion", **inference}, {"rate": 1e-9, **learning})
    messages = warnings_of(lambda: trainer.step(x, y))
    assert len(messages) == len(expected) and all(map(re.search, expected, messages))


@pytest.mark.parametrize(
    ("overrides", "settled", "expected"),
    [
        (["learning.beta=1", "learning.rate=0.05", "model.activation=relu"], False, "does not settle"),
        (["learning.beta=1e-7"], True, "only backprop's"),
        ([], True, None),
        (["inference.method=state", "inference.rate=0.01"], False, None),
    ],
)
def test_a_run_warns_once_and_its_summary_says_whether_it_settled(tmp_path, said, overrides, settled, expected):
    common = [f"run.dir={tmp_path}", "train.max_batches=30", "train.evaluate_batches=10", "learning.warmup=0"]
    pcn_dist.train("digits-local", [*common, *overrides])
    assert json.loads((tmp_path / "summary.json").read_text())["settled"] is settled
    messages = [record.message for record in said.records if re.search("settle|backprop's", record.message)]
    assert len(messages) == bool(expected) and all(expected in message for message in messages)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constant", [0, 1e-9])
def test_a_policys_loss_of_zero_settles_as_one_of_1_does(method, constant):
    model = Net()
    x, actions = batch(samples=8, dtype=torch.float32)
    advantages = torch.tensor([1.0, -1.0] * 4)

    def chosen():
        return model(x).log_softmax(1).gather(1, actions[:, None])[:, 0]

    old = chosen().detach()
    gradients = []
    for offset in (constant, 1):
        criterion = PredictiveCodingLoss(model, method=method, steps=8)
        criterion(lambda offset=offset: offset - ((chosen() - old).exp() * advantages).mean()).backward()
        gradients.append(take_gradients(model))
    (-(chosen() * advantages).mean()).backward()
    assert distance(*gradients) < 1e-3 < distance(gradients[0], take_gradients(model))


def test_two_criteria_give_each_of_sams_updates_both_signs_in_turn():
    model = Net().double()
    ascent, descent = PredictiveCodingLoss(model), PredictiveCodingLoss(model)
    signs = []
    for _ in range(4):
        ascent(closure_of(model, *batch())).backward()
        descent(closure_of(model, *batch())).backward()
        signs.append((ascent.metrics["beta"].sign().item(), descent.metrics["beta"].sign().item()))
    assert signs == [(1, 1), (-1, -1)] * 2


def test_under_a_negative_nudge_later_learning_steps_draw_each_prediction_to_its_latents_mirror_image():
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    expected = copy.deepcopy(model)
    x, y = batch()
    beta = 0.3
    inference = {"method": "inversion", "steps": 40, "relative": False}
    learning = {"nudging": "negative", "beta": beta, "reach": 0, "steps": 4}
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    state = pcn_dist.Trainer(pcn_dist.from_module(model, x), optimizer, inference, learning).step(x, y)

    (latent,) = state.latents
    mirror_image = 2 * expected[:2](x).detach() - latent
    optimizer = torch.optim.SGD(expected.parameters(), 0.1)
    for _ in range(4):
        optimizer.zero_grad()
        of_errors = (mirror_image - expected[:2](x)).square().sum() / (2 * beta * len(x))
        (of_errors + F.cross_entropy(expected[2](latent), y)).backward()
        optimizer.step()
    assert_close(model.state_dict(), expected.state_dict())


def test_several_learning_steps_under_a_negative_nudge_draw_a_warning_where_they_run_away():
    with pytest.warns(UserWarning, match="learning.nudging=positive"):
        pcn_dist.Trainer(pcn_dist.build(4, 3, hidden=[5]), learning={"steps": 3, "nudging": "centred"})


@pytest.mark.parametrize("is_module", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_recorded_step_is_the_same_step_and_has_the_latents_of_each_of_its_steps(method, is_module):
    x, y = batch()
    layers = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    states, weights = [], []
    for record in (False, True):
        model = copy.deepcopy(layers)
        net = pcn_dist.from_module(model, x) if is_module else pcn_dist.from_sequential(model, 4)
        states.append(pcn_dist.Trainer(net, inference={"method": method, "steps": 3}).step(x, y, record=record))
        weights.append(model.state_dict())
    assert_close(*weights)
    (path,) = states[1].history.latents
    assert states[0].history.latents is None and len(path) == len(states[1].history) == 4
    assert_close((path[0], path[-1]), (layers[:2](x), states[1].latents[0]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_stored_run_repeats_the_inference_that_trained_it(tmp_path, sign):
    text = tmp_path / "text.txt"
    text.write_text("to be or not to be " * 40)
    small = ["model.args={blocks: 2, width: 8, heads: 2}", "data.context=6", "train.max_batches=1"]
    settings = ["inference.steps=2", "inference.test_steps=7", "model.precision_weights={blocks.0: 4}"]
    run = pcn_dist.train("shakespeare-gpt-local", [f"run.dir={tmp_path}/run", f"data.source={text}", *small, *settings])
    tokens = torch.randint(len(run.classes), (1, 7))
    state = pcn_dist.load(tmp_path / "run").infer(tokens[:, :-1], tokens[:, 1:], sign=sign)

    model = run.network.model
    assert isinstance(model, GPT)
    criterion = PredictiveCodingLoss(model, steps=2, beta=0.1, reach=0, precisions={"blocks.0": 4})
    seen = criterion.inspect(lambda: F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:], reduction="sum"), sign)
    assert_close({name: state.errors[name] for name in seen.errors}, seen.errors, rtol=1e-4, atol=1e-9)
