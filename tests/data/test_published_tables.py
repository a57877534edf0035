"""Tables as they are published: with gaps, categories, identifiers or no header. The rules are stored with the run."""

import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from torch.testing import assert_close

import pcn_dist
from tests.support.data import open_source
from tests.support.runs import train

HEADER = "PassengerId,name,sailed,port,age,label"
AGES = [10, None, 30, 20, None, 60, 40, 20]


def voyage(folder):
    """The test split's age of 1,000 and its port X must have no say."""
    rows = [
        f"{n + 1},Person {n},1912-04-{n + 10},{'SC'[n % 2]},{age or ('', 'NA')[n % 2]},{'ab'[n // 4]}"
        for n, age in enumerate(AGES)
    ]
    (folder / "train.csv").write_text("\n".join([HEADER, *rows, "9,No target,1912-04-20,S,500,"]))
    (folder / "test.csv").write_text(f"{HEADER}\n10,Late,1912-05-01,X,1000,a\n11,Later,1912-05-02,C,?,b")
    return folder


def test_gaps_categories_and_identifiers_are_decided_on_the_training_rows(tmp_path, said):
    data = open_source(voyage(tmp_path))
    assert data.description.columns == ("port", "age")
    assert_allclose(data.train.inputs, [[age or 30, n % 2, 1 - n % 2, age is None] for n, age in enumerate(AGES)])
    assert_allclose(data.test.inputs, [[1000, 0, 0, 0], [30, 1, 0, 1]])
    for word in ("PassengerId", "name", "sailed", "data.keep_columns", "data.fill", "data.categories", "'X' in port"):
        assert word in said.text


def test_keys_override_each_decision(tmp_path):
    data = open_source(voyage(tmp_path), fill="zero", keep_columns=("PassengerId",), ignore_columns=("port",))
    assert_allclose(data.train.inputs, [[n + 1, age or 0, age is None] for n, age in enumerate(AGES)])
    assert open_source(tmp_path, categories=("age",)).description.shape == (2 + 5 + 1,)


def test_predict_applies_the_stored_rules(tmp_path):
    (source := tmp_path / "data").mkdir()
    train(tmp_path / "run", f"data.source={voyage(source)}", "train.epochs=1", "data.normalize=false")
    (new := tmp_path / "new.csv").write_text("age,port\n,C\n30,Unheard of\n")
    model = pcn_dist.load(tmp_path / "run")
    expected = pcn_dist.infer(model.network, np.array([[30, 1, 0, 1], [30, 0, 0, 0]], "f4"), steps=0).output
    assert_close(model.scores(new), expected)


@pytest.mark.parametrize(("name", "separator"), [("a.csv", ","), ("a.data", ","), ("a.data", "   ")])
def test_a_table_with_no_header_keeps_its_first_row(tmp_path, name, separator):
    rows = [[n / 4, 9 - n / 2, "ab"[n % 2]] for n in range(10)]
    (tmp_path / name).write_text("\n".join(separator.join(map(str, row)) for row in rows))
    data = open_source(tmp_path / name)
    assert sorted(np.concatenate([data.train.inputs, data.test.inputs]).tolist()) == [row[:2] for row in rows]
    assert data.description.columns == ("0", "1") and data.description.classes == ("a", "b")


@pytest.mark.parametrize(
    ("labels", "targets", "classes"),
    [
        ([str(300 + n * n) for n in range(60)], "values", ("label",)),
        ([str(n % 30) for n in range(150)], "classes", tuple(map(str, range(30)))),
        (["007", "010"] * 10, "classes", ("007", "010")),
        (["TRUE", "FALSE"] * 10, "classes", ("FALSE", "TRUE")),
        (["NA", "EU"] * 10, "classes", ("EU", "NA")),
    ],
)
def test_quantities_are_values_and_classes_keep_their_names(tmp_path, labels, targets, classes):
    (tmp_path / "a.csv").write_text("x,label\n" + "\n".join(f"{n / 7},{label}" for n, label in enumerate(labels)))
    description = open_source(tmp_path / "a.csv").description
    assert (description.targets, description.classes) == (targets, classes)


def test_parquet_has_the_same_rules_and_leaves_out_bytes_and_times(tmp_path, said):
    columns = {"checksum": [b"\1\2"] * 4, "seen": [datetime.datetime(2020, 1, 1)] * 4, "kind": ["x", "y", "x", "y"]}
    table = pa.table(columns | {"size": [1.0, None, 5.0, 3.0], "label": [0, 1, 0, 1]})
    for split in ("train", "test"):
        pa.parquet.write_table(table, tmp_path / f"{split}.parquet")
    assert_allclose(open_source(tmp_path).train.inputs, [[1, 1, 0, 0], [3, 0, 1, 1], [5, 1, 0, 0], [3, 0, 1, 0]])
    assert "checksum" in said.text and "seen" in said.text


def test_a_rare_spelling_is_a_slip_and_two_common_ones_are_two_values(tmp_path, said):
    rows = [f"{port},{('AA', 'Aa')[n % 2]},{n % 2}" for n, port in enumerate(["Cobh"] * 10 + ["cobh", "Cobh."])]
    for split in ("train", "test"):
        (tmp_path / f"{split}.csv").write_text("\n".join(["port,gene,label", *rows]))
    assert_allclose(open_source(tmp_path).train.inputs != 0, [[1, 1 - n % 2, n % 2] for n in range(12)])
    assert "'cobh' is taken for 'Cobh'" in said.text
