"""Text as a source, and the language models that it trains."""

import csv
import gzip
import io
import json
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

import pcn_dist
from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import plain_text
from pcn_dist.data.dataset import open_dataset
from tests.support.runs import refusal, succeed, summary, train

TEXT = "the café is über\n" * 120
SMALL = ["data.context=8", "model.args={blocks: 2, width: 32}", "learning.rate=0.01", "train.epochs=5"]


def read(path, **keys):
    config = DataConfig(source=str(path), context=8, **keys)
    return open_dataset(prepare(config), config)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "gzip"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_windows_follow_the_text_in_any_encoding(tmp_path, monkeypatch, encoding, end):
    monkeypatch.setattr(plain_text, "_BLOCK_CHARACTERS", 50)
    path, saved = tmp_path / ("a.txt.gz" if encoding == "gzip" else "a.txt"), TEXT.replace("\n", end)
    path.write_bytes(gzip.compress(saved.encode()) if encoding == "gzip" else saved.encode(encoding))
    data, edge = read(path), len(TEXT) * 9 // 10
    letters = np.array(data.description.classes)
    for split, part in ((data.train, TEXT[:edge]), (data.test, TEXT[edge:])):
        used = (len(part) - 1) // 8 * 8
        assert ["".join(letters[own].flat) for own in (split.inputs, split.labels)] == [part[:used], part[1 : used + 1]]
        assert not split.inputs.flags.owndata


def test_bytes_and_a_hugging_face_tokenizer_by_name_or_file(tmp_path, monkeypatch):
    monkeypatch.setattr(plain_text, "_BLOCK_CHARACTERS", 50)
    (path := tmp_path / "a.txt").write_bytes(TEXT.encode("utf-16"))
    assert TEXT.encode().startswith(bytes(read(path, tokenizer="bytes").train.inputs.flatten().tolist()))
    theirs = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    theirs.save_pretrained(tmp_path)
    for name in ("distilbert/distilgpt2", str(tmp_path / "tokenizer.json")):
        found = read(path, tokenizer=name).train.inputs.flatten().tolist()
        assert found == theirs.encode(TEXT)[: len(found)] and len(found) > 100


def test_a_language_model_learns_scores_and_continues_its_text(tmp_path):
    (path := tmp_path / "a.txt").write_text(TEXT, "utf-8")
    run = tmp_path / "run"
    train(run, f"data.source={path}", *SMALL, "checkpoint.best=loss", config="shakespeare-gpt", report=True)
    found, model, test = summary(run), pcn_dist.load(run), read(path).test
    logits = model.network.eval()(torch.tensor(test.inputs).long())
    assert found["test/loss"] == pytest.approx(
        F.cross_entropy(logits.mT, torch.tensor(test.labels).long()).item(), 1e-4
    )
    assert found["test/loss"] < math.log(len(set(TEXT))) / 5
    assert succeed("generate", run, "--prompt", "the ca", "--tokens", 28, "--temperature", 0).out == TEXT[:34] + "\n"
    assert model.continue_text("the", 30, 5, seed=1) == model.continue_text("the", 30, 5, seed=1) != TEXT[:33]
    (prompts := tmp_path / "prompts.txt").write_text("the caf\nis übe\n", "utf-16")
    assert [row[1] for row in csv.reader(io.StringIO(succeed("predict", run, prompts).out))] == ["prediction", "é", "r"]
    assert json.loads(succeed("audit", run, "--json").out)["label_free_top1"] == pytest.approx(found["test/top1"])
    assert "'Z' is not in the text" in refusal("generate", run, "--prompt", "Z")
    assert "--prompt" in refusal("generate", run)


class SeesAll(nn.Sequential):
    def __init__(self, classes):
        super().__init__(nn.Embedding(classes, 4), nn.Conv1d(8, 8, 1), nn.Linear(4, classes))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.context=500", "holds no window"),
        ("data.encoding=ascii", "is not ascii text"),
        ("model={kind: discriminative, factory: null, args: null}", "Text needs a language model"),
        ("model={factory: 'tests.data.test_text:SeesAll', args: null}", "changes with later tokens"),
    ],
)
def test_bad_settings_are_named(tmp_path, override, message):
    (path := tmp_path / "a.txt").write_text(TEXT, "utf-8")
    arguments = [f"run.dir={tmp_path / 'run'}", f"data.source={path}", *SMALL, override]
    assert message in refusal("train", "shakespeare-gpt", *arguments)
