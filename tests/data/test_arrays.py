"""Arrays as people have them: in `.npz` and IDX files, and from their own functions."""

import gzip

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pcn_dist import InputError
from pcn_dist.data.cache import prepare
from pcn_dist.data.config import DataConfig
from tests.support.data import Trap, idx_files, open_source

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.integers(256, size=(12, 3, 6, 5), dtype=np.uint8), np.arange(12) % 3


def split(x=X, y=Y):
    return {"x_train": x[:9], "y_train": y[:9], "x_test": x[9:], "y_test": y[9:]}


def as_pairs():
    return (X[:9], Y[:9]), (torch.from_numpy(X[9:]), list(Y[9:]))


def as_torch_datasets():
    x, y = torch.from_numpy(X) / 255, torch.from_numpy(Y)
    return torch.utils.data.TensorDataset(x[:9], y[:9]), torch.utils.data.TensorDataset(x[9:], y[9:])


@pytest.fixture
def open_arrays(tmp_path):
    def open_arrays(arrays, **options):
        np.savez_compressed(tmp_path / "mine.npz", **arrays)
        return open_source(tmp_path / "mine.npz", **options)

    return open_arrays


def assert_is_clean(data, x=X):
    assert_array_equal(np.concatenate([data.train.inputs, data.test.inputs]), x, strict=True)
    assert_array_equal(np.concatenate([data.train.labels, data.test.labels]), Y)


@pytest.mark.parametrize(
    "x",
    [
        X,
        X.transpose(0, 2, 3, 1),
        X / 255,
        (X / 255).astype("f4"),
        X.astype("f4"),
        X.astype(">i8"),
        np.asfortranarray(X),
    ],
    ids=["clean", "channels last", "0..1", "0..1 float32", "0..255", "big-endian integers", "Fortran order"],
)
def test_forms_of_images(open_arrays, x):
    assert_is_clean(open_arrays(split(x)))


def test_grey_images_need_no_channel_axis(open_arrays):
    assert_is_clean(open_arrays(split(X[:, 0])), X[:, :1])


def test_feature_vectors_keep_their_values(open_arrays):
    features = RANDOM.normal(50, 1000, size=(12, 7)).astype("f4")
    data = open_arrays(split(features))
    assert_is_clean(data, features)
    assert_allclose(
        [data.description.mean, data.description.deviation], [features[:9].mean(0), features[:9].std(0)], 1e-4
    )


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (Y[:, None], "012"),
        (np.eye(3)[Y], "012"),
        (Y.astype(float), "012"),
        (Y + 1, "123"),
        (np.array(["a", "b", "猫"])[Y], "ab猫"),
        (np.array([b"a", b"b", b"c"])[Y], "abc"),
    ],
    ids=["column", "one-hot", "floats", "from 1", "strings", "bytes"],
)
def test_forms_of_labels(open_arrays, y, classes):
    data = open_arrays(split(y=y))
    assert_is_clean(data)
    assert data.description.classes == tuple(classes)


@pytest.mark.parametrize(
    "names", ["X_train Y_train X_test y_test", "train_images train_labels test_images test_labels", "x y x_val y_val"]
)
def test_spellings_of_the_names(open_arrays, names):
    assert_is_clean(open_arrays(dict(zip(names.split(), split().values(), strict=True))))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_train": np.where(np.arange(9)[:, None, None, None] == 4, np.nan, X[:9])}, "x_train has a NaN.* sample 4"),
        ({"y_test": np.array([0, np.nan, 1])}, "have a NaN"),
        ({"y_train": Y[:8]}, "x_train has 9 samples, but 8 labels"),
        ({"y_train": np.ones((9, 3, 2))}, "neither one per sample nor rows"),
        ({"x_test": X[9:, :, :4]}, "x_test has samples of shape"),
        ({"x_test": X[9:] - 300.0}, "Give it in 0..1 or 0..255"),
        ({"X_train": X[:9]}, "both look like train inputs"),
        (split(X[:, :, :3, :3]), "Set data.layout"),
        ({"x_train": X[:0], "y_train": Y[:0]}, "x_train is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_names_the_file_and_the_cause(open_arrays, changes, message):
    with pytest.raises(InputError, match=f"mine.npz.*{message}"):
        open_arrays(split() | changes)


def test_the_layout_setting_settles_an_ambiguous_shape(open_arrays):
    cubes = X[:, :, :3, :3]
    assert_is_clean(open_arrays(split(cubes), layout="channels_last"), cubes.transpose(0, 3, 1, 2))


def test_objects_are_never_unpickled(open_arrays, tmp_path):
    with pytest.raises(InputError, match="y_train holds pickled Python objects"):
        open_arrays(split() | {"y_train": np.array([Trap(tmp_path / "sprung")] * 9)})
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".gz", gzip.compress), (".gz", bytes)])
def test_idx_files_gzipped_or_not(tmp_path, suffix, pack):
    for name, content in idx_files(split(X[:, 0])).items():
        (tmp_path / f"{name}{suffix}").write_bytes(pack(content))
    assert_is_clean(open_source(tmp_path), X[:, :1])
    damaged = tmp_path / f"t10k-images-idx3-ubyte{suffix}"
    damaged.write_bytes(damaged.read_bytes()[:-9])
    with pytest.raises(InputError, match=f"Cannot read .*{damaged.name}"):
        open_source(tmp_path)


@pytest.mark.parametrize("function", ["split", "as_pairs", "as_torch_datasets"])
def test_a_function_as_the_source(function):
    assert_is_clean(open_source(f"{__name__}:{function}"))


ROWS = np.arange(40.0).reshape(10, 4)
PAIRS = [(row, 1) for row in ROWS]


@pytest.mark.parametrize(
    ("given", "role"),
    [((ROWS, PAIRS), "labels"), ((PAIRS, ROWS), "inputs"), (([[1, 2], [3], [4]], [0, 1, 0]), "inputs")],
)
def test_lists_that_make_no_array_are_refused(given, role):
    with pytest.raises(InputError, match=f"its {role} make no array"):
        prepare(DataConfig(source="from-python"), given)
