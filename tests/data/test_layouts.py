"""The layouts that data sets come in. Each holds the same pictures, and must give the same result."""

import gzip
import io
import json
import pickle
import shutil
import subprocess
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from pcn_dist import InputError
from pcn_dist.data.formats import archives
from tests.support.data import Trap, as_read, idx_files, open_source, picture_arrays, save_arrays, save_image, save_tree

ARRAYS = picture_arrays()
SPLITS = {name: (ARRAYS[f"x_{name}"], ARRAYS[f"y_{name}"]) for name in ("train", "test")}
LAYOUTS = {}


def layout(function):
    LAYOUTS[function.__name__] = function
    return function


def trees(root, train="train", test="test"):
    save_tree(root / train, *SPLITS["train"])
    return save_tree(root / test, *SPLITS["test"]) and root


def png(image):
    Image.fromarray(image).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


LAYOUTS["seg_train"] = lambda root: trees(root, "seg_train/seg_train", "seg_test/seg_test")
LAYOUTS["eval"] = lambda root: trees(root, test="eval")
LAYOUTS["doubled"] = lambda root: trees(root, "set/train/train", "set/Test Set")
LAYOUTS["zip"] = lambda root: shutil.make_archive(str(root / "photos"), "zip", trees(root / "photos"))
LAYOUTS["tar"] = lambda root: shutil.make_archive(str(root / "photos"), "gztar", root, trees(root / "photos").name)
LAYOUTS["x_eval"] = lambda root: save_arrays(root / "a.npz", {k.replace("test", "eval"): v for k, v in ARRAYS.items()})
LAYOUTS["train_lbl"] = lambda root: save_arrays(
    root / "a.npz", dict(zip(["trainX", "train_lbl", "testX", "test_lbl"], ARRAYS.values(), strict=True))
)


@layout
def npy_files(root):
    for name, array in ARRAYS.items():
        np.save(root / name, array)
    return root


@layout
def npy_for_each_sample(root):
    for name, split in SPLITS.items():
        save_tree(root / name, *split, "npy", np.save)
    return root


@layout
def torchvision_root(root):
    (root / "MNIST/raw").mkdir(parents=True)
    for name, content in idx_files(ARRAYS).items():
        (root / "MNIST/raw" / name).write_bytes(content)
        (root / "MNIST/raw" / f"{name}.gz").write_bytes(gzip.compress(content))
    return root


@layout
def hdf5(root):
    with h5py.File(root / "data.h5", "w") as file:
        for name, (x, y) in SPLITS.items():
            file.create_dataset(f"{name}/images", data=x, compression="gzip")
            file[f"{name}/labels"] = ["abc"[label] for label in y]
    return root / "data.h5"


@layout
def labels_csv(root):
    rows = ["label;split;filename"]
    for name, (x, y) in SPLITS.items():
        for number, (image, label) in enumerate(zip(x, y, strict=True)):
            rows.append(f"{label};{name};{save_image(root / 'images' / f'{name}{number:03}.png', image).name}")
    (root / "labels.csv").write_text("\n".join(rows))
    return root


@layout
def a_table_for_each_split(root):
    for name, (x, y) in SPLITS.items():
        rows = [f"{save_image(root / name / f'{n:03}.png', x[n]).stem},{'abc'[y[n]]}" for n in reversed(range(len(x)))]
        (root / f"{name}.csv").write_text("\n".join(["id,species", *rows]))
    return root


@layout
def tiny_imagenet(root):
    root, (x, y) = root / "tiny-imagenet-200", SPLITS["test"]
    for number, (image, label) in enumerate(zip(*SPLITS["train"], strict=True)):
        save_image(root / f"train/n{label}/images/{number:03}.JPEG", image, format="PNG")
    for number, image in enumerate(x):
        for name in ("val", "test"):
            save_image(root / f"{name}/images/{name}_{number}.JPEG", image, format="PNG")
    (root / "val/val_annotations.txt").write_text(
        "".join(f"val_{n}.JPEG\tn{label}\t0\t0\t7\t7\n" for n, label in enumerate(y))
    )
    return root.parent


def hugging_face_table(x, y):
    features = {"image": {"_type": "Image"}, "label": {"names": list("abc"), "_type": "ClassLabel"}}
    table = pa.table({"image": [{"bytes": png(image), "path": None} for image in x], "label": y})
    return table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})})


@layout
def hugging_face_saved_to_disk(root):
    for name, split in SPLITS.items():
        (root / name).mkdir()
        with pa.ipc.new_stream(
            root / name / "data-00000-of-00001.arrow", (table := hugging_face_table(*split)).schema
        ) as file:
            file.write_table(table)
    return root


@layout
def arrow_files_in_capitals(root):
    for name, split in SPLITS.items():
        table = hugging_face_table(*split)
        with pa.ipc.new_stream(root / f"{name}.ARROW", table.schema) as file:
            file.write_table(table)
    return root


@layout
def hugging_face_hub(root):
    (root / "data").mkdir()
    for name, (x, y) in SPLITS.items():
        for shard, rows in enumerate((slice(4), slice(4, None))):
            pq.write_table(hugging_face_table(x[rows], y[rows]), root / f"data/{name}-0000{shard}-of-00002.parquet")
    return root


@layout
def parquet_tables(root):
    for name, (x, y) in SPLITS.items():
        columns = {"target": y} | {f"p{n}": column for n, column in enumerate(x.reshape(-1, 64).T)}
        pq.write_table(
            pa.table(columns if name == "train" else dict(reversed(columns.items()))), root / f"{name}.parquet"
        )
    return root


@layout
def kaggle_csv(root):
    header = ",".join(["label", *(f"pixel{number}" for number in range(64))])
    for name, (x, y) in SPLITS.items():
        np.savetxt(
            root / f"digits_{name}.csv", np.column_stack([y, x.reshape(-1, 64)]), "%d", ",", header=header, comments=""
        )
    return root


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_samples(tmp_path, name):
    data = open_source(LAYOUTS[name](tmp_path))
    assert [label[-1] for label in data.description.classes] in (list("abc"), list("012")) and data.validation is None
    assert "hugging" not in name or data.description.classes == tuple("abc")
    for split, (x, y) in zip((data.train, data.test), SPLITS.values(), strict=True):
        assert_array_equal(np.sort(split.labels), np.sort(y))
        assert_allclose(as_read(split).reshape(x.shape), x[np.argsort(y, kind="stable")] / 255, rtol=1e-6)


def test_all_that_is_left_out_is_named(tmp_path, said):
    save_tree(trees(tmp_path / "photos") / "seg_pred", *SPLITS["test"])
    save_image(tmp_path / "photos/val/bare.png", SPLITS["test"][0][0])
    (tmp_path / "photos/train/a/notes.txt").touch()
    for source in (tmp_path / "photos", save_arrays(tmp_path / "a.npz", ARRAYS | {"weights": np.ones(3)})):
        for _ in ("decoded", "cached"):
            said.clear()
            open_source(source)
            assert all(
                word in said.text
                for word in (["weights"] if source.suffix else ["seg_pred", "val has no labels", "notes.txt"])
            )


def test_a_train_can_be_a_class(tmp_path):
    save_tree(tmp_path, *SPLITS["train"])
    (tmp_path / "b").rename(tmp_path / "train")
    (tmp_path / "c").rename(tmp_path / "test_tube")
    assert open_source(tmp_path).description.classes == ("a", "test_tube", "train")


def test_one_of_several_idx_sets_can_be_chosen(tmp_path):
    for subset, arrays in (("balanced", picture_arrays(np.zeros_like)), ("letters", ARRAYS)):
        for name, content in idx_files(arrays).items():
            (tmp_path / f"emnist-{subset}-{name}").write_bytes(content)
    with pytest.raises(InputError, match=r"data\.subset="):
        open_source(tmp_path)
    assert_array_equal(open_source(tmp_path, subset="letters").train.inputs[:, 0], ARRAYS["x_train"])


def test_a_bare_npy_has_no_labels(tmp_path):
    np.save(tmp_path / "images.npy", ARRAYS["x_train"])
    data = open_source(tmp_path / "images.npy", needs_labels=False)
    assert (len(data.train), len(data.test), data.description.classes) == (24, 6, ("unlabelled",))


@pytest.mark.parametrize("form", ["python 2", "python 5", "binary", "archive", "100 python", "100 binary"])
def test_cifar(tmp_path, form):
    x, y = np.random.default_rng(0).integers(256, size=(4, 3072), dtype=np.uint8), [3, 1, 0, 2]
    (folder := tmp_path / "cifar-batches").mkdir()
    is_100 = form.startswith("100")
    for name in ["train", "test"] if is_100 else [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]:
        if "binary" in form:
            (folder / f"{name}.bin").write_bytes(np.column_stack([*[[9] * 4] * is_100, y, x]).astype("u1").tobytes())
        else:
            (folder / name).write_bytes(
                pickle.dumps({b"data": x, b"fine_labels" if is_100 else b"labels": y}, 5 if "5" in form else 2)
            )
    (folder / "batches.meta.txt").write_text("w\nx\ny\nz\n")
    data = open_source(
        shutil.make_archive(str(folder), "gztar", tmp_path, folder.name) if form == "archive" else tmp_path
    )
    assert_array_equal(data.test.inputs, x.reshape(4, 3, 32, 32))
    assert (data.test.labels.tolist(), len(data.train), data.description.classes) == (
        y,
        4 if is_100 else 20,
        tuple("wxyz"),
    )


def test_a_cifar_batch_runs_no_code(tmp_path):
    (tmp_path / "data_batch_1").write_bytes(pickle.dumps({b"data": Trap(tmp_path / "sprung")}))
    with pytest.raises(InputError, match="never loaded"):
        open_source(tmp_path)
    assert not (tmp_path / "sprung").exists()


def test_an_archive_is_refused_past_its_limits_or_its_folder(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "out.zip", "w") as archive:
        archive.writestr("../escaped.png", b"")
    huge = tarfile.TarInfo("huge.png")
    huge.size = 2**32  # the header alone says so
    (tmp_path / "bomb.tgz").write_bytes(gzip.compress(huge.tobuf() + bytes(2048)))
    many = LAYOUTS["zip"](tmp_path)
    monkeypatch.setattr(archives, "MAX_FILES", 20)
    for source, message in (
        (tmp_path / "out.zip", "outside"),
        (tmp_path / "bomb.tgz", "200 times its size"),
        (many, "20 files"),
    ):
        with pytest.raises(InputError, match=message):
            open_source(source)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    source = LAYOUTS["hdf5"](tmp_path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        open_source(source)


def test_an_hdf5_file_that_a_notebook_has_open_is_read(tmp_path):
    source = LAYOUTS["hdf5"](tmp_path)
    holder = f"import h5py; file = h5py.File({str(source)!r}, 'r+'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as notebook:
        notebook.stdout.readline()
        assert len(open_source(source).train) == 30
        notebook.communicate(b"\n")
