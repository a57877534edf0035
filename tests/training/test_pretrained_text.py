"""`model.pretrained` and pretrained factories, on text."""

import json
import shutil
import sys

import pytest
import torch
import transformers
from torch.testing import assert_close

import pcn_dist
from pcn_dist.data.description import Description
from pcn_dist.network.config import ModelConfig
from pcn_dist.training.pretrained.loading import load_pretrained
from tests.support import pretrained
from tests.support.pretrained import arguments, tune
from tests.support.processes import train_on
from tests.support.runs import refusal, succeed, summary, weights

CAUSAL = transformers.AutoModelForCausalLM


@pytest.fixture
def words(tmp_path):
    return pretrained.write_words(tmp_path / "words.txt")


def by_factory(base):
    factory = "transformers:AutoModelForCausalLM.from_pretrained"
    keys = f"kind: module, factory: '{factory}', args: {{pretrained_model_name_or_path: '{base}'}}"
    return ["model=null", f"model={{{keys}}}", "data.context=8"]


@pytest.mark.parametrize(("kind", "dtype"), [("gpt2", torch.float32), ("llama", torch.bfloat16)])
def test_it_begins_at_the_librarys_loss_trains_and_exports(tmp_path, words, kind, dtype):
    base = pretrained.save_language_model(tmp_path / "base", kind, dtype=dtype)
    tokens = torch.tensor(transformers.AutoTokenizer.from_pretrained(base).encode(words.read_text()))[360:]

    def loss_of(folder):
        logits = CAUSAL.from_pretrained(folder, dtype=torch.float32)(tokens[:32].view(4, 8)).logits
        return pytest.approx(torch.nn.functional.cross_entropy(logits.flatten(0, 1), tokens[1:33]).item(), rel=1e-5)

    assert "warning" not in tune(tmp_path, base, words).err
    assert json.loads(succeed("evaluate", tmp_path / "run").out)["test/loss"] == loss_of(base)
    tune(tmp_path, base, words, "train.max_batches=3")
    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned-0.1")
    assert loss_of(base) != summary(tmp_path / "run")["test/loss"] == loss_of(tmp_path / "tuned-0.1")
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "tuned-0.1").encode("riverb <end>") == [5, 3]
    assert "no empty folder" in refusal("export", tmp_path / "run", "-o", base)
    assert "part of the run" in refusal("export", tmp_path / "run", "-o", tmp_path / "run/pretrained")


def test_a_run_resumes_answers_and_exports_after_its_model_has_gone(tmp_path, words):
    base = pretrained.save_language_model(tmp_path / "base")
    tune(tmp_path, base, words, "train.max_batches=3", f"run.dir={tmp_path}/whole")
    tune(tmp_path, base, words, "train.max_batches=1")
    shutil.rmtree(base)
    tune(tmp_path, base, words, "train.max_batches=2")
    succeed("resume", tmp_path / "run", "train.max_batches=3")
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "whole"), rtol=0, atol=0)

    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    generator = transformers.pipeline("text-generation", tmp_path / "tuned")
    (expected,) = generator("rivera", max_new_tokens=4, do_sample=False)
    text = pcn_dist.load(tmp_path / "run").continue_text("rivera", 4, temperature=0)
    assert text.replace(" ", "") == expected["generated_text"].replace(" ", "")  # the pipeline drops the first space


def test_two_ranks_agree_with_one(tmp_path, words):
    base = pretrained.save_language_model(tmp_path / "base")
    options = ["model=null", f"model.pretrained={base}", f"data={{source: '{words}'}}", "inference=null"]
    options += ["train={batch_size: 4, micro_batch: 2, max_batches: 2}", "learning.epsilon=1e-4"]
    for ranks in (1, 2):
        train_on(ranks, tmp_path / str(ranks), *options)
    assert_close(weights(tmp_path / "2"), weights(tmp_path / "1"), rtol=1e-3, atol=1e-4)


def test_the_model_can_be_made_on_the_meta_device(tmp_path):
    base = pretrained.save_language_model(tmp_path / "base", "llama")
    data = Description(shape=(8,), sequences=False, classes=("a", "b"), white=None, targets="tokens")
    with torch.device("meta"):
        model = load_pretrained(ModelConfig(kind="module", pretrained=str(base)), data, with_weights=False)
    assert all(weight.is_meta for weight in model.parameters())
    assert model.state_dict().keys() == CAUSAL.from_pretrained(base).state_dict().keys()


def test_a_factorys_model_trains_from_bf16_and_is_told_of_its_tokenizer(tmp_path, words):
    base = pretrained.save_language_model(tmp_path / "base", "llama", dtype=torch.bfloat16)
    said = tune(tmp_path, base, words, *by_factory(base), "train.max_batches=1").err
    assert "warning: data.tokenizer is characters" in said and f"data.tokenizer={base}" in said
    assert {weight.dtype for weight in weights(tmp_path / "run").values()} == {torch.float32}
    shutil.copytree(base, tmp_path / "same")
    options = [*by_factory(base), f"data.tokenizer={tmp_path}/same", f"run.dir={tmp_path}/other"]
    assert "warning" not in tune(tmp_path, base, words, *options).err


def test_rotary_positions_may_go_on_with_a_warning(tmp_path, words):
    base = pretrained.save_language_model(tmp_path / "base", "llama")
    assert "warning: data.context is 9" in tune(tmp_path, base, words, "data.context=9").err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data.context=9"], "data.context is 9, but the model has only 8 positions"),
        (["data.tokenizer=bytes"], "data.tokenizer has 256 kinds of token"),
        (["model.kind=hybrid"], "Leave model.kind out"),
        (["model.factory=a:b"], "give only one of them"),
        (["model.args.trust_remote_code=true"], "runs no code"),
        (["model.args.nonesuch=1"], "does not load"),
        (["model.pretrained=./nowhere"], "does not exist"),
    ],
)
def test_bad_settings_are_named(tmp_path, words, overrides, message):
    base = pretrained.save_language_model(tmp_path / "base")
    assert message in refusal(*arguments(tmp_path, base, words, *overrides))


def test_a_folder_that_lacks_something_is_refused_by_name(tmp_path, words, monkeypatch):
    base = pretrained.save_text_model(tmp_path / "base", CAUSAL, "gpt2")
    assert "Name one in data.tokenizer" in refusal(*arguments(tmp_path, base, words))
    pretrained.save_tokenizer(base)
    (base / "model.safetensors").write_bytes(b"cut short")
    assert "does not load" in refusal(*arguments(tmp_path, base, words))
    assert "has no config.json" in refusal(*arguments(tmp_path, tmp_path, words))
    for name, source in (("transformers", base), ("timm", "timm/resnet18.a1_in1k")):
        monkeypatch.setitem(sys.modules, name, None)
        assert f"pip install {name}" in refusal(*arguments(tmp_path, source, words))


@pytest.mark.parametrize("kind", ["bert", "gpt2"])
def test_padded_sentences_score_as_the_library_scores_each_alone(tmp_path, kind):
    """GPT-2 has no pad token of its own, and reads each sentence's last token."""
    base = tmp_path / "base"
    pretrained.save_tokenizer(base, as_bert=kind == "bert")
    auto_class = transformers.AutoModelForSequenceClassification
    pretrained.save_text_model(base, auto_class, kind, id2label={0: "GOOD", 1: "BAD"})
    sentences = [" ".join(pretrained.WORDS[first : first + 1 + first % 5]) for first in range(12)]
    rows = [{"text": text, "label": ("good", "bad")[number % 2]} for number, text in enumerate(sentences)]
    (table := tmp_path / "reviews.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))

    def pipeline_scores(folder):
        answers = transformers.pipeline("text-classification", str(folder), top_k=None)(sentences)
        by_name = [{entry["label"].lower(): entry["score"] for entry in answer} for answer in answers]
        return torch.tensor([[scores["bad"], scores["good"]] for scores in by_name])

    tune(tmp_path, base, table, "data.target_column=label")
    assert_close(pcn_dist.load(tmp_path / "run").scores(sentences), pipeline_scores(base))
    tune(tmp_path, base, table, "data.target_column=label", "train.max_batches=1")
    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    assert_close(pcn_dist.load(tmp_path / "run").scores(sentences), pipeline_scores(tmp_path / "tuned"))
