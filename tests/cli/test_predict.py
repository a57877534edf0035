import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch.testing import assert_close

import pcn_dist
from tests.cli.conftest import CLASSES
from tests.support.data import Trap, save_image
from tests.support.runs import digit_arrays, refusal, succeed, summary, weights

IMAGES = digit_arrays()["x_test"][:6]


def predictions(*arguments):
    return list(csv.DictReader(io.StringIO(succeed("predict", *arguments).out)))


@pytest.mark.parametrize("run", ["both_ways", "paper_like"])
def test_evaluate_repeats_the_summary(run, request):
    folder = request.getfixturevalue(run)
    scores = json.loads(succeed("evaluate", folder).out)
    assert {"test/count", "test/top1", "test/top3"} <= set(scores)
    assert scores == pytest.approx({key: summary(folder)[key] for key in scores})


def test_predict_on_a_folder_gives_the_runs_accuracy_and_no_formula(both_ways, folder_data):
    rows = predictions(both_ways, folder_data / "test", "--top-k", "9")
    assert {row["prediction"] for row in rows} == {"'=1+1", *CLASSES[1:]}
    right = [row["prediction"].removeprefix("'") == Path(row["input"]).parent.name for row in rows]
    assert np.mean(right) == pytest.approx(summary(both_ways)["test/top1"]) and np.mean(right) > 0.8
    scores = [float(value) for key, value in rows[0].items() if key.startswith("score")]
    assert len(scores) == 5 and scores == sorted(scores, reverse=True) and sum(scores) == pytest.approx(1, abs=1e-4)


def test_a_file_name_cannot_become_a_formula(both_ways, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_image(tmp_path / "@SUM(1).png", IMAGES[0])
    assert [row["input"] for row in predictions(both_ways, "@SUM(1).png")] == ["'@SUM(1).png"]


def test_scores_are_the_feed_forward_pass_on_the_runs_own_normalisation(both_ways, folder_data):
    seen = np.stack([Image.open(path) for path in folder_data.glob("train/*/*.png")]) / 255
    x, stored = torch.tensor((IMAGES / 255 - seen.mean()) / seen.std()).float().flatten(1), weights(both_ways)
    for layer, function in enumerate([F.gelu, F.gelu, torch.nn.Softmax(1)]):
        x = function(F.linear(x, stored[f"up{layer}.weight"], stored[f"up{layer}.bias"]))
    assert_close(pcn_dist.load(both_ways, ["inference.test_steps=0"]).scores(IMAGES), x, rtol=1e-3, atol=1e-5)


def test_every_form_of_input_gives_the_same_scores(both_ways, tmp_path):
    model = pcn_dist.load(both_ways)
    files = [save_image(tmp_path / "images" / f"{i}.png", np.dstack([image] * 3)) for i, image in enumerate(IMAGES)]
    np.save(tmp_path / "x.npy", IMAGES / 255)
    np.savez(tmp_path / "x.npz", x_train=IMAGES[:1], x_test=IMAGES, y_test=np.arange(6))
    arrays = [
        IMAGES[:, None],
        IMAGES[..., None],
        IMAGES.reshape(6, 64),
        IMAGES.astype("f4"),
        torch.tensor(IMAGES) / 255,
    ]
    stored = [files, tmp_path / "images", tmp_path / "x.npy", str(tmp_path / "x.npz")]
    for form in [*arrays, *stored, [Image.fromarray(image) for image in IMAGES]]:
        assert_close(model.scores(form), model.scores(IMAGES))
    for single in (IMAGES[0], files[0], Image.fromarray(IMAGES[0])):
        assert_close(model.scores(single), model.scores(IMAGES)[:1])
    assert model.classes == sorted(CLASSES) and torch.equal(model.predict(IMAGES), model.scores(IMAGES).argmax(1))


def test_a_moved_run_predicts_without_its_training_data(both_ways, tmp_path):
    moved = shutil.copytree(both_ways, tmp_path / "moved")
    model = pcn_dist.load(moved, ["data.source=/no/such/folder"])
    assert torch.equal(model.predict(IMAGES), pcn_dist.load(both_ways).predict(IMAGES))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "x.npy does not exist"),
        (lambda path: np.save(path, np.zeros(7)), "x.npy has the shape [7], but the run takes samples of [1, 8, 8]"),
        (lambda path: np.save(path, np.full((2, 8, 8), np.nan)), "x.npy has a NaN"),
        (lambda path: np.save(path, np.array([Trap(path.with_name("sprung"))])), "never loaded"),
        (lambda path: path.mkdir(), "holds no images"),
    ],
)
def test_bad_input_is_named(both_ways, tmp_path, make, message):
    make(tmp_path / "x.npy")
    assert message in refusal("predict", both_ways, tmp_path / "x.npy")
    assert not (tmp_path / "sprung").exists()


def test_a_folder_that_is_no_run_is_named(tmp_path):
    assert f"{tmp_path} has no config.yaml" in refusal("evaluate", tmp_path)
