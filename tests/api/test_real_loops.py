"""`Trainer` among the habits of Lightning, Accelerate and plain PyTorch."""

import contextlib
import copy
import random
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import pcn_dist
from tests.support.compiling import graphs_as_traced

X, Y = torch.randn(6, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1)), torch.arange(6) % 3
INFERENCE = {"method": "state", "optimizer": "sgd", "steps": 3, "rate": 0.2, "relative": False}
CONTEXTS = [contextlib.nullcontext, torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("gain", torch.ones(5))

    def forward(self, x):
        return x * self.gain


def new_model():
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 5), Gain(), nn.Linear(5, 3)).double()


def wrapped(model, is_hooked):
    return pcn_dist.from_module(model, X) if is_hooked else pcn_dist.from_sequential(model, 4)


def accelerator_that_accumulates(steps):
    loading = SimpleNamespace(sync_with_dataloader=True, end_of_dataloader=False)
    return SimpleNamespace(device=X.device, num_processes=1, gradient_accumulation_steps=steps, gradient_state=loading)


class ByAutograd:
    """Adam on the written-out energy of `new_model`. A weight's moments belong to its layer and its role there."""

    def __init__(self, model):
        self.model, self.optimizer = model, torch.optim.Adam(model.parameters(), 0.01, eps=1e-8)

    def energy(self, x, y, first, second):
        errors = first - self.model[:2](x), second - self.model[2:4](first)
        return sum(e.square().sum() for e in errors) / 2 + F.cross_entropy(self.model[4](second), y, reduction="sum")

    def step(self, x, y):
        latents = [self.model[:2](x).detach(), self.model[:4](x).detach()]
        for _ in range(INFERENCE["steps"]):
            slopes = torch.autograd.grad(self.energy(x, y, *(z.requires_grad_() for z in latents)), latents)
            latents = [(z - INFERENCE["rate"] * slope).detach() for z, slope in zip(latents, slopes, strict=True)]
        self.model.zero_grad()
        (self.energy(x, y, *latents) / len(x)).backward()
        self.optimizer.step()


def change(model, event, layer, optimizer=None):
    """With an `optimizer`, it is done in a way that keeps the optimizer's parameters."""
    if event == "freeze":
        model[layer].requires_grad_(layer == 4 or not next(model[layer].parameters()).requires_grad)
    elif event == "buffer":
        model[3].gain = model[3].gain * 0.9
    elif event == "load":
        learns = {name: weight.requires_grad for name, weight in model.named_parameters()}
        model.load_state_dict({name: value * 0.9 for name, value in model.state_dict().items()}, assign=not optimizer)
        assert learns == {name: weight.requires_grad for name, weight in model.named_parameters()}
    elif event == "prune" and "weight" in model[layer]._parameters:
        prune.custom_from_mask(
            model[layer], "weight", torch.arange(model[layer].in_features).expand_as(model[layer].weight) > 0
        )
    elif event == "parametrize" and "bias" in model[layer]._parameters:
        parametrizations.parametrize.register_parametrization(model[layer], "bias", nn.Softsign())


@pytest.mark.parametrize("seed", range(12))
def test_random_events_leave_the_weights_that_autograd_gives(seed):
    chance, model = random.Random(seed), new_model()
    is_hooked, is_own, is_compiled = seed % 2, seed % 3 == 0, seed in (2, 4)
    expected, optimizer = (
        ByAutograd(copy.deepcopy(model)),
        torch.optim.Adam(model.parameters(), 0.01) if is_own else None,
    )
    learning = {"nudging": "none"} | ({} if is_own else {"optimizer": "adam", "rate": 0.01, "epsilon": 1e-8})
    options = {"compile": is_compiled, "micro_batch": None if is_compiled else chance.choice([None, 2])}
    with graphs_as_traced():
        with chance.choice(CONTEXTS)():
            trainer = pcn_dist.Trainer(wrapped(model, is_hooked), optimizer, INFERENCE, learning, **options)
        for _ in range(5 if is_compiled else 20):
            event = chance.choice(["freeze", "buffer", "load", "prune", "parametrize", "fail", "predict", "mode"])
            layer, size = chance.choice([0, 2, 4]), 6 if is_compiled else chance.randint(1, 6)
            change(model, event, layer, optimizer)
            change(expected.model, event, layer, expected.optimizer)
            model.train(model.training != (event == "mode"))
            scores = expected.model(X).softmax(1).detach()
            with chance.choice(CONTEXTS)():
                if event == "fail":
                    with pytest.raises(pcn_dist.InputError, match=r"not finite|class numbers"):
                        trainer.step(*chance.choice([(X * torch.nan, Y), (X, Y + 1)]))
                assert_close(trainer.predict(X), scores)
                trainer.step(X[:size] + 0, Y[:size] + 0)
            expected.step(X[:size], Y[:size])
            assert_close(model.state_dict(), expected.model.state_dict())
    assert not (is_compiled and trainer._engine.compiler.failure)


@pytest.mark.parametrize("is_hooked", [False, True])
@pytest.mark.parametrize("learning", [{"nudging": "centred", "nudged": "loss"}, {"steps": 2}], ids=str)
def test_accumulated_calls_make_one_batch(is_hooked, learning):
    model, accelerator = new_model(), accelerator_that_accumulates(3)
    joined, start = copy.deepcopy(model), copy.deepcopy(model.state_dict())
    trainer = pcn_dist.Trainer(wrapped(model, is_hooked), learning=learning, accelerator=accelerator)
    whole = pcn_dist.Trainer(wrapped(joined, is_hooked), learning=learning)
    for rows in (slice(1), slice(1, 4)):
        trainer.step(X[rows], Y[rows])
        assert_close(model.state_dict(), start, rtol=0, atol=0)
    trainer.step(X[4:], Y[4:])
    accelerator.gradient_state.end_of_dataloader = True
    trainer.step(X[:2], Y[:2])
    for size in (6, 2):
        whole.step(X[:size], Y[:size])
    assert_close(model.state_dict(), joined.state_dict())


class Reads(torch.utils._python_dispatch.TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.equal.default)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("is_hooked", [False, True])
def test_a_step_reads_the_device_once(is_hooked):
    trainer = pcn_dist.Trainer(wrapped(new_model(), is_hooked), None, INFERENCE, {"optimizer": "sgd"})
    with Reads() as reads:
        trainer.step(X, Y)
    assert reads.count == 1


def test_without_undo_a_step_is_not_checked():
    model = new_model()
    pcn_dist.Trainer(wrapped(model, False), undo=False).step(X * torch.nan, Y)
    assert model[4].weight.isnan().all()


@pytest.mark.parametrize("level", ["highest", "high", "medium"])
def test_torchs_precision_switches_read_as_before(level):
    def switches():
        return (
            torch.get_float32_matmul_precision(),
            torch.backends.cuda.matmul.allow_tf32,
            torch.backends.cudnn.allow_tf32,
        )

    torch.set_float32_matmul_precision(level)
    try:
        before = switches()
        pcn_dist.Trainer(pcn_dist.build(4, 3)).step(X, Y)
        assert switches() == before
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("settings", "keys"),
    [
        ({"inference": {"noise": 0.3}}, "inference.noise .* inference.start"),
        ({"inference": {"patience": 7}}, "inference.patience .* inference.tolerance"),
        ({"inference": {"rate": 0.3, "optimizer": "secant"}}, "inference.rate .* inference.optimizer"),
        ({"learning": {"beta": 0.1, "reach": 0.1}}, "learning.beta, learning.reach .* learning.nudging"),
        ({"learning": {"epsilon": 0.1}}, "learning.epsilon .* learning.optimizer"),
        ({"inference": {"patience": 7}, "learning": {"rule": "backprop"}}, "inference.patience .* learning.rule"),
    ],
)
def test_an_option_with_no_effect_gets_one_warning_that_names_both_keys(settings, keys):
    with pytest.warns(UserWarning, match=keys) as caught:
        pcn_dist.Trainer(pcn_dist.build(4, 3, hidden=[5]), **settings).step(X, Y)
    assert len(caught) == 1
