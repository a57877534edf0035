"""Classes, real values and several labels, from the file to the report."""

import csv
import io

import numpy as np
import pytest

import pcn_dist
from pcn_dist import InputError
from tests.support.data import Trap, open_source, picture_arrays, pictures, save_arrays
from tests.support.processes import train_on
from tests.support.runs import refusal, succeed, summary, train

X = np.random.default_rng(0).normal(size=(400, 4)).astype("f4")


def opened(tmp_path, labels, **options):
    return open_source(save_arrays(tmp_path / "data.npz", picture_arrays(labels=labels)), **options)


@pytest.mark.parametrize(
    ("labels", "kind", "names", "is_a_guess"),
    [
        (lambda y: y * 0.37, "values", 1, False),
        (lambda y: np.stack([y * 0.5, -y], 1), "values", 2, False),
        (lambda y: np.stack([y, y + 2], 1), "values", 2, True),
        (lambda y: np.eye(3)[y] * 0.7 + 0.1, "values", 3, True),
        (lambda y: np.stack([y > 0, y > 1, y < 2], 1), "multi_label", 3, False),
        (lambda y: np.where(y > 0, 1, -1), "classes", 2, False),
        (lambda y: y - 1, "classes", 2, True),
        (lambda y: y - 2, "classes", 3, False),
        (lambda y: np.arange(len(y)) + 18.0, "classes", 30, True),
    ],
)
def test_auto_decides_where_it_is_clear_and_else_names_the_key(tmp_path, said, labels, kind, names, is_a_guess):
    data = opened(tmp_path, labels).description
    assert (data.targets, len(data.classes), "data.targets" in said.text) == (kind, names, is_a_guess)


def test_the_key_overrides_the_guess(tmp_path):
    assert opened(tmp_path, lambda y: y, targets="values").train.labels.ravel().tolist() == pictures()[1].tolist()
    assert opened(tmp_path, lambda y: y - 1, targets="classes").description.classes == ("-1", "0", "1")
    with pytest.raises(InputError, match="whole numbers or strings"):
        opened(tmp_path, lambda y: y / 2, targets="classes")


def test_minus_one_is_unlabelled(tmp_path, said):
    arrays = picture_arrays()
    arrays["y_train"][15:], arrays["y_test"][:] = -1, -1
    source = save_arrays(tmp_path / "data.npz", arrays)
    data = open_source(source)
    assert (data.description.classes, len(data.train), len(data.test)) == (tuple("012"), 12, 3)
    assert "15 of the 30 samples" in said.text and "x_test has no labels, and is set aside" in said.text
    assert len(open_source(source, needs_labels=False).train) == 30


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: y * np.nan,
        lambda y: y[:5],
        lambda y: y + len(y),
        lambda y: y * 0.37,
        lambda y: y * 0 - 1,
        lambda y: np.array([Trap(None)]),
    ],
)
def test_a_kind_that_trains_on_no_label_never_refuses_data_for_its_labels(tmp_path, labels):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Trap, "__reduce__", lambda _: (str, ()))
        source = save_arrays(tmp_path / "data.npz", picture_arrays(labels=labels))
    train(tmp_path / "run", f"data.source={source}", "model.kind=unsupervised", "train.epochs=1")
    assert summary(tmp_path / "run")["test/count"] == 9


def test_the_automatic_split_leaves_each_class_a_training_sample(tmp_path):
    data = open_source(
        save_arrays(tmp_path / "data.npz", {"x": pictures(29)[0], "y": np.array([0] * 24 + [1] + [2] * 4)})
    )
    assert set(data.train.labels) == {0, 1, 2} and len(data.train) + len(data.test) == 29


def test_regression_from_a_table_to_the_report(tmp_path):
    y = np.column_stack([5e4 + 1e3 * (X[:, 0] - X[:, 1]), np.abs(X[:, 2])])
    np.savetxt(tmp_path / "houses.csv", np.column_stack([X, y]), "%.6f", ",", header="a,b,c,d,price,size", comments="")
    np.savetxt(tmp_path / "new.csv", X[4::5, ::-1], "%.6f", ",", header="d,c,b,a", comments="")
    options = [
        f"data.source={tmp_path}/houses.csv",
        "data.target_column=[price,size]",
        "train.evaluate_every=0",
        "learning.epsilon=1e-4",
    ]
    train(tmp_path / "run", *options, report=True)
    rows = list(csv.DictReader(io.StringIO(succeed("predict", tmp_path / "run", tmp_path / "new.csv").out)))
    predicted = np.array([[float(row["price"]), float(row["size"])] for row in rows])
    np.testing.assert_allclose(pcn_dist.load(tmp_path / "run").predict(X[4::5]), predicted, rtol=1e-4, atol=1e-4)
    errors, scores = np.square(predicted - y[4::5]).mean(0), summary(tmp_path / "run")
    assert [scores["test/mse"], scores["test/r2"]] == pytest.approx(
        [errors.mean(), 1 - (errors / y[4::5].var(0)).mean()], rel=1e-2
    )
    assert scores["test/r2"] > 0.9 and "Predicted against true" in (tmp_path / "run/report.html").read_text()
    train_on(3, tmp_path / "three", *options)
    assert summary(tmp_path / "three")["test/r2"] == pytest.approx(scores["test/r2"], abs=1e-3)
    assert "does not suit data.targets values" in refusal(
        "train", "digits", *options, "model.label_error=softmax", f"run.dir={tmp_path}/b"
    )


def test_several_labels_from_an_array_to_the_report(tmp_path):
    y = X[:, :3] > 0
    source = save_arrays(
        tmp_path / "data.npz", {"x_train": X[:300], "y_train": y[:300], "x_test": X[300:], "y_test": y[300:]}
    )
    train(tmp_path / "run", f"data.source={source}", "train.epochs=4", report=True)
    model, scores = pcn_dist.load(tmp_path / "run"), summary(tmp_path / "run")
    said, true = model.predict(X[300:]).numpy() == 1, y[300:]
    expected = [
        (said == true).mean(),
        (said == true).all(1).mean(),
        2 * (said & true).sum() / (said.sum() + true.sum()),
    ]
    assert [scores[f"test/{key}"] for key in ("accuracy", "exact_match", "f1")] == pytest.approx(expected)
    assert expected[0] > 0.9 and model.network.up2.activation.name == "bernoulli"
    first = next(csv.DictReader(io.StringIO(succeed("predict", tmp_path / "run", source).out)))
    assert first["prediction"] == ";".join(f"target_{number}" for number in np.flatnonzero(said[0]))
    assert "Each label on the test data" in (tmp_path / "run/report.html").read_text()
