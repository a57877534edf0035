"""Corpora as they are downloaded, and tables of sentences as they are saved."""

import bz2
import gzip
import io
import json
import lzma
import tracemalloc
import zipfile
from dataclasses import replace

import pytest

from pcn_dist import InputError
from pcn_dist.data.cache import prepare, read_description
from pcn_dist.data.config import DataConfig
from pcn_dist.data.corpora import plain_text, token_store
from pcn_dist.data.formats import archives
from tests.support.corpora import json_lines, save_files, stored_texts
from tests.support.data import open_source

PACKERS = {"gz": gzip.compress, "xz": lzma.compress, "bz2": bz2.compress}


def one_document_each(names):
    """Files of any format, each of which holds its own number."""
    files = {}
    for number, name in enumerate(names):
        rows = [{"text": str(number)}]
        content = rows if ".parquet" in name else json_lines(rows) if ".json" in name else str(number)
        packer = PACKERS.get(name.rpartition(".")[2])
        files[name] = packer(content.encode()) if packer else content
    return files


@pytest.mark.parametrize(
    ("names", "train", "test"),
    [
        ("wiki.train.raw wiki.test.raw", "0", "1"),
        ("wiki.train.tokens wiki.valid.tokens", "0", "1"),
        ("ptb.train ptb.test", "0", "1"),
        ("train valid", "0", "1"),
        ("news.en-00001-of-00002 news.en-00002-of-00002", "01", ""),
        ("en.txt.xz fr.txt.bz2", "01", ""),
        ("0_train.jsonl 1_train.jsonl 0_test.jsonl", "01", "2"),
        ("0_train.parquet 1_train.parquet 0_test.parquet", "01", "2"),
        ("train_aa.txt train_ab.txt valid.txt", "01", "2"),
        ("c4-train.00000-of-00002.json.gz c4-train.00001-of-00002.json.gz c4-validation.0-of-1.json.gz", "01", "2"),
        ("part-0-train.jsonl part-1-train.jsonl dev.jsonl", "01", "2"),
        ("chunk1/train_0.jsonl chunk2/train_0.jsonl chunk1/test_0.jsonl", "01", "2"),
        ("web.chunk.00.txt web.chunk.01.txt web.chunk.02.txt web.val.txt", "012", "3"),
        ("data/a.txt data/b.txt data/test.txt", "01", "2"),
        ("00.jsonl 01.jsonl 02.jsonl pile_val.jsonl", "012", "3"),
        ("code.jsonl news.jsonl unit_test.jsonl web.jsonl", "0123", ""),
        ("training_data/train.jsonl training_data/test.jsonl", "0", "1"),
        ("train_test_split/my_train.jsonl train_test_split/my_test.jsonl", "0", "1"),
    ],
)
def test_files_are_sorted_as_public_corpora_name_them(tmp_path, names, train, test):
    texts = stored_texts(save_files(tmp_path, one_document_each(names.split())))
    assert texts == {split: "\n".join(numbers) for split, numbers in (("train", train), ("test", test)) if numbers}


@pytest.mark.parametrize(
    "names",
    [
        "wikitext-2-train.txt wikitext-103-train.txt",
        "train_de.txt train_en.txt",
        "fold0_train.jsonl fold1_train.jsonl",
        "0/train.jsonl 1/train.jsonl",
    ],
)
def test_alternatives_are_not_joined_as_shards(tmp_path, names):
    with pytest.raises(InputError, match=r"both look like the train split.*data\.subset"):
        stored_texts(save_files(tmp_path, one_document_each(names.split())))


def test_a_subset_of_the_held_out_files_keeps_the_training_files(tmp_path):
    save_files(tmp_path, one_document_each(["train.jsonl", "dev_matched.jsonl", "dev_mismatched.jsonl"]))
    assert stored_texts(tmp_path, subset="mismatched") == {"train": "0", "test": "2"}


@pytest.mark.parametrize(
    "names", ["a.jsonl a.jsonl.gz", "a.txt a.txt.xz", "a.txt.bz2 a.txt.gz", "a.json.gz a.jsonl", "a.raw a.raw.gz"]
)
def test_a_file_beside_another_form_of_itself_is_read_once(tmp_path, names, said):
    assert stored_texts(save_files(tmp_path, one_document_each(names.split()))) == {"train": "0"}
    assert names.split()[1] in said.text


def test_a_second_download_is_named(tmp_path, said):
    stored_texts(save_files(tmp_path, {"a.txt": "tide " * 300, "a (1).txt": "tide " * 300, "b.txt": "mill " * 300}))
    assert "a.txt equals a (1).txt" in said.text
    assert "b.txt" not in said.text


def test_a_table_of_numbers_beside_its_compressed_copy_is_read_once(tmp_path):
    table = "x,label\n" + "".join(f"{row / 2},{row % 2}\n" for row in range(10))
    data = open_source(save_files(tmp_path, {"train.csv": table, "train.csv.gz": gzip.compress(table.encode())}))
    assert len(data.train) + len(data.test) == 10


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ("train-0-of-3.parquet train-2-of-3.parquet", "only 2 of the 3 shards train-*"),
        ("train-0-of-1.jsonl test-1-of-2.jsonl", "only 1 of the 2 shards test-*"),
        ("train-0-of-1-ab12.jsonl train-0-of-2-cd34.jsonl train-1-of-2-ef56.jsonl", "sets of 1, 2"),
        ("00.jsonl 01.jsonl 03.jsonl", "lacks the shard that follows 01.jsonl"),
        ("train_aa.txt train_ac.txt", "lacks the shard that follows train_aa.txt"),
        ("train-1-of-2.parquet train-2-of-2.parquet", None),
        ("chapter1.txt chapter3.txt", None),
    ],
)
def test_a_missing_shard_is_named(tmp_path, names, warning, said):
    stored_texts(save_files(tmp_path, one_document_each(names.split())))
    assert warning in said.text if warning else "download" not in said.text.replace(str(tmp_path), "")


def test_tables_of_numbers_follow_the_same_rules_for_shards(tmp_path, said):
    rows = [{"x": row / 2, "label": row % 2} for row in range(4)]
    data = open_source(
        save_files(tmp_path, dict.fromkeys(["0_train.parquet", "1_train.parquet", "test-0-of-2.pq"], rows))
    )
    assert (len(data.train), len(data.test)) == (8, 4)
    assert "only 1 of the 2 shards test-*" in said.text


def test_a_clone_without_its_large_files_is_refused(tmp_path):
    pointer = "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"
    with pytest.raises(InputError, match=r"train\.txt is only Git LFS's pointer"):
        stored_texts(save_files(tmp_path, {"train.txt": pointer}))


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_files_share_the_limit_of_an_archive(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(archives, "_GIB", 150_000)
    packed = PACKERS[suffix](b"ab" * 50_000)
    assert len(stored_texts(save_files(tmp_path, {f"a.txt.{suffix}": packed}))["train"]) == 100_000
    with pytest.raises(InputError, match=rf"b\.txt\.{suffix} unpacks to more than 200 times its size"):
        stored_texts(save_files(tmp_path, {f"b.txt.{suffix}": packed}), encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", '{"text": "a"}\n{"text": "%s"}'),
        ("a.json", '[{"text": "a"},\n{"text": "%s"}]'),
        ("a.csv", "text\n%s"),
    ],
)
def test_a_record_has_a_limit(tmp_path, monkeypatch, name, content):
    monkeypatch.setattr(plain_text, "MAX_RECORD", 1000)
    monkeypatch.setattr(plain_text, "_BLOCK_CHARACTERS", 50)
    assert len(stored_texts(save_files(tmp_path, {name: content % ("b" * 900)}))["train"]) >= 900
    with pytest.raises(InputError, match="line 2: this record has more than 1,000 characters"):
        stored_texts(save_files(tmp_path, {name: content % ("b" * 1200)}))


def test_a_long_line_is_never_held_as_tokens(tmp_path):
    size = 8_000_000
    save_files(tmp_path, {"a.jsonl": json_lines([{"text": "tide " * (size // 5)}])})
    tracemalloc.start()
    try:
        prepare(DataConfig(source=str(tmp_path), context=4))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * size  # its tokens alone would take that


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("block", [1, 7, 64])
def test_a_json_list_is_parsed_wherever_its_blocks_end(tmp_path, monkeypatch, indent, block):
    monkeypatch.setattr(plain_text, "_BLOCK_CHARACTERS", block)
    rows = [{"text": f'é🙂 "], {{{number}', "seen": False, "more": [None, -1.5e-7]} for number in range(9)]
    content = json.dumps(rows, indent=indent)
    assert stored_texts(save_files(tmp_path, {"a.json": content})) == {"train": "\n".join(row["text"] for row in rows)}
    broken = content.replace('{4"', '{4" oops')
    line = 1 + broken.count("\n", 0, broken.index("oops"))
    with pytest.raises(InputError, match=f"line {line}, item 5: broken JSON"):
        stored_texts(save_files(tmp_path, {"a.json": broken}))
    with pytest.raises(InputError, match="the file ends"):
        stored_texts(save_files(tmp_path, {"a.json": content[:-1]}))


SENTENCES = ["Good, very good.", "text", 'A "fine" film; it goes on', "#1 so dull", "café"]
LABELS = ["pos", "neg", "pos", "neg", "pos"]


def table(row="{},{}\n", header=("text", "label"), quote='""'):
    cells = ['"' + text.replace('"', quote) + '"' for text in SENTENCES]
    return "".join(row.format(*pair) for pair in [header, *zip(cells, LABELS, strict=True)])


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("reviews.csv", content)
    return file.getvalue()


TITLES = [
    "Customer reviews\n",
    "Customer reviews,\n,\n",
    "\n\n,\n",
    "# from the shop\n# columns: text, label\n",
    "Reviews, as of May\n",
    "Exported,2024-05-01\nBy,Ann\n\n",
    '"Reviews, all; of them"\n',
    'The 12" records\n',
    "Label\n",
    "sep=,\nReviews\n",
]
SAVED = {
    **{f"title {number}.csv": title + table() for number, title in enumerate(TITLES)},
    "semicolons.csv": "Reviews, as of May;\n;\n" + table("{};{}\n"),
    "tabs.tsv": "Reviews, as of May\n" + table("{}\t{}\n"),
    "other name.csv": "Reviews, label and all\n" + table(header=("Review", "LABEL")),
    "margins.csv": ",,Reviews,,\n" + table(",,{},{},\n"),
    "header with a last comma.csv": table().replace("label\n", "label,\n"),
    "aligned.csv": table("{:30} , {}\n"),
    "footer.csv": table() + "\n# end\n5 rows\n\x1a",
    "spark.csv": table(quote='\\"'),
    "unicode text.txt": ("Reviews\t\n" + table("{}\t{}\n")).replace("\n", "\r\n").encode("utf-16"),
    "download.csv.zip": zipped("Reviews\n" + table()),
    "pandas.json": json.dumps({"text": dict(enumerate(SENTENCES)), "label": dict(enumerate(LABELS))}),
}


def description_of(source, **keys):
    return read_description(prepare(DataConfig(source=str(source), context=30, **keys)))


@pytest.fixture
def clean(tmp_path):
    rows = [{"text": text, "label": label} for text, label in zip(SENTENCES, LABELS, strict=True)]
    return description_of(save_files(tmp_path, {"clean.parquet": rows}) / "clean.parquet")


@pytest.mark.parametrize("name", SAVED)
def test_a_table_of_sentences_gives_the_same_however_it_is_saved(tmp_path, clean, name):
    assert description_of(save_files(tmp_path, {name: SAVED[name]}) / name) == clean


def test_titles_are_named_and_found_above_any_columns(tmp_path, clean, said):
    named = "Reviews, as of May\n" + table(header=("what was said", "mood"))
    bare = "Reviews\n# of May\n" + table().partition("\n")[2]
    save_files(tmp_path, {"named.csv": named, "bare.csv": bare, "bodies.csv": "All posts\nid;body\n1;a\n2;b\n"})
    assert description_of(tmp_path / "named.csv", target_column=("mood",)) == clean
    assert "'Reviews, as of May'" in said.text
    assert description_of(tmp_path / "bare.csv", header=False, target_column=("1",)) == clean
    assert stored_texts(tmp_path / "bodies.csv") == {"train": "a\nb"}


@pytest.mark.parametrize(
    ("files", "earlier_text"),
    [
        ({"a.txt": "ab", "a.txt.gz": gzip.compress(b"ab"), "b.txt.xz": lzma.compress(b"b")}, "ab\nab"),
        ({"w.0.txt": "a", "w.1.txt": "b", "w.val.txt": "a"}, "a\nb\na"),
        ({"a.csv": "Reviews\nab\nb\n", "b.csv": "Reviews\ntext\nb\n"}, "ab\nb\ntext\nb"),
        ({"a.txt": "text\tlabel\na\tb\n"}, "text\tlabel\na\tb\n"),
    ],
)
def test_a_stored_run_keeps_the_rules_that_it_began_with(tmp_path, files, earlier_text):
    alphabet = tuple(sorted({*earlier_text, "\n"}))
    fresh = description_of(save_files(tmp_path, {"any.txt": "a"}) / "any.txt")
    run = replace(fresh, classes=alphabet, reading=2)
    folder = prepare(DataConfig(source=str(save_files(tmp_path / "corpus", files)), context=30), run=run)
    assert "".join(alphabet[token] for token in token_store.mapped_tokens(folder, "train")) == earlier_text
    assert read_description(folder).reading == 2
