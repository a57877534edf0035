"""What `generate`, `predict` and `audit` say of a language model."""

import csv
import io

import pytest
import tokenizers
import torch
import transformers
from torch.testing import assert_close

import pcn_dist
from pcn_dist.api.sampling import Sampling
from tests.support.runs import refusal, succeed, train

SENTENCE = "the boat drifts home"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A model that knows one sentence, after which the text ends. Its tokenizer spells a space as ▁."""
    folder = tmp_path_factory.mktemp("text")
    names = ["<end>", *(f"▁{word}" for word in SENTENCE.split())]
    inner = tokenizers.Tokenizer(tokenizers.models.WordLevel({name: n for n, name in enumerate(names)}, "<end>"))
    inner.pre_tokenizer = tokenizers.pre_tokenizers.Metaspace()
    inner.decoder = tokenizers.decoders.Metaspace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=inner, eos_token="<end>").save_pretrained(folder / "words")
    (folder / "a.txt").write_text(f"{SENTENCE}<end>" * 200)
    options = [f"data.source={folder}/a.txt", f"data.tokenizer={folder}/words", "data.context=8", "train.epochs=10"]
    train(folder / "run", *options, "model.args={blocks: 2, width: 32}", "learning.rate=0.01", config="shakespeare-gpt")
    return folder / "run"


@pytest.mark.parametrize(("top_k", "top_p"), [(None, 1), (5, 1), (None, 0.6), (7, 0.8), (99, 1e-9)])
def test_top_k_and_top_p_keep_the_tokens_that_hugging_face_keeps(top_k, top_p):
    logits = torch.randn(6, 40, dtype=torch.float64)
    expected = transformers.TemperatureLogitsWarper(0.7)(None, logits)
    expected = transformers.TopKLogitsWarper(top_k or 40)(None, expected)
    expected = transformers.TopPLogitsWarper(top_p)(None, expected)
    weights = Sampling(0.7, top_k, top_p).weights(logits.softmax(1))
    assert_close(weights / weights.sum(1, keepdim=True), expected.softmax(1))


@pytest.mark.parametrize("narrowing", [("--top-k", 1), ("--top-p", 0.01)])
def test_narrow_sampling_is_greedy_at_any_temperature_and_stops_at_the_end_token(run, narrowing):
    assert succeed("generate", run, "--prompt", "the", "--temperature", 50, *narrowing).out == SENTENCE + "\n"


def test_each_sample_ends_at_its_own_end_token(run):
    texts = succeed("generate", run, "--prompt", "the", "--temperature", 50, "--samples", 8).out.split("\n---\n")
    assert len({len(text.split()) for text in texts}) > 1 and not any("<end>" in text for text in texts)
    assert pcn_dist.load(run).continue_text("home<end>the", temperature=50, top_k=1) == f"home<end> {SENTENCE}"


def test_predict_prints_the_text_that_a_token_adds(run, tmp_path):
    (tmp_path / "prompts.txt").write_text("the boat\nthe\n")
    rows = list(csv.reader(io.StringIO(succeed("predict", run, tmp_path / "prompts.txt").out)))
    assert [row[:2] for row in rows[1:]] == [["the boat", " drifts"], ["the", " boat"]]


def test_the_audit_of_a_causal_model_speaks_of_text_and_of_no_leak(run):
    said = succeed("audit", run).out
    assert "The model is causal" in said and "leak" not in said and "image" not in said


def test_sampling_that_cannot_be_is_refused(run):
    assert "top-p must be above 0" in refusal("generate", run, "--prompt", "the", "--top-p", 0)
    assert "go with --prompt" in refusal("generate", run, "--top-k", 3)
    with pytest.raises(pcn_dist.InputError, match="top-k must be"):
        pcn_dist.load(run).continue_text("the", top_k=0)
