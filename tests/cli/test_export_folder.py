"""`pcn-dist export -o FOLDER`: where it writes, and what the folder brings."""

import contextlib
import os
import resource
import shutil
import signal

import pytest
import tokenizers
import transformers

import pcn_dist
from tests.support import pretrained
from tests.support.pretrained import tune
from tests.support.runs import command, succeed


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Its tokenizer ends a document with token 3, and its model stops at 2. Both have since been replaced."""
    folder = tmp_path_factory.mktemp("tuned")
    base = pretrained.save_language_model(folder / "base", "llama")
    transformers.GenerationConfig(eos_token_id=2).save_pretrained(base)
    tune(folder, base, pretrained.write_words(folder / "words.txt"))
    other = tokenizers.Tokenizer(tokenizers.models.WordLevel({"rivera": 0, "riverb": 1}, "rivera"))
    transformers.PreTrainedTokenizerFast(tokenizer_object=other).save_pretrained(base)
    return folder / "run"


@contextlib.contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_it_fills_the_very_folder_that_it_is_given(tmp_path, run, monkeypatch):
    (tmp_path / "lost+found").mkdir()
    monkeypatch.chdir(tmp_path)
    succeed("export", run, "-o", ".")
    assert {"config.json", "model.safetensors", "lost+found"} <= set(os.listdir())  # noqa: PTH208
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["new", ".", "weights.safetensors", "weights.pt"])
def test_a_full_disk_is_one_line_and_leaves_nothing(tmp_path, run, name):
    with files_of_at_most(10_000):
        result = command("export", run, "-o", tmp_path / name)
    assert result.status == 1 and "error: Cannot write" in result.err and "File too large" in result.err
    assert list(tmp_path.iterdir()) == []


def test_it_has_the_tokenizer_of_training_and_stops_at_its_end_token(tmp_path, run):
    succeed("export", run, "-o", tmp_path)
    assert transformers.AutoTokenizer.from_pretrained(tmp_path).encode("rivera riverb") == [4, 5]
    assert transformers.GenerationConfig.from_pretrained(tmp_path).eos_token_id == [2, 3]
    assert pcn_dist.load(run).continue_text("riverb", 1, temperature=0).startswith("riverb")


@pytest.mark.parametrize("name", ["", "tokenizer.json"])
def test_a_factorys_run_keeps_its_tokenizer_too(tmp_path, name):
    pretrained.save_tokenizer(tmp_path / "tokenizer")
    model = "model={kind: module, factory: 'pcn_dist.zoo:GPT', args: {blocks: 2, width: 8, heads: 2}}"
    keys = ["model=null", model, f"data.tokenizer={tmp_path}/tokenizer/{name}", "data.context=8"]
    tune(tmp_path, "unused", pretrained.write_words(tmp_path / "words.txt"), *keys)
    expected = pcn_dist.load(tmp_path / "run").continue_text("riverb stonec", 3, temperature=0)
    shutil.rmtree(tmp_path / "tokenizer")
    assert pcn_dist.load(tmp_path / "run").continue_text("riverb stonec", 3, temperature=0) == expected


def test_it_leaves_the_model_on_the_host(tmp_path, run, monkeypatch):
    monkeypatch.delenv("ACCELERATE_USE_CPU")
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.current_device", lambda: 0)
    monkeypatch.setattr(
        "pcn_dist.cli.export.export_weights", lambda run, *_, **__: next(run.experiment.network.parameters()).device
    )
    assert succeed("export", run).out == "cpu\n"
