"""Every pass is the same pass, and the model is left as one plain pass leaves it."""

import copy
import gc
import random
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from transformers import set_seed

from pcn_dist import InputError, PredictiveCodingLoss
from tests.loss.support import METHODS, Net, batch, closure_of, distance, hooks_on, take_gradients


class Restless(Net):
    """Changes all that a forward pass can."""

    def __init__(self):
        super().__init__(dropout=0.3)
        self.norm, self.carried, self.passes, self.seen = nn.BatchNorm1d(6), None, 0, []
        self.generator, self.numpy = torch.Generator().manual_seed(1), np.random.default_rng(1)
        self.register_buffer("least", torch.full((6,), torch.inf))
        self.register_buffer("is_warm", torch.tensor(False))
        self.register_buffer("grown", torch.zeros(0))

    def forward(self, x):
        noise = random.random() + np.random.rand() + self.numpy.random() + torch.rand((), generator=self.generator)
        x = self.stem(x) * (noise + self.is_warm + self.passes + len(self.seen) + len(self.grown)) / 4
        x = self.norm(self.blocks(x if self.carried is None else x + self.carried))
        self.carried, self.passes = x.detach().mean(0), self.passes + 1
        self.seen.append(len(x))
        self.least = torch.minimum(self.least, x.detach().amin(0))
        self.is_warm.fill_(True)
        self.grown.resize_(len(self.grown) + 1).fill_(1)
        return self.head(x)

    def state(self):
        draws = [random.random(), np.random.rand(), torch.rand(()), self.numpy.random()]
        return [self.state_dict(), self.carried, self.passes, self.seen, self.generator.get_state(), draws]


@pytest.mark.parametrize("method", METHODS)
def test_generators_buffers_and_attributes_move_once(method):
    results = []
    for is_plain in (True, False):
        set_seed(0)
        model = Restless().double()
        criterion = PredictiveCodingLoss(model, method=method, steps=300 if method == "state" else 3, reach=1e-8)
        for seed in (0, 1):
            closure = closure_of(model, *batch(seed))
            (closure() if is_plain else criterion(closure)).backward()
        results.append((take_gradients(model), model.state()))
    assert distance(results[1][0], results[0][0]) < 1e-4
    assert_close(results[1][1], results[0][1], rtol=0, atol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("span", [1, 3])
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_changes_nothing_even_in_a_sum_with_other_losses(method, span, reentrant):
    results = []
    for checkpoints in (None, (reentrant, span)):
        torch.manual_seed(0)
        model = Net(0.3, checkpoints).double()
        criterion = PredictiveCodingLoss(model, method=method, steps=5, reach=0.2)
        first, second, third = (closure_of(model, *batch(seed)) for seed in range(3))
        loss = first() + criterion(second) + 3 * criterion(third)
        assert all(weight.grad is None for weight in model.parameters())
        loss.backward()
        results.append([take_gradients(model), criterion.metrics])
        assert hooks_on(model) == []
    assert_close(*results)


def test_a_block_that_is_called_twice_cannot_be_told_apart_inside_a_checkpoint():
    model, (x, _) = Net(checkpoints=(False, 2)).double(), batch()
    with pytest.raises(InputError, match="called several times and is also checkpointed"):
        PredictiveCodingLoss(model)(lambda: (model(x) * model(-x)).mean())


def test_no_hook_stays_after_a_failure_or_with_no_backward_pass():
    model, (x, y), calls = Net().double(), batch(), []
    criterion = PredictiveCodingLoss(model)
    loss = criterion(closure_of(model, x, y))
    assert hooks_on(model) == []

    def fail(*_):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        criterion(lambda: calls.append(0) or (fail() if len(calls) == 2 else F.cross_entropy(model(x), y)))
    assert hooks_on(model) == []
    model.head.weight.register_hook(fail)
    with pytest.raises(ZeroDivisionError):
        loss.backward()
    assert hooks_on(model) == []


@pytest.mark.parametrize("method", METHODS)
def test_memory_stays_flat_without_the_garbage_collector_even_if_the_losses_are_kept(method):
    model, (x, y), outputs, kept = Net().double(), batch(), [], []
    model.blocks[2].inner.register_forward_pre_hook(lambda _, inputs: outputs.append(weakref.ref(inputs[0])))
    criterion = PredictiveCodingLoss(model, method=method, steps=4)

    def latent_sized_tensors():
        return sum(type(each) is torch.Tensor and each.shape == (1, 5, 6) for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = latent_sized_tensors()
        for step in range(100):
            loss = criterion(closure_of(model, x, y))
            if step % 2:
                loss.backward()
                kept.append(loss)
        assert [output for output in outputs if output() is not None] == []
        assert latent_sized_tensors() <= before
    finally:
        gc.enable()


@pytest.mark.parametrize("method", METHODS)
def test_weights_that_the_plain_loss_leaves_alone_get_no_gradient(method):
    model, (x, y) = Net().double(), batch()
    model.stem.requires_grad_(False)

    def closure():
        hidden = model.blocks[1](model.blocks[0](model.stem(x)))
        model.blocks[2](hidden)  # is called, but unused, and the last is skipped as by LayerDrop
        return F.cross_entropy(model.head(hidden), y)

    closure().backward()
    expected = take_gradients(model)
    PredictiveCodingLoss(model, method=method, steps=150, reach=1e-8)(closure).backward()
    assert distance(take_gradients(model), expected) < 1e-5 and expected["blocks.2.inner.weight"] is None


@pytest.mark.parametrize("method", METHODS)
def test_autograd_grad_and_a_retained_graph_give_the_same_gradient(method):
    model = Net().double()
    loss = PredictiveCodingLoss(model, method=method, steps=4)(closure_of(model, *batch()))
    first = torch.autograd.grad(loss, list(model.parameters()), retain_graph=True)
    loss.backward()
    assert_close(list(first), list(take_gradients(model).values()))
    with pytest.raises(RuntimeError, match="retain_graph"):
        loss.backward()


def test_a_closure_may_take_a_gradient_of_its_own():
    model, (x, _) = Net().double(), batch()

    def penalty():
        inputs = x.clone().requires_grad_()
        scores = model(inputs)
        return scores.mean() + torch.autograd.grad(scores.sum(), inputs, create_graph=True)[0].square().mean()

    penalty().backward()
    expected = take_gradients(model)
    PredictiveCodingLoss(model, reach=1e-9)(penalty).backward()
    assert distance(take_gradients(model), expected) < 1e-6


@pytest.mark.parametrize("compiled", ["model", "blocks", "step"])
def test_a_compiled_model_gives_the_eager_gradient_and_stops_compiling(compiled):
    torch.compiler.reset()
    eager, (x, y), graphs = Net().double(), batch(), []
    model = inner = copy.deepcopy(eager)

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    if compiled == "model":
        model = torch.compile(inner, backend=backend)
    for block in inner.blocks if compiled == "blocks" else ():
        block.compile(backend=backend)
    model(x)  # code from before the hooks must not be used with them
    criterion, plain, counts = PredictiveCodingLoss(model), PredictiveCodingLoss(eager), []

    def step():
        return criterion(closure_of(model, x, y))

    step = torch.compile(step, backend=backend) if compiled == "step" else step
    for _ in range(4):
        step().backward()
        plain(closure_of(eager, x, y)).backward()
        assert_close(take_gradients(inner), take_gradients(eager))
        counts.append(len(graphs))
    assert counts[1] == counts[-1] and (counts[1] or compiled == "step")
