"""A table of sentences and labels, for a classifier."""

import datasets
import pytest
import transformers

from tests.support.corpora import GPT2, json_lines, save_files, stored_texts
from tests.support.data import open_source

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
    save_files(tmp_path, {"0.jsonl": json_lines(rows[:9]), "1.jsonl": json_lines(rows[9:])})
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
