"""Configs as people write them."""

import codecs

import pytest

from pcn_dist import InputError
from pcn_dist.training.experiment.config_files import config_for_training, read_config
from tests.support.runs import refusal

CLEAN = "learning:\n  rate: 0.005\nmodel:\n  hidden: [8, 4]\ntrain:\n  precision: bf16\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "mine.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_config(path, overrides)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("0.005", "5e-3"),
        CLEAN.replace("0.005", '"5E-3"'),
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace("bf16", "BF16"),
        CLEAN.replace("bf16", "bfloat16"),
        CLEAN.replace("[8, 4]", "\n    - 8\n    - 4.0"),
        CLEAN + "wandb:\ndata: {}\n",
        f"---\n# a comment\n{CLEAN}...\n",
    ],
)
def test_other_spellings_read_as_the_clean_form(read, content):
    config = read(content)
    assert (config.learning.rate, config.model.hidden, config.train.precision) == (0.005, (8, 4), "bf16")
    assert config == read(CLEAN)


@pytest.mark.parametrize(("word", "mode"), [("offline", "offline"), ("off", "disabled"), ("no", "disabled")])
def test_words_that_yaml_would_make_booleans(read, word, mode):
    wandb = read(f"wandb:\n  mode: {word}\n  name: {word}\n").wandb
    assert (wandb.mode, wandb.name) == (mode, word)


def test_paths_expand_the_home_folder_and_variables(read, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("SCRATCH", "/scratch/x")
    config = read("run:\n  dir: ~/runs\ndata:\n  cache: ${SCRATCH}/cache\n  source: $SCRATCH/a.npz\n")
    assert config.run.dir == "/home/someone/runs"
    assert (config.data.cache, config.data.source) == ("/scratch/x/cache", "/scratch/x/a.npz")


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("train:\n  epochs: 1\n  epochs: 2\n", "line 3: duplicate key epochs"),
        ("train:\n  epochs: 1\ntrain:\n  batch_size: 2\n", "line 3: duplicate key train"),
        ("learning:\n  rate: 0,005\n", "learning.rate must be a number, not 0,005: a comma is ambiguous"),
        ("learning:\n  rat: 1\n", "Unknown key learning.rat. Did you mean learning.rate?"),
        ("epochs: 3\n", "Did you mean train.epochs?"),
        ("train:\n  epochs: many\n", "train.epochs must be a whole number"),
        ("train:\n  epochs: 2.5\n", "train.epochs must be a whole number"),
        ("train:\n  epochs:\n", "train.epochs has no value"),
        ("train:\n  epochs: 0\n", "train.epochs must be at least 1"),
        ("learning:\n  rate: .nan\n", "learning.rate must be a number"),
        ("data:\n  flip: maybe\n", "data.flip must be true or false"),
        ("run:\n  dir: $NO_SUCH_VARIABLE/x\n", "which is not set"),
        ("train: [1\n", "not valid YAML"),
        ("# nothing\n", "is empty"),
        ("- a list\n", "must hold sections"),
        ("wandb:\n  name: caf\xe9\n".encode("latin-1"), "line 2: not UTF-8"),
        pytest.param("#" * 300_000, "larger than 256 KiB", id="size"),
        pytest.param("a: " + "[" * 5000, "nests deeper than 16", id="depth"),
        pytest.param(ALIAS_BOMB, "expands past", id="aliases"),
        ("a: &a [*a]\n", "expands past"),
    ],
)
def test_what_is_wrong_or_ambiguous_names_the_file_and_the_cause(read, content, message):
    with pytest.raises(InputError) as error:
        read(content)
    assert "mine.yaml" in str(error.value) and message in str(error.value)


def test_a_python_tag_runs_nothing(read, tmp_path):
    with pytest.raises(InputError, match="must be a single value"):
        read(f"run:\n  dir: !!python/object/apply:os.mkdir [{tmp_path}/made]\n")
    assert not (tmp_path / "made").exists()


def test_overrides():
    overrides = ["--learning.rate=1e-2", "model.hidden=[5, 4]", "run.dir=a: b #1", "train={epochs: 7}"]
    config = config_for_training("digits", overrides)
    assert (config.learning.rate, config.model.hidden, config.run.dir) == (0.01, (5, 4), "a: b #1")
    assert (config.train.epochs, config.train.batch_size) == (7, 64)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["digit"], "Did you mean digits?"),
        (["missing.yaml"], "no config file missing.yaml"),
        (["digits", "train.epochs", "3"], "Write key=value"),
        (["digits", "data.source=missing.npz"], "missing.npz does not exist"),
        (["digits", "data.source=cifar1"], "Did you mean cifar10?"),
        (["digits", "model.weights=missing.pt"], "Cannot read the weights missing.pt"),
        ([], "CONFIG"),
    ],
)
def test_bad_arguments_get_one_message_and_leave_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in refusal("train", *arguments)
    assert not list(tmp_path.iterdir())
