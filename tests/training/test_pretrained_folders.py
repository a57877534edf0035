"""Folders of `model.pretrained` whose files are not quite what their config says, and models that need a GPU."""

import json

import pytest
import safetensors.torch
import torch
import transformers
from torch.testing import assert_close

import pcn_dist
from pcn_dist.zoo import GPT
from tests.support import pretrained
from tests.support.pretrained import arguments, tune
from tests.support.runs import refusal, succeed, summary

CAUSAL = transformers.AutoModelForCausalLM
TOKENS = torch.tensor([[4, 9, 6, 20, 11]])


@pytest.fixture
def words(tmp_path):
    return pretrained.write_words(tmp_path / "words.txt")


@pytest.fixture
def base(tmp_path):
    return pretrained.save_language_model(tmp_path / "base", "llama")


def probabilities(folder):
    return CAUSAL.from_pretrained(folder)(TOKENS).logits.softmax(-1)


def rename_weights(folder, rename):
    """A weight whose new name is None is left out."""
    path = folder / "model.safetensors"
    renamed = {rename(name): weight for name, weight in safetensors.torch.load(path.read_bytes()).items()}
    renamed.pop(None, None)
    path.unlink()
    safetensors.torch.save_file(renamed, path, {"format": "pt"})


def edit_config(folder, **keys):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


@pytest.mark.parametrize(
    "rename",
    [
        "_orig_mod.{}".format,
        "module.{}".format,
        "base_model.model.{}".format,
        "module._orig_mod.{}".format,
        "_orig_mod.module.{}".format,
        lambda name: name.replace(".mlp.", "._checkpoint_wrapped_module.mlp."),
    ],
)
def test_weights_that_were_saved_inside_a_wrapper_are_loaded(tmp_path, base, words, rename):
    expected = probabilities(base)
    rename_weights(base, rename)
    assert "saved inside a wrapper" in tune(tmp_path, base, words).err
    assert_close(pcn_dist.load(tmp_path / "run").scores(TOKENS), expected)


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: name.replace("q_proj.", "q_proj.base_layer."),
        lambda name: name.replace("layers", "blocks"),
    ],
)
def test_weights_under_other_names_are_refused(tmp_path, base, words, rename):
    rename_weights(base, rename)
    assert "of the model's weights, such as" in refusal(*arguments(tmp_path, base, words))


def test_a_weight_that_is_missing_draws_a_warning_or_under_lora_a_refusal(tmp_path, base, words):
    rename_weights(base, lambda name: None if name == "lm_head.weight" else name)
    assert "lm_head.weight" in refusal(*arguments(tmp_path, base, words, "model.lora.r=2"))
    assert "such as lm_head.weight. They start from random values" in tune(tmp_path, base, words).err


@pytest.mark.parametrize("is_earlier_release", [False, True])
def test_a_head_that_the_file_has_apart_stays_apart(tmp_path, base, words, is_earlier_release):
    edit_config(base, tie_word_embeddings=True)
    tune(tmp_path, base, words)
    if is_earlier_release:
        edit_config(tmp_path / "run/pretrained", tie_word_embeddings=True)
    assert_close(pcn_dist.load(tmp_path / "run").scores(TOKENS), probabilities(base))
    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    assert_close(probabilities(tmp_path / "tuned"), probabilities(base))
    assert not transformers.AutoConfig.from_pretrained(tmp_path / "tuned").tie_word_embeddings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model_type": "own", "auto_map": {"AutoConfig": "own.Own"}}, "code of its own"),
        ({"attn_implementation": "example/kernel"}, "never run"),
        ({"text_config": {"experts_implementation": "example/kernel"}}, "never run"),
        ({"auto_map": {"AutoModelForCausalLM": "own.Own"}}, None),  # transformers has a class of its own for it
    ],
)
def test_code_that_comes_with_a_model_is_neither_run_nor_offered(tmp_path, base, words, monkeypatch, keys, message):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("builtins.input", pytest.fail)
    (base / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    edit_config(base, **keys)
    if message:
        assert message in refusal(*arguments(tmp_path, base, words))
    else:
        tune(tmp_path, base, words)
        succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
        assert "auto_map" not in json.loads((tmp_path / "tuned/config.json").read_text())
    assert not (tmp_path / "ran").exists()


def refuse_the_host(*_, **__):
    raise RuntimeError("This kernel needs a GPU.")


def with_flash_attention(base):
    model = CAUSAL.from_pretrained(base)
    model.config._attn_implementation = "flash_stand_in"
    return model


def test_flash_attention_is_left_out_of_passes_on_the_host(tmp_path, base, words, monkeypatch):
    monkeypatch.setitem(transformers.AttentionInterface._global_mapping, "flash_stand_in", refuse_the_host)
    model = f"model={{kind: module, factory: '{__name__}:with_flash_attention', args: {{base: '{base}'}}}}"
    tune(tmp_path, base, words, "model=null", model, f"data.tokenizer={base}", "data.context=8")
    trained = pcn_dist.load(tmp_path / "run")
    assert_close(trained.scores(TOKENS), probabilities(base))
    assert trained.network.model.config._attn_implementation == "flash_stand_in"


def needing_16_bits(classes):
    def check(module, inputs, output):
        if output.dtype != torch.bfloat16:
            raise RuntimeError("This kernel needs 16 bits.")

    model = GPT(classes, blocks=2, width=8, heads=2)
    model.head.register_forward_hook(check)
    return model


def test_a_model_that_needs_16_bits_is_tried_in_the_precision_of_training(tmp_path, words):
    keys = ["model=null", f"model={{kind: module, factory: '{__name__}:needing_16_bits'}}", "data.context=8"]
    keys += ["inference.method=inversion", "train.max_batches=1"]
    assert "needs 16 bits" in refusal(*arguments(tmp_path, "unused", words, *keys, "train.precision=fp32"))
    tune(tmp_path, "unused", words, *keys, "train.precision=bf16")
    assert summary(tmp_path / "run")["status"] == "finished"
