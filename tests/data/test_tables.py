"""Tables as spreadsheets save them give the clean file's result, or a message that names the cause."""

import csv
import io
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pcn_dist import InputError
from pcn_dist.data.config import DataConfig
from pcn_dist.data.formats.tabular import csv_lines, table_parts
from pcn_dist.data.formats.tabular.tables import read_csv_tables
from pcn_dist.data.source_data import Reading

SEEDED = settings(derandomize=True, deadline=None, max_examples=150, database=None)
CLASSES = ["ant", "crème brûlée", "a, b", "x;y", 'say "no"']


def read(content, **options):
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "table.csv")).write_bytes(content if isinstance(content, bytes) else content.encode())
        reading = Reading(DataConfig(**options), Path(scratch))
        data = read_csv_tables({"train": path}, reading)
        return data.splits["train"], list(data.columns), " ".join(reading.warnings)


@SEEDED
@given(
    rows=st.lists(
        st.tuples(st.lists(st.integers(-(10**7), 10**7), min_size=3, max_size=3), st.sampled_from(CLASSES)),
        min_size=4,
        max_size=12,
    ),
    place=st.integers(0, 3),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    is_grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(
        [[], [["Results"]], [["Results, 2024", "", "", ""], []], [["Made by", "us"], ["", "", "", ""]]]
    ),
    blank=st.sampled_from([[], [[]], [["", "", "", ""]]]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    padding=st.integers(0, 2),
)
def test_any_way_of_saving_gives_the_same_values(
    rows, place, separator, decimal, is_grouped, encoding, ending, title, blank, quoting, padding
):
    def line(features, label):
        return [*features[:place], label, *features[place:], *[""] * padding]

    def spelled(hundredths):
        text = f"{hundredths / 100:{',' * is_grouped}.2f}"
        return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text

    lines = [line(list(map(spelled, features)), label) for features, label in rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerows([*title, line(["a", "b", "c"], "Label"), *lines[:2], *blank, *lines[2:], *blank])
    split, columns, _ = read(text.getvalue().encode(encoding))
    assert columns == ["a", "b", "c"] and split.labels.ravel().tolist() == [label for _, label in rows]
    assert_array_equal(split.inputs, [[value / 100 for value in features] for features, _ in rows])


@SEEDED
@given(st.binary(max_size=60) | st.text('label,;\t"\n\r 1.e-x', max_size=60).map(lambda text: "label,x\n" + text))
def test_anything_is_a_table_or_an_input_error(content):
    try:
        split, columns, _ = read(content)
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert split.inputs.shape == (len(split.labels), len(columns))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,4", "no column named label or target"),
        ("x,label\n1,a\n,b", "line 3: the column x has no value"),
        ("x,label\n1,a\nnan,b", "line 3: the column x has no value"),
        ("x,label\n1,a\n2 kg,b", "line 3: the column x has '2 kg'"),
        ("x,label\n1.5,a\n1.5,a\n1.5,a\n1,5,a\n1.5,a", "line 5: 3 cells.*decimal comma"),
        ("x;label\n1,5;a\n2.5;b", "line 3: the column x has '2.5'"),
        ("label,x\na,1\nb,2\nTotal,3", "line 4: this looks like a row of totals"),
        ("x,label\n1,0.5\n2,oops", "real numbers but for 'oops'"),
        ("x,label,target\n1,2,3", "Choose one with data.target_column"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text, fill="refuse")


def test_a_mark_that_could_be_either_is_a_stated_guess_that_a_key_settles():
    text = "x;label\n1,234;a\n2,500;b"
    (guessed, _, warnings), (told, _, silence) = read(text), read(text, decimal="point")
    assert guessed.inputs.ravel().tolist() == [1.234, 2.5] and "data.decimal" in warnings
    assert told.inputs.ravel().tolist() == [1234, 2500] and not silence


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "кошка"), ("gbk", "机器"), ("cp932", "表示"), ("cp949", "고양이")]
)
def test_a_code_page_is_never_a_silent_guess_and_a_key_settles_it(encoding, name):
    content = f"x,label\n1,{name}\n2,b".encode(encoding)
    try:
        told_user = read(content)[2]
    except InputError as error:
        told_user = str(error)
    assert "data.encoding" in told_user
    split, _, silence = read(content, encoding=encoding)
    assert split.labels.ravel().tolist() == [name, "b"] and not silence


def test_a_separator_inside_most_labels_does_not_part_the_table():
    split, columns, _ = read("label,a\nant,1\nx;y,2\nx;y,3\nx;y,4")
    assert columns == ["a"] and split.labels.ravel().tolist() == ["ant", "x;y", "x;y", "x;y"]


def test_a_stray_byte_in_utf8_does_not_split_a_class():
    with pytest.raises(InputError, match="line 4: not UTF-8, unlike most"):
        read("x,label\n1,café\n2,café\n".encode() + "3,café\n".encode("cp1252"))


def test_columns_that_are_no_features_are_named():
    text = ",id,name,x,leak,y1,y2\n0,7,ann,1,0,2.5,3\n1,8,bo,TRUE,1,4.5,"
    split, columns, warnings = read(text, target_column=("y1", "y2"), ignore_columns=("leak",))
    assert columns == ["x"] and split.inputs.ravel().tolist() == [1, 1] and "id" in warnings and "name" in warnings
    assert split.labels[0].tolist() == [2.5, 3] and split.is_labelled.tolist() == [True, False]


@pytest.mark.parametrize(
    ("module", "limit"), [(csv_lines, "MAX_BYTES"), (csv_lines, "MAX_LINE"), (table_parts, "MAX_COLUMNS")]
)
def test_a_table_is_refused_past_its_limits(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="limit"):
        read("x,y,label\n1,2,a\n3,4,b")
