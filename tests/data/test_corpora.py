"""Documents as people have them. The expected tokens are the tokenizer's own, of each whole document."""

import csv
import gzip
import io
import json
import os
import pickle
import random

import datasets
import numpy as np
import pyarrow as pa
import pytest
import tokenizers
import torch
import torch.nn.functional as F
import transformers

import pcn_dist
from pcn_dist import InputError
from pcn_dist.data import decoding
from pcn_dist.data.corpora import plain_text, tokenizing
from pcn_dist.data.text import can_only_be_text
from pcn_dist.data.tokenizers import HuggingFaceTokenizer
from tests.support.corpora import (
    GPT2,
    TINY_GPT,
    json_lines,
    marking_tokenizer,
    save_files,
    stored_texts,
    stored_tokens,
)
from tests.support.data import Trap, open_source
from tests.support.runs import summary, without_report

DOCUMENTS = ["the café\nis über", 'she said "no", twice', "三 words here"]
ROWS = [{"id": number, "text": text} for number, text in enumerate(DOCUMENTS)]
LINES = json_lines(ROWS)
CSV = 'id,text\n0,"the café\nis über"\n1,"she said ""no"", twice"\n2,三 words here\n'
LAYOUTS = {
    "files": {"a.txt": DOCUMENTS[0], "b/c.md": DOCUMENTS[1], "d.txt.gz": gzip.compress(DOCUMENTS[2].encode())},
    "jsonl": {"a.jsonl": LINES},
    "windows": {"a.jsonl": ("\n" + LINES + "\n").replace("\n", "\r\n").encode("utf-16")},
    "gzip": {"a.json.gz": gzip.compress(LINES.encode())},
    "zstd": {"a.jsonl.zst": pa.compress(LINES.encode(), "zstd", asbytes=True)},
    "json list": {"a.json": json.dumps(ROWS, indent=2)},
    "shards": {"train-0.jsonl": json_lines(ROWS[:1]), "train-1.jsonl": "", "train-2.jsonl": json_lines(ROWS[1:])},
    "parquet": {"data/train-00000-of-00002.parquet": ROWS[:2], "data/train-00001-of-00002.parquet": ROWS[2:]},
    "csv": {"a.csv": CSV},
}


def train_gpt(folder, source, batches=1, **model):
    with without_report():
        return pcn_dist.train(
            {
                "data": {"source": str(source), "context": 8},
                "model": TINY_GPT | model,
                "train": {"max_batches": batches, "batch_size": 4},
                "run": {"dir": str(folder)},
            }
        )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_documents(tmp_path, layout):
    files = LAYOUTS[layout]
    save_files(tmp_path, {**files, "README.md": "About this corpus."})
    assert stored_texts(tmp_path) == {"train": "\n".join(DOCUMENTS)}
    assert can_only_be_text(tmp_path, has_targets=False) == (layout != "csv")
    if len(files) == 1:
        assert stored_texts(tmp_path / next(iter(files))) == {"train": "\n".join(DOCUMENTS)}


AWKWARD_CELLS = ["a; b\n" * 300, "    indented \n", '"all in quotes"', '"Hi," he said', "word, " * 30_000, "x | y"]


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.csv.zst"])
@pytest.mark.parametrize("header", [["text"], ["text", "id"]], ids=len)
def test_cells_of_text_are_kept_as_they_were_written(tmp_path, name, header):
    file = io.StringIO()
    writer = csv.DictWriter(file, header, restval="1", delimiter="\t" if name == "a.tsv" else ",")
    writer.writeheader()
    writer.writerows({"text": cell} for cell in AWKWARD_CELLS)
    content = file.getvalue().encode()
    if name.endswith(".zst"):
        content = pa.compress(content, "zstd", asbytes=True)
    assert stored_texts(save_files(tmp_path, {name: content})) == {"train": "\n".join(AWKWARD_CELLS)}


@pytest.mark.parametrize(
    ("name", "content", "documents"),
    [
        ("a.tsv", 'id\ttext\n1\t"Hi," he said\n2\t"all"\n', ['"Hi," he said', '"all"']),
        ("a.tsv", 'id\ttext\n1\t"open\n2\tnext\n', ['"open', "next"]),
        ("a.tsv", "text\nYes, sir\nNo, madam\n", ["Yes, sir", "No, madam"]),
        ("a.tsv", "id,text\n1,a\n", ["a"]),
        ("a.csv", "text\nint a; b\nint c; d\n", ["int a; b", "int c; d"]),
        ("a.csv", 'id, text\n1, "a, b"\n\nid, text\n2, c,\n', ["a, b", "c"]),
        ("a.csv", "sep=;\nid;text\n1;a, b\n", ["a, b"]),
    ],
)
def test_the_header_alone_tells_the_separator_and_a_tsv_need_not_quote(tmp_path, name, content, documents):
    assert stored_texts(save_files(tmp_path, {name: content})) == {"train": "\n".join(documents)}


def test_what_datasets_saves_to_disk(tmp_path):
    train = datasets.Dataset.from_list(ROWS)
    datasets.DatasetDict(train=train, validation=train.select([1])).save_to_disk(tmp_path / "both")
    datasets.load_from_disk(tmp_path / "both").map(lambda row: {"text": "mapped"})  # leaves cache files there
    train.save_to_disk(tmp_path / "one", num_shards=2)
    assert stored_texts(tmp_path / "both") == {"train": "\n".join(DOCUMENTS), "test": DOCUMENTS[1]}
    assert stored_texts(tmp_path / "one") == {"train": "\n".join(DOCUMENTS)}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["train.txt", "test.txt"], {"train": "0", "test": "1"}),
        (["ptb.train.txt", "ptb.valid.txt", "ptb.test.txt"], {"train": "0", "validation": "1", "test": "2"}),
        (["train/a.txt", "train/test.txt", "val/a.txt"], {"train": "0\n1", "test": "2"}),
        (["a.txt", "b.txt", "test.txt"], {"train": "0\n1", "test": "2"}),
        (["a.txt", "b.txt", "driving test.txt"], {"train": "0\n1\n2"}),
        (["a.txt", "b.txt", "c.txt", "dog training.txt", "test.txt"], {"train": "0\n1\n2\n3", "test": "4"}),
        (["train.txt", "test.txt", "vocabulary.txt"], {"train": "0", "test": "1"}),
    ],
)
def test_names_tell_the_splits(tmp_path, names, expected):
    assert stored_texts(save_files(tmp_path, {name: str(number) for number, name in enumerate(names)})) == expected


def test_a_validation_split_that_gives_way_to_the_key_is_named(tmp_path, said):
    save_files(tmp_path, {"train.txt": "a" * 41, "val.txt": "b" * 41, "test.txt": "c" * 41})
    assert len(open_source(tmp_path, context=4).validation) == 10
    assert "not used" not in said.text
    assert len(open_source(tmp_path, context=4, validation=2).validation) == 2
    assert "own validation split is not used" in said.text


def test_two_sets_in_a_folder_need_a_choice(tmp_path):
    save_files(tmp_path, {"english/train.txt": "yes", "german/train.txt": "ja"})
    with pytest.raises(InputError, match=r"data\.subset"):
        stored_texts(tmp_path)
    assert stored_texts(tmp_path, subset="german") == {"train": "ja"}


@pytest.mark.parametrize(
    ("chosen", "others"),
    [
        ("en/a.txt", ["french/a.txt", "de/documents.txt", "de/en route.txt", "en.noclean/a.txt"]),
        ("news_EN.txt", ["news_french.txt", "documents.txt"]),
    ],
)
def test_a_subset_is_chosen_by_a_whole_word(tmp_path, chosen, others):
    save_files(tmp_path, {chosen: "yes", **dict.fromkeys(others, "no")})
    assert stored_texts(tmp_path, subset="en") == {"train": "yes"}
    with pytest.raises(InputError, match="subset fr is a word in the path of no file"):
        stored_texts(tmp_path, subset="fr")


def test_the_test_share_of_a_text_is_its_end(tmp_path):
    save_files(tmp_path, {"a.md": "a" * 75 + "b" * 25})
    data = open_source(tmp_path / "a.md", context=4, test_share=0.25)
    assert data.train.inputs.tolist() == [[0] * 4] * 18
    assert data.test.inputs.tolist() == [[1] * 4] * 6


def test_the_end_token_stands_between_documents(tmp_path, said):
    rows = [{"body": text, "text": "other"} for text in [DOCUMENTS[0], None, "", *DOCUMENTS[1:]]]
    source = save_files(tmp_path, {"a.jsonl": json_lines(rows)}) / "a.jsonl"
    theirs = transformers.AutoTokenizer.from_pretrained(GPT2)
    theirs.save_pretrained(tmp_path)
    for name in (GPT2, str(tmp_path / "tokenizer.json")):
        tokens, _ = stored_tokens(source, tokenizer=name, text_column="body")
        assert tokens == {"train": theirs.encode("<|endoftext|>".join(DOCUMENTS))}
    assert "as empty: 2 of the 5 documents" in said.text


def awkward_text():
    """Words, and long runs of each kind of character, in which a token's place depends on where the run began."""
    rng = random.Random(0)
    words = [
        "one",
        " two",
        "\nsix",
        " ten",
        ".\n\n",
        "  ",
        "\t",
        "'s",
        "日本語。",
        "<|endoftext|>",
        "é",
        "\u0301",
        "🙂",
    ]
    runs = [character * 701 for character in "a1 \n-"]
    return "".join(rng.choice(runs if rng.random() < 0.004 else words) for _ in range(8000))


def unsplit_bpe(text):
    """Its tokens span spaces and lines, it marks the start, and its file asks for truncation and padding."""
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE())
    tokenizer.normalizer = tokenizers.normalizers.Prepend("\u2581")
    trainer = tokenizers.trainers.BpeTrainer(vocab_size=200, show_progress=False)
    tokenizer.train_from_iterator([text[start : start + 500] for start in range(0, len(text), 500)], trainer)
    return tokenizer


@pytest.mark.parametrize("kind", ["gpt2", "marking", "unsplit"])
def test_the_tokens_are_those_of_the_whole_text_on_several_cores(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(plain_text, "_BLOCK_CHARACTERS", 3001)
    monkeypatch.setattr(tokenizing, "_PIECE_CHARACTERS", 700)
    monkeypatch.setattr(tokenizing, "_TASK_CHARACTERS", 2000)
    monkeypatch.setattr(decoding, "cpus", lambda: 2)
    text = awkward_text()
    if kind == "gpt2":
        theirs = transformers.AutoTokenizer.from_pretrained(GPT2).backend_tokenizer
    else:
        theirs = marking_tokenizer() if kind == "marking" else unsplit_bpe(text)
    expected = theirs.encode(text).ids
    theirs.enable_truncation(16)
    theirs.enable_padding(length=16)
    path = str(tmp_path / "tokenizer.json")
    theirs.save(path)

    save_files(tmp_path, {"a.txt": text, "a.parquet": [{"text": text}]})
    for name in ("a.txt", "a.parquet"):
        assert stored_tokens(tmp_path / name, tokenizer=path)[0] == {"train": expected}
    assert len(list(tokenizing.pieces_of([text], HuggingFaceTokenizer(path)))) > 10


def test_workers_take_only_a_few_tasks_ahead(monkeypatch):
    monkeypatch.setattr(decoding, "cpus", lambda: 2)
    tasks = iter(range(1000))
    results = decoding.map_in_order(lambda task: (task, os.getpid()), tasks, "Counting")
    numbers, processes = zip(*(next(results) for _ in range(20)), strict=True)
    results.close()
    assert numbers == tuple(range(20))
    assert os.getpid() not in processes
    assert next(tasks) < 30


def test_tokenising_shows_its_progress_in_bytes(tmp_path, monkeypatch, said):
    monkeypatch.setattr("pcn_dist.progress.QUIET_SECONDS", 0)
    stored_texts(save_files(tmp_path, {"a.txt": "x" * 30, "b.txt": "y" * 90}), tokenizer="bytes")
    assert "Tokenising the train split: 30/120 (25%)" in said.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b'{"text": "cut sh', r"broken JSON at column 10"),
        (b'{"text": "a"} {"text": "b"}', "broken JSON"),
        (b'{"body": "a"}', r"there is no key text among \[body\]"),
        (b'{"text": ["a"]}', "text holds a list, not text"),
        (b'"a"', "this is text, not an object"),
        (b'{"text": "\\ud83d"}', "half of a character"),
        (b'{"text": "caf\xe9"}', "not UTF-8"),
        (b"\0\0\0\0", "null bytes"),
    ],
)
def test_a_broken_line_is_named_by_its_file_and_number(tmp_path, line, message):
    sound = '{"text": "café"}\n\n'.encode() * 150
    save_files(tmp_path, {"a.jsonl": sound, "b.jsonl": sound + line + b"\n" + sound})
    with pytest.raises(InputError, match=rf"b\.jsonl, line 301: .*{message}"):
        stored_texts(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "a\n" * 200_000 + "\0", "a.txt, line 200001"),
        ("a.jsonl.gz", gzip.compress(LINES.encode(), mtime=0)[:-20], "Cannot read .*a.jsonl.gz"),
        ("a.jsonl", "", "is empty"),
        ("a.txt", "", "has no text"),
        ("a.jsonl", '{"text": "a", "label": [1, 3]}', "does not hold one number or name a row"),
        ("a.parquet", [{"text": "a", "label": [1, 3]}], "does not hold one number or name a row"),
        ("a.jsonl", '{"title": "a", "body": "b"}', "Name one in data.text_column: title, body"),
        ("a.parquet", [{"text": 1}], "holds int64, not text"),
        ("a.parquet", b"PAR1", "Cannot read .*a.parquet"),
        ("a.tsv", 'text\tid\nfine\t1\n"open\t2\nshut"\t3\nfine\t4\nfine\t5\n', "line 3: a quote is left open"),
        ("a.csv", 'id,text\n1,"two\nlines"\n2,"Hi," he said\n', "line 4: broken quotes"),
        ("a.csv", "text\nfine\nYes, sir\n", "line 3: 2 cells, where the first row has 1"),
        ("a.pdf", "x", "for a data.source that is text"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_other_faults_are_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        stored_texts(save_files(tmp_path, {name: content}) / name)


TOKENS = np.random.default_rng(0).integers(50257, size=200)
LLM_C_HEADER = np.array([20240520, 1, len(TOKENS), *[0] * 253], "<i4").tobytes()


@pytest.mark.parametrize(
    ("header", "dtype"), [(b"", "<u2"), (b"", "<u4"), (b"", "<i8"), (LLM_C_HEADER, "<u2")], ids=len
)
def test_files_of_tokens(tmp_path, header, dtype):
    files = {"train.bin": header + TOKENS.astype(dtype).tobytes(), "val.bin": TOKENS[:50].astype("<u2").tobytes()}
    save_files(tmp_path, {**files, "input.txt": "the text that they were made from " * 100})
    assert stored_tokens(tmp_path, tokenizer=GPT2)[0] == {"train": TOKENS.tolist(), "test": TOKENS[:50].tolist()}


def test_tokens_of_characters_have_their_alphabet_beside_them(tmp_path):
    meta = pickle.dumps({"vocab_size": 3, "itos": {0: "c", 1: "a", 2: "b"}})
    tokens = np.array([0, 1, 2, 2], "<u2").tobytes()
    save_files(tmp_path, {"train.bin": tokens, "val.bin": tokens[:4], "meta.pkl": meta})
    assert stored_texts(tmp_path) == {"train": "cabb", "test": "ca"}


def test_faults_of_files_of_tokens_are_named(tmp_path):
    def refused(files, message, **keys):
        with pytest.raises(InputError, match=message):
            stored_tokens(save_files(tmp_path, files), **keys)

    refused({"train.bin": np.array([1, 256], "<u2").tobytes()}, "Name the tokenizer that made them")
    refused({}, "the token 256 at position 1", tokenizer="bytes")
    refused({"train.bin": b"abc"}, "cut short", tokenizer="bytes")
    refused({"meta.pkl": pickle.dumps({"itos": {0: "a"}})}, "tokens are characters", tokenizer="bytes")
    refused({"meta.pkl": pickle.dumps(Trap(tmp_path / "sprung"))}, "has no alphabet")
    assert not (tmp_path / "sprung").exists()


def test_evaluate_scores_all_of_another_text(tmp_path, said):
    text = "the mill wheel turns. " * 40
    other = "the wheel. the mill turns. "  # its last tenth holds no window
    rows = json_lines([{"text": other, "label": 1}])
    files = {"a.txt": text, "copy.txt": text, "other.txt": other, "other.jsonl": rows, "only/test.txt": other}
    save_files(tmp_path, {**files, "both/train.txt": text, "both/test.txt": other})
    model = train_gpt(tmp_path / "run", tmp_path / "a.txt")
    tokens = torch.tensor([model.classes.index(character) for character in other])
    expected = F.cross_entropy(model.network.eval()(tokens[:24].view(3, 8)).flatten(0, 1), tokens[1:25]).item()

    def evaluate(name):
        return pcn_dist.load(tmp_path / "run", [f"data.source={tmp_path / name}"]).evaluate()

    for name in ("other.txt", "other.jsonl", "only", "both"):
        scores = evaluate(name)
        assert (scores["test/count"], scores["test/loss"]) == (3, pytest.approx(expected, 1e-5))
    # What the run trained on is never scored unasked.
    assert evaluate("copy.txt")["test/loss"] == pytest.approx(summary(tmp_path / "run")["test/loss"])
    save_files(tmp_path, {"a.txt": text * 2})
    assert evaluate("a.txt")["test/count"] == (len(text) * 2 // 10 - 1) // 8
    assert "has changed since" in said.text


def test_a_run_that_starts_from_weights_keeps_their_alphabet(tmp_path, said):
    line = "the mill wheel turns. "
    save_files(tmp_path, {"first.txt": "Book 1!\n" + line * 20, "second.txt": line * 10, "third.txt": "Q" + line * 10})
    first = train_gpt(tmp_path / "first", tmp_path / "first.txt")
    for batches in (1, 2):  # the second resumes
        second = train_gpt(tmp_path / "second", tmp_path / "second.txt", batches, weights=str(tmp_path / "first"))
        assert second.classes == first.classes
    with pytest.raises(InputError, match="partial_weights"):
        train_gpt(tmp_path / "third", tmp_path / "third.txt", weights=str(tmp_path / "first"))
    assert "was not trained on: 'Q'" in said.text
