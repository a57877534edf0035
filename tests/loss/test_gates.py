"""`hold_gates`. The expected values are autograd's, on a model whose gates are frozen by hand."""

import copy

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import pcn_dist
from pcn_dist import InputError, PredictiveCodingLoss
from pcn_dist.inference.gates import HeldGates
from tests.loss.support import METHODS, batch, closure_of, distance, take_gradients

BOUND = torch.linspace(-1, 0.5, 4).double()
# Each takes [2, 3, 4, 4].
GATES = {
    "relu": F.relu,
    "ReLU in place": nn.ReLU(inplace=True),
    "relu_ for its effect": lambda x: (x.relu_(), x)[1],
    "torch.relu": lambda x: torch.relu(input=x),
    "LeakyReLU": nn.LeakyReLU(0.2, inplace=True),
    "leaky_relu_": lambda x: F.leaky_relu_(x, 0.3),
    "PReLU": nn.PReLU(3).double().requires_grad_(False),
    "ReLU6": lambda x: nn.ReLU6(inplace=True)(6 * x),
    "relu6": lambda x: F.relu6(6 * x),
    "Hardtanh": nn.Hardtanh(-0.5, 1),
    "Hardsigmoid": lambda x: nn.Hardsigmoid()(3 * x),
    "Threshold": nn.Threshold(0.5, -1.0),
    "clamp": lambda x: x.clamp(-0.5, 1),
    "clamp_": lambda x: x.clamp_(max=0.5),
    "clip by a tensor": lambda x: torch.clip(x, min=BOUND),
    "clamp_min": lambda x: x.clamp_min(0),
    "clamp_max": lambda x: torch.clamp_max(x, 0),
    "MaxPool1d": lambda x: nn.MaxPool1d(2)(x[0]),
    "MaxPool2d": nn.MaxPool2d(3, 2, 1),
    "MaxPool2d, channels last": lambda x: F.max_pool2d(x.contiguous(memory_format=torch.channels_last), 2),
    "MaxPool2d with indices": lambda x: F.max_unpool2d(*nn.MaxPool2d(2, return_indices=True)(x), 2),
    "MaxPool3d": nn.MaxPool3d(2, ceil_mode=True),
    "torch.max_pool2d": lambda x: torch.max_pool2d(x, 2),
    "AdaptiveMaxPool1d": lambda x: nn.AdaptiveMaxPool1d(3)(x[0]),
    "AdaptiveMaxPool2d": nn.AdaptiveMaxPool2d(1),
    "max": lambda x: x.max(),
    "max along an axis": lambda x: x.max(1).values,
    "min along an axis": lambda x: torch.min(x, dim=-1, keepdim=True)[0],
    "max of two": lambda x: torch.max(x, x.flip(-1)),
    "minimum": lambda x: x.minimum(BOUND),
    "amax": lambda x: x.amax((2, 3)),
    "amin": lambda x: torch.amin(x, dim=1, keepdim=True),
    "topk": lambda x: x.topk(2, dim=1).values,
    "topk's indices": lambda x: x.flip(-1).gather(-1, torch.topk(x, k=2, largest=False).indices),
    "sort": lambda x: x.sort(2, descending=True).values,
    "argmax": lambda x: x.flip(-1).gather(-1, x.argmax(-1, keepdim=True)),
}


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("name", GATES)
def test_a_held_gate_is_the_linear_piece_on_which_its_first_input_lies(name, has_ties):
    def gate(x):
        return GATES[name](x.clone())

    first, later = torch.randn(2, 2, 3, 4, 4).double()
    if has_ties:
        first = (2 * first).round() / 2
    jacobian = torch.autograd.functional.jacobian(gate, first)
    gates = HeldGates()
    for x in (first, later):
        x = x.clone().requires_grad_()
        with gates.one_pass(is_first=torch.equal(x, first)):
            result = gate(x)
        assert_close(result, gate(first) + torch.tensordot(jacobian, x - first, 4))
        seed = torch.randn_like(result)
        assert_close(torch.autograd.grad(result, x, seed)[0], torch.tensordot(seed, jacobian, seed.dim()))


class Gated(nn.Module):
    def __init__(self, gate):
        super().__init__()
        self.inner, self.gate, self.outer = nn.Linear(6, 48), gate, nn.LazyLinear(6)

    def forward(self, x):
        images = self.inner(x).view(-1, 3, 4, 4)
        return x + self.outer(self.gate(images).flatten())


@pytest.mark.parametrize("gate", [*GATES.values(), lambda x: F.hardswish(3 * x, inplace=True)], ids=[*GATES, "swish"])
def test_one_step_is_backprop_and_a_tiny_nudge_stays_near_it(gate):
    model = nn.Sequential(nn.Linear(4, 6), Gated(gate), Gated(gate), nn.Linear(6, 3)).double()
    closure = closure_of(model, *batch(samples=2))
    closure().backward()
    expected = take_gradients(model)
    for steps, tolerance in ((1, 1e-7 if gate is GATES["Hardsigmoid"] else 1e-14), (3, 1e-5)):  # its 1 / 6 is a float32
        PredictiveCodingLoss(model, steps=steps, reach=1e-8, hold_gates=True)(closure).backward()
        assert distance(take_gradients(model), expected) < tolerance


class Block(nn.Module):
    """One ReLU module is called twice. With `masks` set, both are multiplied in by hand."""

    masks = None

    def __init__(self):
        super().__init__()
        self.inner, self.outer, self.relu = nn.Linear(6, 6), nn.Linear(6, 6), nn.ReLU(inplace=True)

    def forward(self, x):
        if self.masks is None:
            return x + self.relu(self.outer(self.relu(self.inner(x))))
        return x + self.masks[1] * self.outer(self.masks[0] * self.inner(x))

    def freeze_at(self, x):
        hidden = self.inner(x)
        self.masks = (hidden > 0, self.outer(hidden.relu()) > 0)


class Net(nn.Module):
    def __init__(self, run=lambda block, x: block(x)):
        super().__init__()
        self.stem, self.blocks, self.head = nn.Linear(4, 6), nn.ModuleList(Block() for _ in range(4)), nn.Linear(6, 3)
        self.run = run

    def forward(self, x):
        x = self.stem(x)
        for block in self.blocks:
            x = self.run(block, x)
        return self.head(x)


def frozen_at(model, x):
    frozen = copy.deepcopy(model)
    x = frozen.stem(x)
    for block in frozen.blocks:
        block.freeze_at(x)
        x = block(x)
    return frozen


def gradient(model, **keywords):
    criterion = PredictiveCodingLoss(model, "blocks.*", **{"reach": 0, "beta": 3.0, "steps": 6, **keywords})
    criterion(closure_of(model, *batch(samples=40))).backward()
    return take_gradients(model)


def test_at_an_equilibrium_the_gradient_is_that_of_the_written_out_energy_with_its_gates_frozen():
    model = Net().double()
    x, y = batch(samples=40)
    frozen = frozen_at(model, x)

    def energy(errors=None, latents=None):
        below, total, values = frozen.stem(x), 0, []
        for index, block in enumerate(frozen.blocks):
            prediction = block(below)
            below = prediction + errors[index] if latents is None else latents[index]
            total = total + (below - prediction).square().sum() / 2
            values.append(below.detach())
        return total + 10 * F.cross_entropy(frozen.head(below), y), values

    errors = torch.zeros(4, 40, 6).double()
    for _ in range(150):
        errors = errors - 0.5 * torch.func.grad(lambda errors: energy(errors)[0])(errors)
    (energy(latents=energy(errors)[1])[0] / 10).backward()
    expected = take_gradients(frozen)
    assert distance(gradient(model, beta=10.0, steps=40, relative=False, hold_gates=True), expected) < 1e-9
    assert distance(gradient(model, beta=10.0, steps=40, relative=False), expected) > 1e-2


def checkpointed(reentrant):
    return lambda block, x: checkpoint(block, x, use_reentrant=reentrant)


RUNS = {
    "plain": lambda block, x: block(x),
    "checkpoints": checkpointed(False),
    "reentrant": checkpointed(True),
    "nested": lambda block, x: checkpoint(checkpointed(False), block, x, use_reentrant=False),
    "nested, reentrant": lambda block, x: checkpoint(checkpointed(True), block, x, use_reentrant=True),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_checkpoint_meets_its_own_gates(method, run):
    model = Net(RUNS[run]).double()
    expected = gradient(frozen_at(model, batch(samples=40)[0]), method=method)
    assert distance(gradient(model, method=method, hold_gates=True), expected) < 1e-12
    assert distance(gradient(model, method=method), expected) > 1e-4


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_a_trainer_holds_them_too(precision):
    model = Net()
    x, y = batch(samples=40, dtype=torch.float32)
    updates = []
    for each, holds in ((frozen_at(model, x), False), (copy.deepcopy(model), True), (model, False)):
        masks = [block.masks for block in each.blocks]
        for block in each.blocks:
            block.masks = None  # the trial passes take fewer samples
        network = pcn_dist.from_module(each, x)
        inference = {"method": "inversion", "hold_gates": holds}
        optimizer = torch.optim.SGD(each.parameters(), 0)
        trainer = pcn_dist.Trainer(network, optimizer, inference, {"beta": 0.5, "reach": 0}, precision)
        for block, its_masks in zip(each.blocks, masks, strict=True):
            block.masks = its_masks
        trainer.step(x, y)
        updates.append(take_gradients(each))
    expected, held, free = updates
    assert distance(held, expected) < (1e-6 if precision == "fp32" else 0.03)
    assert distance(free, expected) > 2 * distance(held, expected)


def test_a_mixture_of_experts_keeps_its_routing():
    sizes = {"hidden_size": 16, "intermediate_size": 8, "num_attention_heads": 2, "num_key_value_heads": 2}
    config = transformers.MixtralConfig(vocab_size=20, num_hidden_layers=3, initializer_range=0.3, **sizes)
    model = transformers.MixtralForCausalLM(config).train()
    tokens = torch.randint(20, (4, 24))
    routes = []
    model.model.layers[2].mlp.gate.register_forward_hook(lambda _, inputs, output: routes.append(output[-1]))
    residuals = {}
    for holds in (False, True):
        routes.clear()
        criterion = PredictiveCodingLoss(model, steps=25, reach=0.01, hold_gates=holds)
        criterion(lambda: model(tokens, labels=tokens, use_cache=False).loss).backward()
        residuals[holds] = criterion.metrics["residual"]
        assert all(torch.equal(route, routes[0]) for route in routes) == holds
    assert residuals[True] < 1e-5


def test_a_compiled_model_is_refused_by_name():
    model = Net().double()
    with pytest.raises(InputError, match=r"hold_gates.*torch\.compile"):
        PredictiveCodingLoss(torch.compile(model, backend="eager"), hold_gates=True)
    with pytest.raises(InputError, match=r"hold_gates.*train\.compile"):
        pcn_dist.Trainer(pcn_dist.from_module(model, batch()[0]), inference={"hold_gates": True}, compile=True)


def test_a_compiled_closure_that_no_check_can_see_runs_eagerly():
    model = Net().double()
    closure = torch.compile(closure_of(model, *batch(samples=40)), backend="eager")
    PredictiveCodingLoss(model, reach=0, beta=3.0, steps=6, hold_gates=True)(closure).backward()
    assert distance(take_gradients(model), gradient(model, hold_gates=True)) < 1e-12


def test_a_pass_that_meets_other_gates_is_refused():
    gates, x = HeldGates(), torch.randn(3)
    with gates.one_pass(is_first=True):
        x.relu(), x.relu(), x.max()
    for calls in (1, 3):
        with pytest.raises(InputError, match=r"relu on the shape \[3\]"), gates.one_pass(is_first=False):
            [x.relu() for _ in range(calls)]
