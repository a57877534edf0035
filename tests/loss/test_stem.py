"""Later passes skip the first block and all below it, unless that could change anything."""

from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist import PredictiveCodingLoss
from tests.loss.support import METHODS, Block, Net, batch, closure_of, take_gradients


class CountedBlock(Block):
    """Counts its runs where no snapshot rewinds them, and does `effect` with its input and its output."""

    runs = 0

    def __init__(self, effect=lambda block, x, output: None):
        super().__init__(dropout=0.3)
        self.effect = effect

    def forward(self, x):
        CountedBlock.runs += 1
        output = super().forward(x)
        self.effect(self, x, output)
        return output


def net_with(first_block):
    model = Net(dropout=0.3)
    model.blocks[0] = first_block
    return model.double()


def train(build, *, skips, method="inversion"):
    """The gradients and the state after each of three calls, and how often the first block ran in the last."""
    torch.manual_seed(0)
    model, closure_for = build()
    if not skips:
        model.blocks[0].register_forward_hook(lambda *_: None)
    criterion = PredictiveCodingLoss(model, at="blocks.*", method=method, steps=4, reach=0.2)
    results = []
    for call in range(3):
        CountedBlock.runs = 0
        criterion(closure_for(call)).backward()
        buffers = [buffer.clone() for buffer in model.buffers()]
        results.append([take_gradients(model), criterion.metrics, buffers, torch.rand(())])
    return results, CountedBlock.runs


def plain():
    model = net_with(CountedBlock())
    return model, lambda call: closure_of(model, *batch(call))


def with_batch_norm():
    model = net_with(nn.Sequential(CountedBlock(), nn.BatchNorm1d(6)))
    model.stem = nn.Sequential(model.stem, nn.BatchNorm1d(6)).double()
    return model, lambda call: closure_of(model, *batch(call))


def with_a_buffer_that_the_loss_reads_after_a_warm_up():
    model = net_with(CountedBlock(lambda block, x, output: block.size.copy_(output.detach().norm())))
    model.blocks[0].register_buffer("size", torch.zeros(()).double())
    return model, lambda call: lambda: closure_of(model, *batch(call))() * (model.blocks[0].size if call else 1)


def with_a_generator_that_the_loss_shares():
    model = net_with(CountedBlock(lambda block, x, output: torch.rand((), generator=block.generator)))
    generator = model.blocks[0].generator = torch.Generator().manual_seed(0)
    return model, lambda call: lambda: closure_of(model, *batch(call))() * torch.rand((), generator=generator) ** call


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "build",
    [plain, with_batch_norm, with_a_buffer_that_the_loss_reads_after_a_warm_up, with_a_generator_that_the_loss_shares],
)
def test_the_first_block_runs_once_and_no_bit_changes(build, method):
    skipping, runs = train(build, skips=True, method=method)
    running, all_runs = train(build, skips=False, method=method)
    assert runs == 1 and all_runs >= 4
    assert_close(skipping, running, rtol=0, atol=0)


def stashing(effect, first_call=0):
    """The block leaves `effect` of its output outside the model, and the loss adds that from `first_call` on."""
    stash = []
    model = net_with(CountedBlock(lambda block, x, output: stash.append(effect(output))))

    def closure(call):
        stash.clear()
        loss = closure_of(model, *batch(call))()
        return loss * (1 + sum(stash)) if call >= first_call else loss

    return model, lambda call: lambda: closure(call)


def auxiliary_loss_after_a_warm_up():
    return stashing(lambda output: 1e-6 * output.square().mean(), first_call=1)


def stashed_number():
    return stashing(lambda output: 1e-6 * output.detach().square().mean())


def attribute_after_a_warm_up():
    model = net_with(CountedBlock(lambda block, x, output: setattr(block, "size", output.detach().norm())))
    return model, lambda call: lambda: closure_of(model, *batch(call))() * (model.blocks[0].size if call else 1)


def input_written_to_in_every_pass():
    model = net_with(CountedBlock())

    def closure_for(call):
        x, y = batch(call)
        return lambda: F.cross_entropy(model(x.clamp_(-1, 1)), y)

    return model, closure_for


def block_that_is_called_twice():
    model = net_with(CountedBlock())

    def closure_for(call):
        x, y = batch(call)
        return lambda: F.cross_entropy(model(x) + model(-x), y)

    return model, closure_for


def features_from_a_hook_of_the_closures_own():
    model = net_with(CountedBlock())

    def closure(call):
        features = []
        with model.blocks[0].inner.register_forward_hook(lambda _, inputs, output: features.append(output.detach())):
            loss = closure_of(model, *batch(call))()
        return loss * features[0].norm() if call else loss

    return model, lambda call: lambda: closure(call)


def object_of_the_blocks_own_after_a_warm_up():
    model = net_with(CountedBlock(lambda block, x, output: block.notes.sizes.append(output.detach().norm())))
    notes = model.blocks[0].notes = SimpleNamespace(sizes=[])

    def closure(call):
        notes.sizes.clear()
        return closure_of(model, *batch(call))() * (1 + call * sum(notes.sizes))

    return model, lambda call: lambda: closure(call)


def input_that_the_block_writes_to_and_the_loss_reads_after_a_warm_up():
    model = net_with(nn.Sequential(nn.ReLU(inplace=True), CountedBlock()))
    model.stem.requires_grad_(False)

    def closure(call):
        x, y = batch(call)
        features = model.stem(x)
        return F.cross_entropy(model.head(model.blocks(features) + call * features), y)

    return model, lambda call: lambda: closure(call)


def gradient_penalty_after_a_warm_up():
    model = net_with(nn.Linear(6, 6))

    def closure(call):
        x, y = batch(call)
        loss = F.cross_entropy(model(x.requires_grad_()), y)
        return loss + torch.autograd.grad(loss, x, create_graph=True)[0].norm() if call else loss

    return model, lambda call: lambda: closure(call)


@pytest.mark.parametrize(
    "build",
    [
        object_of_the_blocks_own_after_a_warm_up,
        input_that_the_block_writes_to_and_the_loss_reads_after_a_warm_up,
        gradient_penalty_after_a_warm_up,
        auxiliary_loss_after_a_warm_up,
        stashed_number,
        attribute_after_a_warm_up,
        input_written_to_in_every_pass,
        block_that_is_called_twice,
        features_from_a_hook_of_the_closures_own,
    ],
)
def test_a_block_with_a_side_effect_runs_in_every_pass(build):
    assert_close(train(build, skips=True), train(build, skips=False), rtol=0, atol=0)


def forward_products(step):
    """The matrix products of the forward passes that `step` makes, which autograd's own do not count toward."""
    count = 0

    class Counting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            nonlocal count
            count += function in (F.linear, torch.addmm)
            return function(*args, **(kwargs or {}))

    with Counting():
        step()
    return count


@pytest.mark.parametrize("through", ["loss", "trainer"])
@pytest.mark.parametrize("frozen", [0, 2])
def test_gpt2s_first_block_and_a_frozen_base_run_once(through, frozen):
    config = transformers.GPT2Config(vocab_size=11, n_embd=8, n_layer=4, n_head=2, bos_token_id=0, eos_token_id=0)
    model = transformers.GPT2LMHeadModel(config).train()
    blocks = model.transformer.h
    blocks[:frozen].requires_grad_(False)
    at = list(blocks[frozen:])
    x = torch.randint(11, (3, 6))
    criterion = PredictiveCodingLoss(model, at)
    trainer = pcn_dist.Trainer(pcn_dist.from_module(model, x, at=at), inference={"method": "inversion"})
    step = {
        "loss": lambda: criterion(lambda: model(x, labels=x, use_cache=False).loss),
        "trainer": lambda: trainer.step(x, x.roll(-1, 1)),
    }[through]
    step()
    # A block has four products, and the head one. Three steps make three passes.
    assert forward_products(step) == 4 * (frozen + 1) + 3 * (4 * (3 - frozen) + 1)


def test_an_output_of_the_stem_that_the_model_writes_to_is_made_again():
    class Shifting(Net):
        def forward(self, x):
            features = self.stem(x)
            features += 1
            return self.head(self.blocks(features) + features)

    def build():
        model = Shifting().double()
        model.stem.requires_grad_(False)
        return model, lambda call: closure_of(model, *batch(call))

    assert_close(train(build, skips=True), train(build, skips=False), rtol=0, atol=0)
