"""What `from_module` chooses, refuses and leaves alone."""

import copy
import io

import pytest
import torch
import torchvision
import transformers
from torch import nn
from torch.testing import assert_close

import pcn_dist
from pcn_dist.zoo import GPT
from tests.support import models

TOKENS = torch.arange(18).view(2, 9) % 7


class Wrapping(nn.Module):
    def __init__(self, forward, **modules):
        super().__init__()
        self.own_forward = forward
        for name, module in modules.items():
            self.add_module(name, module)

    def forward(self, x):
        return self.own_forward(self, x)


def linears(forward):
    return Wrapping(forward, first=nn.Linear(4, 4), second=nn.Linear(4, 4))


def small_gpt2():
    config = transformers.GPT2Config(vocab_size=7, n_layer=2, n_embd=8, n_head=2, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config)


@pytest.mark.parametrize(
    ("make", "x", "latents"),
    [
        (torchvision.models.resnet18, torch.rand(1, 3, 8, 8), [f"layer{i}.{j}" for i in (1, 2, 3, 4) for j in (0, 1)]),
        (
            lambda: torchvision.models.VisionTransformer(8, 4, 2, 2, 8, 8, dropout=0.1),
            torch.rand(2, 3, 8, 8),
            [f"encoder.layers.encoder_layer_{i}" for i in (0, 1)],
        ),
        (small_gpt2, {"input_ids": TOKENS, "attention_mask": TOKENS < 9}, ["transformer.h.0", "transformer.h.1"]),
        (models.Recurrent, torch.rand(2, 4, 2), ["first", "second"]),
        (models.UNet, torch.rand(2, 1, 4, 4), ["down", "middle", "up"]),
    ],
    ids=["ResNet-18", "ViT", "GPT-2", "LSTM", "U-Net"],
)
def test_the_default_latents_train_and_the_model_is_left_as_it_was(make, x, latents):
    model = make()
    before, random = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    net = pcn_dist.from_module(model, x)
    assert net.latents == latents and torch.equal(torch.get_rng_state(), random)
    assert_close(net.state_dict(), before, rtol=0, atol=0)
    hooks = [(len(module._forward_hooks), set(vars(module))) for module in model.modules()]
    trainer = pcn_dist.Trainer(net, torch.optim.SGD(model.parameters(), 0.01))
    y = trainer.predict(x).argmin(1 if isinstance(model, models.UNet) else -1)
    assert trainer.step(x, y).history.energies.sum(1)[-1].isfinite()
    assert all(weight.grad is not None for weight in model.parameters())
    assert hooks == [(len(module._forward_hooks), set(vars(module))) for module in model.modules()]
    assert all(module.training for module in model.modules()) and torch.backends.mha.get_fastpath_enabled()


def test_the_table_shows_each_latent_and_what_its_prediction_owns():
    case = models.case("transformer")
    rows = [line.split(None, 1) for line in repr(pcn_dist.from_module(case.model, case.x)).splitlines()[2:]]
    assert [name for name, _ in rows] == ["encoder.layers.0", "encoder.layers.1", "label"]
    assert rows[0][1].endswith("positions, table, encoder.layers.0") and rows[2][1].endswith("table")


def test_a_transformer_in_eval_mode_with_a_padding_mask_still_has_latents():
    layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    model = Wrapping(
        lambda self, x: self.encoder(x, src_key_padding_mask=x[..., 0] == 0), encoder=nn.TransformerEncoder(layer, 2)
    ).eval()
    x = torch.rand(2, 3, 4).index_fill(1, torch.tensor(2), 0)
    assert len(pcn_dist.infer(pcn_dist.from_module(model, x, "encoder.layers.*", "squared"), x).latents) == 2


@pytest.mark.parametrize(
    ("model", "at", "message"),
    [
        (linears(lambda self, x: self.second(self.first(x))), ["frist"], "'frist' matches no module.*first"),
        (linears(lambda self, x: self.second(x)), ["first"], "first is never called"),
        (linears(lambda self, x: (self.first(x), self.second(x))[1]), ["first"], "first gives no .* reach the output"),
        (linears(lambda self, x: self.second(x + self.first(torch.ones(4)))), ["first"], "tells its samples apart"),
        (linears(lambda self, x: (self.first(x), self.second(x))), None, "returns a tuple"),
        (linears(lambda self, x: self.first(x).T), None, "first axis"),
        (linears(lambda self, x: self.first(x[:, :3])), None, "cannot take 2 and 3 samples"),
        (linears(lambda self, x: self.first(x)), [nn.Linear(4, 4)], "no module inside the model"),
        (linears(lambda self, x: self.first(x)), [], "no latent"),
        (nn.Linear(4, 4), None, "no inner module that can have a latent"),
        (nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)).bfloat16(), None, r"Call .float\(\)"),
    ],
)
def test_what_cannot_have_a_latent_is_named(model, at, message):
    with pytest.raises(pcn_dist.InputError, match=message):
        pcn_dist.from_module(model, torch.rand(3, 4), at)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (torch.zeros(2, 3, 3).long(), {}, "class_axis=-1"),
        (torch.zeros(2).long(), {}, r"class numbers of shape \[2, 3, 3\]"),
        (torch.full((2, 3, 3), 3), {"class_axis": 1}, r"from 0 to 2, or -100 for no label, but it has \[3\]"),
        (torch.rand(2, 3, 3, 3) + 1, {"class_axis": 1}, "does not hold probabilities"),
        (torch.zeros(3, 3, 3).long(), {}, "x has 2 samples"),
    ],
)
def test_labels_that_do_not_fit_are_named_and_change_nothing(y, options, message):
    model, x = nn.Sequential(nn.Conv2d(1, 4, 1), nn.BatchNorm2d(4), nn.Conv2d(4, 3, 1)), torch.rand(2, 1, 3, 3)
    trainer, before = pcn_dist.Trainer(pcn_dist.from_module(model, x, **options)), copy.deepcopy(model.state_dict())
    with pytest.raises(pcn_dist.InputError, match=message):
        trainer.step(x, y)
    assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [("inference", "tolerance", 0.1), ("inference", "start", "noise"), ("learning", "incremental", True)],
)
def test_options_that_make_no_sense_are_refused_by_name(section, key, value):
    with pytest.raises(pcn_dist.InputError, match=f"{section}.{key}"):
        pcn_dist.Trainer(pcn_dist.from_module(GPT(7, blocks=2, width=8), TOKENS), **{section: {key: value}})


def test_samples_that_mix_without_batch_norm_are_warned_of():
    with pytest.warns(UserWarning, match="first axis of its input is time"):
        pcn_dist.from_module(linears(lambda self, x: self.second(self.first(x).cumsum(0).flip(0))), torch.rand(3, 4))


def test_a_batch_with_no_label_at_all_moves_nothing():
    model = GPT(7, blocks=2, width=8)
    trainer = pcn_dist.Trainer(pcn_dist.from_module(model, TOKENS), torch.optim.SGD(model.parameters(), 1))
    trainer.step(TOKENS, torch.full_like(TOKENS, -100))
    assert not any(weight.grad.any() for weight in model.parameters())


def test_a_later_token_never_changes_an_earlier_prediction():
    trainer = pcn_dist.Trainer(pcn_dist.from_module(GPT(7, blocks=2, width=8, dropout=0.2), TOKENS))
    trainer.step(TOKENS, TOKENS.roll(-1, 1))
    first, second = (trainer.predict(x) for x in (TOKENS, TOKENS.index_fill(1, torch.tensor(5), 1)))
    assert torch.equal(first[:, :5], second[:, :5]) and not torch.equal(first[:, 5:], second[:, 5:])


def test_a_saved_trainer_goes_on_exactly_with_batch_norm_and_dropout():
    _, x, y, _ = models.case("resnet")
    whole, resumed = (
        pcn_dist.Trainer(pcn_dist.from_module(models.ResNet(dropout=0.3), x), micro_batch=2) for _ in "ab"
    )
    whole.step(x, y)
    torch.save(whole.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for trainer in (whole, resumed):
        trainer.step(x, y)
    assert_close(resumed.network.model.state_dict(), whole.network.model.state_dict(), rtol=0, atol=0)


def test_running_out_of_memory_names_the_micro_batch():
    model = linears(lambda self, x: self.second(self.first(x)) + torch.zeros(2**50 if len(x) > 3 else 1)[0])
    trainer = pcn_dist.Trainer(pcn_dist.from_module(model, torch.rand(2, 4)))
    with pytest.raises(torch.OutOfMemoryError, match=r"train\.micro_batch"):
        trainer.step(torch.rand(4, 4), [0, 1, 2, 3])
