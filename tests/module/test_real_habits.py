"""What real models do that `from_module` must follow, or else refuse by name."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import transformers
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.ao import quantization
from torch.testing import assert_close

import pcn_dist
from pcn_dist.zoo import GPT
from tests.loss.real_models import TEXT
from tests.loss.support import Block, Net, batch, distance, take_gradients
from tests.module.test_wrapping import Wrapping, linears

TOKENS = torch.randint(3, 30, (4, 9), generator=torch.Generator().manual_seed(0))
TINY_NUDGE = {"beta": 1e-7, "reach": 0}


def step(model, x, y, inference=None, learning=TINY_NUDGE, micro_batch=None, **options):
    net, optimizer = pcn_dist.from_module(model, x, **options), torch.optim.SGD(model.parameters(), 0)
    state = pcn_dist.Trainer(net, optimizer, inference, learning, micro_batch=micro_batch).step(x, y)
    return take_gradients(model), state


def backprop(model, loss):
    loss.backward()
    return take_gradients(model)


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("learning", [{"beta": 0.5, "reach": 0}, {"beta": 1, "reach": 0.01}], ids=["fixed", "reach"])
def test_inversion_gives_each_sample_what_the_loss_gives_it_alone(steps, learning):
    model, (x, y) = Net().double(), batch()
    for row in range(5):
        criterion = pcn_dist.PredictiveCodingLoss(model, steps=steps, **learning)
        (criterion(lambda row=row: F.cross_entropy(model(x[row, None]), y[row, None])) / 5).backward()
    expected = take_gradients(model)
    for micro_batch in (None, 2):
        found, state = step(model, x, y, {"method": "inversion", "steps": steps}, learning, micro_batch)
        assert_close(found, expected)
        assert len(state.history) == steps + 1


def test_inversion_settles_where_descent_does_and_its_residual_is_that_in_the_states():
    model, (x, y) = Net().double(), batch()
    net = pcn_dist.from_module(model, x)
    by_descent, by_inversion = (
        pcn_dist.infer(net, x, y, method=method, steps=150) for method in ("error", "inversion")
    )
    assert_close(by_inversion.latents, by_descent.latents, rtol=1e-5, atol=1e-5)
    start, state = (pcn_dist.infer(net, x, y, method="inversion", steps=steps).latents for steps in (0, 2))
    sizes = [latent.square().mean(1, keepdim=True).sqrt() for latent in start]

    def gradient_norm(latents):
        latents = [latent.requires_grad_() for latent in latents]
        predictions = [block(below) for block, below in zip(model.blocks, [model.stem(x), *latents], strict=False)]
        errors = torch.stack([(a - b) / size for a, b, size in zip(latents, predictions, sizes, strict=True)])
        energy = errors.square().sum() / 2 + F.cross_entropy(model.head(latents[-1]), y, reduction="sum")
        return (torch.stack(torch.autograd.grad(energy, latents)) * torch.stack(sizes)).norm()

    expected = gradient_norm(state) / gradient_norm(start)
    assert_close(pcn_dist.infer(net, x, y, method="inversion", steps=2).residual, expected)


@pytest.mark.parametrize("passes_labels", [False, True])
def test_a_causal_models_unshifted_labels_are_refused_and_shifted_ones_train(passes_labels):
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**TEXT)).double().eval()
    x = {"input_ids": TOKENS} | ({"labels": TOKENS} if passes_labels else {})
    with pytest.raises(pcn_dist.InputError, match=r"does not shift the labels.*PredictiveCodingLoss"):
        step(model, x, TOKENS.index_fill(1, torch.tensor(0), -100))
    expected = backprop(model, model(TOKENS, labels=TOKENS).loss)
    with warnings.catch_warnings(action="error"):
        assert distance(step(model, x, F.pad(TOKENS[:, 1:], (0, 1), value=-100))[0], expected) < 1e-4


def test_copying_is_a_warning_for_other_causal_models_and_nothing_for_a_masked_one():
    with pytest.warns(UserWarning, match="would learn to copy"):
        step(GPT(30, blocks=2, width=8), TOKENS, TOKENS)
    with warnings.catch_warnings(action="error"):
        config = transformers.BertConfig(**TEXT, initializer_range=0.5)
        step(transformers.BertForMaskedLM(config), {"input_ids": TOKENS, "labels": TOKENS}, TOKENS)


def test_an_auxiliary_loss_is_refused_whenever_it_appears():
    model = transformers.MixtralForCausalLM(transformers.MixtralConfig(**TEXT, num_key_value_heads=2))
    x, y, routing = {"input_ids": TOKENS[:, :-1]}, TOKENS[:, 1:], {"output_router_logits": True}
    with pytest.raises(pcn_dist.InputError, match=r"aux_loss.*PredictiveCodingLoss"):
        pcn_dist.from_module(model, x | routing)
    with pytest.raises(pcn_dist.InputError, match=r"aux_loss.*PredictiveCodingLoss"):
        pcn_dist.Trainer(pcn_dist.from_module(model, x)).step(x | routing, y)


def test_a_models_own_loss_that_is_not_ours_is_warned_of():
    class Weighted(Net):
        def forward(self, x, labels):
            scores = super().forward(x)
            return {"logits": scores, "loss": 2 * F.cross_entropy(scores, labels)}

    x, y = batch()
    with pytest.warns(UserWarning, match="own loss on the example.*PredictiveCodingLoss"):
        pcn_dist.from_module(Weighted().double(), {"x": x, "labels": y})


def test_blocks_that_fold_the_samples_into_another_axis_get_latents():
    choices = transformers.BertForMultipleChoice(transformers.BertConfig(**TEXT)).double().eval()
    x, y = {"input_ids": TOKENS.view(4, 3, 3)}, torch.arange(4) % 3
    found, state = step(choices, x, y, micro_batch=4)
    assert distance(found, backprop(choices, F.cross_entropy(choices(**x).logits, y))) < 1e-4
    assert [latent.shape for latent in state.latents] == [(12, 3, 16)] * 2
    views = linears(lambda self, x: self.second(self.first(x.repeat(2, 1)))[: len(x)]).double()
    x, y = batch()
    assert distance(step(views, x, y, at="first")[0], backprop(views, F.cross_entropy(views(x), y))) < 1e-4


@pytest.mark.parametrize("links", [torch.tensor([[0, 1, 4, 2], [4, 2, 3, 0]]), torch.rand(5, 5).double()], ids=len)
def test_a_graph_settles_whole(links):
    class Graph(Net):
        def forward(self, x, links):
            x = self.stem(x)
            for block in self.blocks:
                x = block(links @ x if links.is_floating_point() else x.index_add(0, links[1], x[links[0]]))
            return self.head(x)

    model, (x, y) = Graph().double(), batch()
    x = {"x": x, "links": links}
    assert distance(step(model, x, y)[0], backprop(model, F.cross_entropy(model(**x), y))) < 1e-3
    with pytest.raises(pcn_dist.InputError, match="takes no micro_batch"):
        step(model, x, y, micro_batch=2)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("optimizer", ["torch", "adamw", "muon"])
def test_neither_momentum_nor_decay_moves_a_head_that_a_batch_leaves_out(optimizer, compile, monkeypatch):
    class TwoTasks(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.heads = nn.Linear(4, 6), nn.ModuleList(nn.Linear(6, 3) for _ in range(2))

        def forward(self, x, task):
            return self.heads[task](self.body(x).tanh())

    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    model, (x, y) = TwoTasks().double(), batch()
    twin, keys = copy.deepcopy(model), {"rate": 0.1, "weight_decay": 0.1, "epsilon": 1e-8, "optimizer": optimizer}
    reference, given = (torch.optim.AdamW(each.parameters(), 0.1, weight_decay=0.1) for each in (twin, model))
    net = pcn_dist.from_module(model, {"x": x, "task": 0}, "body")
    given, learning = (given, TINY_NUDGE) if optimizer == "torch" else (None, TINY_NUDGE | keys)
    trainer, first_heads = pcn_dist.Trainer(net, given, learning=learning, compile=compile), []
    for task in (0, 1, 1, 0):
        trainer.step({"x": x, "task": task}, y)
        first_heads.append(model.heads[0].weight.detach().clone())
        reference.zero_grad()
        F.cross_entropy(twin(x, task), y).backward()
        reference.step()
    assert torch.equal(first_heads[0], first_heads[2]) and not torch.equal(first_heads[2], first_heads[3])
    if optimizer != "muon":
        assert_close(model.state_dict(), twin.state_dict(), rtol=1e-4, atol=1e-5)


def test_frozen_weights_may_have_16_bits_until_they_are_thawed():
    base = transformers.LlamaForCausalLM(transformers.LlamaConfig(**TEXT)).bfloat16()
    model = get_peft_model(base, LoraConfig(target_modules=["q_proj", "v_proj"], init_lora_weights=False))
    x, y = {"input_ids": TOKENS[:, :-1]}, TOKENS[:, 1:]
    expected = backprop(model, F.cross_entropy(model(**x).logits.float().mT, y))
    assert distance(step(model, x, y, learning={"reach": 1e-4})[0], expected) < 0.05
    trainer = pcn_dist.Trainer(pcn_dist.from_module(model, x))
    base.lm_head.requires_grad_()
    with pytest.raises(pcn_dist.InputError, match="16 bits"):
        trainer.step(x, y)


def test_numpys_masks_hold_still_within_a_batch_and_follow_the_seed():
    draws = []
    model = linears(lambda self, x: draws.append(np.random.rand()) or self.second(self.first(x)))
    x, y = batch(dtype=torch.float32)
    net, outside, seen = pcn_dist.from_module(model, x, "first"), np.random.get_state()[1].copy(), []
    for trainer in (pcn_dist.Trainer(net), pcn_dist.Trainer(net)):
        trainer.step(x, y)
        for _ in range(2):
            draws.clear()
            trainer.step(x, y)
            seen.append(set(draws))
    assert seen[:2] == seen[2:] and seen[0] != seen[1] and [len(each) for each in seen] == [1] * 4
    assert (np.random.get_state()[1] == outside).all()


def test_a_carried_state_advances_once():
    def forward(self, x):
        hidden = self.first(x) + self.carried
        self.carried = hidden.detach().mean(0)
        return self.third(self.second(hidden).tanh())

    model = Wrapping(forward, first=nn.Linear(4, 4), second=nn.Linear(4, 4), third=nn.Linear(4, 3)).double()
    model.carried, (x, y) = 1.0, batch()
    twin = copy.deepcopy(model)
    assert distance(step(model, x, y, at="second")[0], backprop(twin, F.cross_entropy(twin(x), y))) < 1e-5
    assert_close(model.carried, twin.carried)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backend", ["qnnpack", "fbgemm"])
def test_observers_that_begin_at_infinity_end_as_after_a_plain_pass(backend):
    layers = [nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 3)]
    model, (x, y) = nn.Sequential(quantization.QuantStub(), *layers), batch(dtype=torch.float32)
    model.qconfig = quantization.get_default_qat_qconfig(backend)
    model = quantization.prepare_qat(model)
    twin, trainer = copy.deepcopy(model), pcn_dist.Trainer(pcn_dist.from_module(model, x), learning={"rate": 1e-20})
    for factor in (1, 2):
        trainer.step(x * factor, y)
        twin(x * factor)
        assert_close(dict(model.named_buffers()), dict(twin.named_buffers()))


@pytest.mark.parametrize("pack", [lambda scores: {"out": scores}, lambda scores: (scores,), lambda s: [None, s]])
def test_the_only_tensor_in_a_container_is_the_output(pack):
    model, (x, y) = linears(lambda self, x: pack(self.second(self.first(x)))).double(), batch()
    assert distance(step(model, x, y)[0], backprop(model, F.cross_entropy(model.second(model.first(x)), y))) < 1e-5


@pytest.mark.parametrize("error", ["bernoulli", "squared"])
@pytest.mark.parametrize(
    ("channels", "arrange"),
    [(1, lambda u: u), (1, lambda u: u[:, 0]), (2, lambda u: u), (2, lambda u: u.movedim(1, -1))],
)
def test_a_map_of_real_values_gives_the_mean_over_its_pixels(error, channels, arrange):
    parts = {"first": nn.Conv2d(1, 3, 1), "second": nn.Conv2d(3, channels, 1)}
    model, x = Wrapping(lambda self, x: arrange(self.second(self.first(x))), **parts).double(), torch.rand(2, 1, 4, 5)
    y = torch.rand_like(output := model(x.double()))
    loss = F.binary_cross_entropy_with_logits(output, y) if error == "bernoulli" else F.mse_loss(output, y) / 2
    expected = backprop(model, loss * channels)
    assert distance(step(model, x, y, at="first", label_error=error)[0], expected) < 1e-4


@pytest.mark.parametrize(
    "after", [lambda p: p.squeeze(1), lambda p: p.view(-1), lambda p: p[:, 0], lambda p: p.clamp(0, 1).mean(1)]
)
def test_a_sigmoid_is_seen_through_what_keeps_probabilities(after):
    parts = {"first": nn.Linear(4, 3), "second": nn.Linear(3, 1)}
    model = Wrapping(lambda self, x: after(self.second(self.first(x)).sigmoid()), **parts).double()
    x, y = batch()[0], torch.tensor([0.0, 1, 1, 0, 1]).double()
    expected = backprop(model, F.binary_cross_entropy(model(x), y))
    assert distance(step(model, x, y, label_error="bernoulli")[0], expected) < 1e-5


def test_a_gradient_passes_a_straight_through_estimator():
    def forward(self, x):
        hidden = self.block(self.stem(x))
        return self.head(hidden + (hidden.round() - hidden).detach())

    model, (x, y) = Wrapping(forward, stem=nn.Linear(4, 6), block=Block(), head=nn.Linear(6, 3)).double(), batch()
    expected = backprop(model, F.cross_entropy(model(x), y))
    assert distance(step(model, x, y, learning={"beta": 1e-3, "reach": 0}, at="block")[0], expected) < 1e-3


def test_wrapping_leaves_a_dynamic_rotary_embedding_as_it_was():
    rotary = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 1e4}
    config = transformers.LlamaConfig(**TEXT, max_position_embeddings=4, rope_parameters=rotary, initializer_range=0.3)
    model = transformers.LlamaForCausalLM(config)
    twin = copy.deepcopy(model)
    pcn_dist.from_module(model, {"input_ids": TOKENS})
    assert_close(model(TOKENS).logits, twin(TOKENS).logits, rtol=0, atol=0)


def test_a_long_context_is_tried_on_its_beginning_alone():
    model, lengths = GPT(30, context=4096, blocks=2, width=8), set()
    model.embedding.register_forward_pre_hook(lambda _, inputs: lengths.add(inputs[0].shape[1]))
    net = pcn_dist.from_module(model, torch.randint(30, (2, 4096)))
    assert max(lengths) < 20
    assert net.shapes == {"input": (4096,), "blocks.0": (4096, 8), "blocks.1": (4096, 8), "label": (4096, 30)}


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpoints_hide_nothing_from_the_table(reentrant):
    plain, checkpointed = (pcn_dist.from_module(Net(checkpoints=kind), batch()[0]) for kind in (None, (reentrant, 3)))
    assert repr(checkpointed) == repr(plain)


def test_advice_on_a_diverged_inversion_names_beta_and_no_rate():
    model, (x, y) = Net(), batch(dtype=torch.float32)
    model.head.weight.data *= 1e6
    with pytest.raises(pcn_dist.InputError, match=r"Inference diverged.*Lower learning\.beta"):
        step(model, x, y, {"method": "inversion", "steps": 9}, {"nudging": "none"}, label_error="squared")
