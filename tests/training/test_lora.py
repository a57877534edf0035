"""`model.lora`, against PEFT in a plain loop."""

import json
import sys

import peft
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
import transformers
from torch.testing import assert_close

import pcn_dist
from pcn_dist.runs.folder import RunFolder
from tests.support import pretrained
from tests.support.corpora import json_lines
from tests.support.hooks import page_every_weight
from tests.support.pretrained import arguments, tune
from tests.support.processes import train_on
from tests.support.runs import refusal, succeed, weights

CAUSAL = transformers.AutoModelForCausalLM
CLASSIFIER = transformers.AutoModelForSequenceClassification
LORA = ["model.lora={r: 2, target_modules: all-linear}", "learning.rate=0.02"]
TOKENS = torch.tensor([[4, 9, 6, 20, 11]])
SENTENCES = [" ".join(pretrained.WORDS[first : first + 3]) for first in range(12)]


@pytest.fixture
def words(tmp_path):
    return pretrained.write_words(tmp_path / "words.txt")


def write_reviews(path):
    path.write_text(json_lines({"text": text, "label": "abc"[number % 3]} for number, text in enumerate(SENTENCES)))
    return path


def export(run, folder, merge=False):
    succeed("export", run, "-o", folder, *["--merge"] * merge)
    return folder


def probabilities(model):
    return model.eval()(TOKENS).logits.softmax(-1)


def test_one_step_of_inference_moves_the_adapters_as_backprop_does_in_a_plain_loop(tmp_path):
    base = pretrained.save_language_model(tmp_path / "base", "llama")
    corpus = tmp_path / "corpus"
    corpus.mkdir()
    for split in ("train", "test"):
        (corpus / f"{split}.txt").write_text(" ".join(pretrained.WORDS[:9]))  # one window
    keys = [
        *LORA,
        "learning={optimizer: sgd, rate: 0.5, reach: 0, beta: 0.001}",
        "inference={method: inversion, steps: 1}",
    ]
    tune(tmp_path, base, corpus, *keys)
    model = peft.AutoPeftModelForCausalLM.from_pretrained(
        export(tmp_path / "run", tmp_path / "start"), is_trainable=True
    )
    assert_close(probabilities(model), probabilities(CAUSAL.from_pretrained(base)))

    tune(tmp_path, base, corpus, *keys, "train.max_batches=3", "train.epochs=3")
    optimizer = torch.optim.SGD(model.parameters(), 0.5)
    window = torch.arange(4, 13)
    for _ in range(3):
        F.cross_entropy(model(window[None, :-1]).logits[0], window[1:]).backward()
        optimizer.step()
        optimizer.zero_grad()
    expected = {name: weight for name, weight in model.get_base_model().named_parameters() if weight.requires_grad}
    assert_close(weights(tmp_path / "run"), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "lora"),
    [
        ("gpt2", "{r: 2}"),
        ("llama", "{r: 2, target_modules: all-linear, use_dora: true}"),
        ("gemma", "{r: 2, target_modules: [q_proj, lm_head]}"),  # its head is tied to its embedding
        ("llama", "{r: 2, modules_to_save: [norm]}"),
    ],
)
def test_the_adapters_and_the_merged_model_answer_as_the_run_does(tmp_path, words, kind, lora):
    base = pretrained.save_language_model(tmp_path / "base", kind, num_key_value_heads=2)
    tune(tmp_path, base, words, *LORA, f"model.lora={lora}", "train.max_batches=2")
    scores = pcn_dist.load(tmp_path / "run").scores(TOKENS)
    assert (scores - probabilities(CAUSAL.from_pretrained(base))).abs().max() > 0.001

    assert succeed("export", tmp_path / "run").out.strip() == str(tmp_path / "run/adapter")
    adapters = peft.PeftModel.from_pretrained(CAUSAL.from_pretrained(base), tmp_path / "run/adapter")
    assert_close(probabilities(adapters), scores)
    merged = export(tmp_path / "run", tmp_path / "merged", merge=True)
    assert not (merged / "adapter_config.json").exists()
    assert_close(probabilities(CAUSAL.from_pretrained(merged)), scores)
    assert transformers.AutoTokenizer.from_pretrained(merged).encode("riverb") == [5]


def test_checkpoints_hold_only_the_adapters_and_resume_to_the_same_bits(tmp_path, words):
    base = pretrained.save_language_model(tmp_path / "base")
    tune(tmp_path, base, words, *LORA, "train.max_batches=3", f"run.dir={tmp_path}/whole")
    tune(tmp_path, base, words, *LORA, "train.max_batches=1")
    config = base / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"activation_function": "relu"}))
    tune(tmp_path, base, words, *LORA, "train.max_batches=3")
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "whole"), rtol=0, atol=0)

    checkpoint = RunFolder(tmp_path / "run").checkpoints.newest()
    assert all("lora_" in name for name in checkpoint.weights)
    sizes = [
        sum(tensor.numel() for tensor in part.values() if tensor.dim())
        for part in (checkpoint.weights, checkpoint.moments)
    ]
    assert sizes[1] == 2 * sizes[0]
    network = pcn_dist.load(tmp_path / "run").network
    network.load_state_dict(network.state_dict())

    tune(tmp_path, base, words, *LORA, f"model.weights={tmp_path}/run", f"run.dir={tmp_path}/next")
    assert_close(weights(tmp_path / "next"), weights(tmp_path / "run"), rtol=0, atol=0)


def test_a_run_notices_that_its_base_has_changed_and_follows_one_that_has_moved(tmp_path, words):
    base = pretrained.save_language_model(tmp_path / "base")
    tune(tmp_path, base, words, *LORA, "train.max_batches=1")
    expected = pcn_dist.load(tmp_path / "run").scores(TOKENS)
    moved = base.rename(tmp_path / "moved")
    assert "does not exist" in refusal("evaluate", tmp_path / "run")
    assert_close(pcn_dist.load(tmp_path / "run", [f"model.pretrained={moved}"]).scores(TOKENS), expected)

    pretrained.save_language_model(base)
    for command in ("evaluate", "export", "resume"):
        assert "have changed since the run" in refusal(command, tmp_path / "run")


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_a_base_in_16_bits_stays_so_and_trains_as_one_in_fp32_does(tmp_path, words, kind):
    base = pretrained.save_language_model(tmp_path / "base", kind, dtype=torch.bfloat16)
    keys = [*LORA, "train.max_batches=2", "train.precision=bf16", "inference.method=inversion"]
    tune(tmp_path, base, words, *LORA, f"run.dir={tmp_path}/start")  # PEFT rounds new adapters to the base's type
    keys.append(f"model.weights={tmp_path}/start")
    tune(tmp_path, base, words, *keys)
    tune(tmp_path, base, words, *keys, "model.args.dtype=float32", f"run.dir={tmp_path}/wide")
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "wide"), rtol=0, atol=0)

    def types_of_matrices(*overrides):
        network = pcn_dist.load(tmp_path / "run", overrides).network
        return {(weight.requires_grad, weight.dtype) for weight in network.parameters() if weight.dim() == 2}

    assert types_of_matrices() == {(True, torch.float32), (False, torch.bfloat16)}
    assert types_of_matrices("train.precision=fp32") == {(True, torch.float32), (False, torch.float32)}


@pytest.mark.parametrize(
    ("sync", "task", "precision"),
    [("allreduce", "text", "fp32"), ("fsdp", "text", "bf16"), ("fsdp", "reviews", "fp32")],
)
def test_two_ranks_train_as_one_does_and_store_no_base(tmp_path, words, sync, task, precision):
    """The base is in bf16, so it is widened for fp32 and shares its units with wider adapters in bf16.

    Its wide heads make it large enough to be paged. The classifier is also resumed, from shards that lack the base.
    """
    base = tmp_path / "base"
    pretrained.save_tokenizer(base, as_bert=True)
    pretrained.save_text_model(base, CAUSAL, "llama", dtype=torch.bfloat16, tie_word_embeddings=True, head_dim=128)
    source = words if task == "text" else write_reviews(tmp_path / "reviews.jsonl")
    keys = [*LORA, "learning.optimizer=sgd", f"train={{precision: {precision}, micro_batch: 2}}"]
    keys.append(f"model.lora.use_dora={task == 'reviews'}")
    tune(tmp_path, base, source, *keys, "train.max_batches=2", f"run.dir={tmp_path}/alone")
    for batches in (1, 2) if task == "reviews" else (2,):
        options = [*keys, f"train.max_batches={batches}", f"learning.sync={sync}"]
        train_on(2, tmp_path / "run", *options, config=tmp_path / "tune.yaml", prepare=page_every_weight)

    assert_close(weights(tmp_path / "run"), weights(tmp_path / "alone"), rtol=1e-4, atol=1e-6)
    assert min(weight.abs().max() for weight in weights(tmp_path / "run").values()) > 1e-5  # PEFT begins half at zero
    stored = RunFolder(tmp_path / "run").checkpoints.newest().weights
    assert all("lora_" in name or "modules_to_save" in name for name in stored)
    inputs = TOKENS if task == "text" else SENTENCES
    scores = [pcn_dist.load(tmp_path / name).scores(inputs) for name in ("run", "alone")]
    assert_close(*scores, rtol=0, atol=0.01 if precision == "bf16" else 1e-5)


@pytest.mark.parametrize("kind", ["bert", "distilbert", "llama"])
def test_a_classifiers_new_head_is_trained_and_exported_with_the_adapters(tmp_path, kind):
    base = tmp_path / "base"
    tokenizer = pretrained.save_tokenizer(base, as_bert=True)
    auto_class = CAUSAL if kind == "llama" else transformers.AutoModelForMaskedLM
    pretrained.save_text_model(base, auto_class, kind, dtype=torch.bfloat16, hidden_dim=32)
    table = write_reviews(tmp_path / "reviews.jsonl")
    tune(tmp_path, base, table, *LORA, "data.target_column=label", "train.max_batches=2", "train.precision=fp32")
    scores = pcn_dist.load(tmp_path / "run").scores(SENTENCES)

    tokens = tokenizer(SENTENCES, return_tensors="pt")["input_ids"]
    assert "id2label={0: 'a', 1: 'b', 2: 'c'}" in succeed("export", tmp_path / "run", "-o", tmp_path / "tuned").err
    body = CLASSIFIER.from_pretrained(base, num_labels=3, pad_token_id=0, dtype=torch.float32)
    assert_close(peft.PeftModel.from_pretrained(body, tmp_path / "tuned").eval()(tokens).logits.softmax(-1), scores)
    merged = CLASSIFIER.from_pretrained(export(tmp_path / "run", tmp_path / "merged", merge=True))
    assert_close(merged(tokens).logits.softmax(-1), scores)


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_a_classifier_of_images_keeps_its_statistics_and_merges(tmp_path, library):
    files = pretrained.write_photos(tmp_path / "photos", ("ant", "bee"), each=2)
    if library == "timm":
        base = pretrained.save_timm_model(tmp_path / "base", input_size=(3, 32, 32))
        lora = "model.lora={r: 2, target_modules: [conv2]}"
    else:
        processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
        base = pretrained.save_image_model(tmp_path / "base", processor)
        lora = "model.lora={r: 2, target_modules: [convolution]}"
    tune(tmp_path, base, tmp_path / "photos", lora, "train.max_batches=1", "data.workers=0")
    scores = pcn_dist.load(tmp_path / "run").scores(files)
    assert "warning: Batch norm" in succeed("export", tmp_path / "run").err
    merged = export(tmp_path / "run", tmp_path / "merged", merge=True)
    tune(tmp_path, merged, tmp_path / "photos", "data.workers=0", f"run.dir={tmp_path}/again")
    assert_close(pcn_dist.load(tmp_path / "again").scores(files), scores)


def with_adapters(base):
    return peft.get_peft_model(CAUSAL.from_pretrained(base), peft.LoraConfig(task_type="CAUSAL_LM", r=2))


def test_a_factorys_model_of_peft_exports_likewise(tmp_path, words):
    base = pretrained.save_language_model(tmp_path / "base", "llama")
    model = f"model={{kind: module, factory: '{__name__}:with_adapters', args: {{base: '{base}'}}}}"
    keys = ["model=null", model, f"data.tokenizer={base}", "data.context=8", "learning.rate=0.02"]
    tune(tmp_path, base, words, *keys, "train.max_batches=2")
    scores = pcn_dist.load(tmp_path / "run").scores(TOKENS)
    adapters = export(tmp_path / "run", tmp_path / "tuned")
    assert_close(probabilities(peft.AutoPeftModelForCausalLM.from_pretrained(adapters)), scores)
    assert_close(
        probabilities(CAUSAL.from_pretrained(export(tmp_path / "run", tmp_path / "merged", merge=True))), scores
    )
    as_file = safetensors.torch.load_file(export(tmp_path / "run", tmp_path / "merged.safetensors", merge=True))
    assert_close(as_file, CAUSAL.from_pretrained(tmp_path / "merged").state_dict())

    assert "leave model.lora out" in refusal(*arguments(tmp_path, base, words, *keys, *LORA, f"run.dir={tmp_path}/2"))
    assert "holds only adapters" in refusal(*arguments(tmp_path, adapters, words, f"run.dir={tmp_path}/3"))


def test_a_factorys_plain_model_takes_adapters(tmp_path, words):
    model = "model={kind: module, factory: 'pcn_dist.zoo:GPT', args: {blocks: 2, width: 8, heads: 2}}"
    tune(tmp_path, "unused", words, "model=null", model, *LORA, "train.max_batches=1")
    assert all("lora_" in name for name in weights(tmp_path / "run"))
    assert "test/loss" in succeed("evaluate", tmp_path / "run").out
    assert "have changed" in refusal("evaluate", tmp_path / "run", "run.seed=1")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.lora={lora_alfa: 2}", "Did you mean lora_alpha?"),
        ("model.lora={target_modules: [nonesuch]}", "nonesuch"),
        ("model.lora={r: 0}", "PEFT refuses model.lora"),
        ("model.lora={r: many}", "PEFT refuses model.lora"),
        ("model.lora=8", "model.lora must hold"),
        ("model.lora={inference_mode: true}", "would freeze"),
        ("model.args.dtype=int4", "cannot have the dtype"),
        ("model={kind: hybrid, pretrained: null}", "model.lora is for"),
    ],
)
def test_bad_settings_are_named(tmp_path, words, override, message):
    base = pretrained.save_language_model(tmp_path / "base")
    assert message in refusal(*arguments(tmp_path, base, words, *LORA, override))


def test_a_run_without_adapters_neither_gains_nor_merges_any(tmp_path, words, monkeypatch):
    base = pretrained.save_language_model(tmp_path / "base")
    tune(tmp_path, base, words)
    assert "began without adapters" in refusal(*arguments(tmp_path, base, words, *LORA))
    assert "has none" in refusal("export", tmp_path / "run", "--merge")
    monkeypatch.setitem(sys.modules, "peft", None)
    assert "pip install peft" in refusal(*arguments(tmp_path, base, words, *LORA, f"run.dir={tmp_path}/other"))
