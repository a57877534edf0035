"""A table of sentences and labels, for a classifier."""

import csv
import io

import datasets
import pytest
import transformers
from torch import nn

import pcn_dist
from pcn_dist import InputError
from tests.support.corpora import GPT2, json_lines, save_files, stored_texts
from tests.support.data import open_source
from tests.support.runs import succeed, summary, without_report

BERT = "distilbert/distilbert-base-uncased"
SENTENCES = ["Good, very good.", "bad", 'A "fine" film, and a long one, which goes on', "so dull", "good"]
LABELS = ["pos", "neg", "pos", "neg", "pos"]
ROWS = [{"text": text, "label": label} for text, label in zip(SENTENCES, LABELS, strict=True)]
TABLES = {
    "jsonl": json_lines(ROWS),
    "parquet": ROWS,
    "csv": "Text;Label\n" + "".join(f"{row['text']};{row['label']}\n" for row in ROWS),
    "tsv": "idx\tsentence\tlabel\n" + "".join(f"0\t{row['text']}\t{row['label']}\n" for row in ROWS),
}


def texts_of(split, description):
    names = description.vocabulary
    return ["".join(names[token] for token in row if token != description.pad_token) for row in split.inputs]


@pytest.mark.parametrize("suffix", TABLES)
def test_every_format_gives_the_same_sentences(tmp_path, suffix):
    data = open_source(
        save_files(tmp_path, {f"{split}.{suffix}": TABLES[suffix] for split in ("train", "dev")}), context=50
    )
    assert data.description.classes == ("neg", "pos")
    for split in (data.train, data.test):
        assert texts_of(split, data.description) == SENTENCES
        assert split.labels.tolist() == [1, 0, 1, 0, 1]


@pytest.mark.parametrize("name", [BERT, GPT2])
def test_the_rows_are_those_that_the_tokenizer_pads_and_cuts(tmp_path, name, said):
    data = open_source(save_files(tmp_path, {"train.parquet": ROWS, "test.parquet": ROWS}), context=8, tokenizer=name)
    theirs = transformers.AutoTokenizer.from_pretrained(name)
    theirs.pad_token = theirs.pad_token or theirs.eos_token
    expected = theirs(SENTENCES, padding="max_length", truncation=True, max_length=8)
    assert data.test.inputs.tolist() == expected["input_ids"]
    assert (data.test.inputs != data.description.pad_token).tolist() == expected["attention_mask"]
    assert "1 of the 5 sentences of the test split are cut to data.context 8" in said.text


def test_sentences_keep_their_labels_where_some_are_held_out_or_left_out(tmp_path):
    rows = [{"text": f"{number % 3}:{number}", "label": number % 3} for number in range(30)]
    rows[4:4] = [{"text": " ", "label": 1}, {"text": None, "label": 1}, {"text": "no label", "label": None}]
    save_files(
        tmp_path, {"0.jsonl": "", "1.jsonl": json_lines(rows[:9]), "2.jsonl": "", "3.jsonl": json_lines(rows[9:])}
    )
    data = open_source(tmp_path, context=8, test_share=0.1)
    train, test = (texts_of(split, data.description) for split in (data.train, data.test))
    assert sorted(train + test) == sorted(f"{number % 3}:{number}" for number in range(30))
    assert [int(text[0]) for text in train] == data.train.labels.tolist()
    assert [int(text[0]) for text in test] == data.test.labels.tolist() == [0, 1, 2]


def test_the_classes_of_a_saved_data_set_have_their_names_and_its_hidden_test_split_is_set_aside(tmp_path):
    train = datasets.Dataset.from_list(ROWS).class_encode_column("label")
    hidden = train.map(lambda row: {"label": -1})
    datasets.DatasetDict(train=train, validation=train.select([1, 4]), test=hidden).save_to_disk(tmp_path)
    data = open_source(tmp_path, context=8)
    assert data.description.classes == ("neg", "pos")
    assert (texts_of(data.test, data.description), data.test.labels.tolist()) == (["bad", "good"], [0, 1])
    assert data.validation is None


def test_real_values_are_targets_too(tmp_path):
    rows = [{"text": text, "stars": stars} for text, stars in (("a", 0.5), ("b", 4.5))]
    data = open_source(
        save_files(tmp_path, {"train.parquet": rows, "test.parquet": rows}), context=2, target_column=("stars",)
    )
    assert (data.description.target_mean, data.description.target_deviation) == ((2.5,), (2.0,))
    assert data.test.labels.tolist() == [[0.5], [4.5]]


def test_with_its_labels_ignored_a_table_is_documents(tmp_path):
    save_files(tmp_path, {"a.parquet": ROWS})
    assert stored_texts(tmp_path, ignore_columns=("label",)) == {"train": "\n".join(SENTENCES)}


class BagOfTokens(nn.Module):
    def __init__(self, classes, vocabulary, pad_token):
        super().__init__()
        self.embedding = nn.Embedding(vocabulary, 8, padding_idx=pad_token)
        self.blocks = nn.Sequential(*(nn.Sequential(nn.Linear(8, 8), nn.Tanh()) for _ in range(2)))
        self.head = nn.Linear(8, classes)

    def forward(self, tokens):
        return self.head(self.blocks(self.embedding(tokens).mean(1)))


def test_a_classifier_learns_resumes_and_scores_all_of_another_table(tmp_path):
    others = {"few.jsonl": ROWS[:1], "many.jsonl": ROWS * 2, "odd.jsonl": [{"text": "bad", "label": "meh"}]}
    save_files(tmp_path, {name: json_lines(rows) for name, rows in {"a.jsonl": ROWS * 8, **others}.items()})
    run = tmp_path / "run"
    config = {
        "data": {"source": str(tmp_path / "a.jsonl"), "context": 12},
        "model": {"kind": "module", "factory": "tests.data.test_sentences:BagOfTokens"},
        "learning": {"optimizer": "adamw", "rate": 0.03},
        "train": {"batch_size": 8},
        "run": {"dir": str(run)},
    }
    with without_report():
        pcn_dist.train(config, ["train.epochs=3"])
        model = pcn_dist.train(config, ["train.epochs=8"])
    assert (summary(run)["test/count"], summary(run)["test/top1"]) == (8, 1)

    def evaluate(name):
        scores = pcn_dist.load(run, [f"data.source={tmp_path / name}"]).evaluate()
        return scores["test/count"], scores["test/top1"]

    assert [evaluate(name) for name in ("a.jsonl", "few.jsonl", "many.jsonl")] == [(8, 1), (1, 1), (10, 1)]
    with pytest.raises(InputError, match="has the class meh, but the run has neg, pos"):
        evaluate("odd.jsonl")

    tokens = open_source(tmp_path / "a.jsonl", context=12).train.inputs[:2].copy()
    assert model.scores(SENTENCES[:2]).equal(model.scores(tokens))
    save_files(tmp_path, {"new.txt": "\n".join(SENTENCES) + "\n\n", "new.parquet": ROWS})
    for name in ("new.txt", "new.parquet"):
        rows = list(csv.DictReader(io.StringIO(succeed("predict", run, tmp_path / name).out)))
        assert [(row["input"], row["prediction"]) for row in rows] == list(zip(SENTENCES, LABELS, strict=True))
    for wrong, message in ((["bad", " "], "Sentence 2 is empty"), ([[0.5] * 12], "rows of 12 whole numbers")):
        with pytest.raises(InputError, match=message):
            model.scores(wrong)
