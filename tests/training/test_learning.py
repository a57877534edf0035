"""Every variant and recipe trains, and what it reports is honest."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist.templates import recipes
from pcn_dist.training.evaluation.scores import hits
from tests.support.data import save_arrays
from tests.support.runs import command, digit_arrays, metrics, on_tiny, summary, train, weights, without_report
from tests.support.variants import VARIANTS


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_learns(tmp_path, name):
    overrides = [
        *VARIANTS[name].overrides,
        "train.evaluate_every=0",
        f"train.epochs={1 if VARIANTS[name].moves else 6}",
    ]
    assert "collapsed" not in train(tmp_path / "trained", *overrides).err
    scores = summary(tmp_path / "trained")
    if "test/next_frame_mse" in scores:
        assert scores["test/next_frame_mse"] < 0.8 * scores["test/repeat_frame_mse"]
    elif name in ("readout", "sharded", "unsupervised"):  # from noise, these learn to explain the input
        train(tmp_path / "untrained", *overrides, "train.max_batches=0")
        untrained = pcn_dist.load(tmp_path / "untrained").evaluate()
        assert scores["test/reconstruction_mse"] < 0.5 * untrained["test/reconstruction_mse"]
    else:
        assert scores["test/top1"] > 0.6  # chance is 0.1


# test_finetune_recipes.py runs those that fine-tune.
@pytest.mark.parametrize("recipe", [name for name in recipes() if not name.startswith("finetune-")])
def test_every_recipe_loads_and_steps(tmp_path, tiny, recipe):
    data = on_tiny(tiny, moves=recipe == "moving-digits")
    if "resnet" in recipe:
        arrays = {k: np.stack([v] * 3, 1) if k[0] == "x" else v for k, v in np.load(tiny["still"]).items()}
        data.append(f"data.source={save_arrays(tmp_path.with_suffix('.npz'), arrays)}")
    if recipe == "imagenet-resnet50":
        data += ["data.image_size=32", "data.workers=0", "model.args.num_classes=10"]
    if recipe.startswith(("shakespeare", "text")):  # seven windows of test text, and a width that a test can afford
        (text := tmp_path.with_suffix(".txt")).write_text(
            "a b c d " * 75 if recipe.startswith("shakespeare") else " to be or not" * 150
        )
        data = [f"data.source={text}", "data.context=8", "train.batch_size=11", "model.args.width=48"]
    train(tmp_path, *data, "train.max_batches=2", "train.precision=fp32", "train.compile=false", config=recipe)
    assert summary(tmp_path)["status"] == "finished" and summary(tmp_path)["test/count"] == 7
    assert [row["batch"] for row in metrics(tmp_path)] == [1, 2]


@pytest.mark.parametrize("name", ["readout", "discriminative", "generative", "hybrid", "bidirectional"])
def test_changing_the_test_labels_changes_no_prediction(tmp_path, name):
    arrays, guesses = digit_arrays(200, 60), []
    for run, labels in enumerate((arrays["y_test"], np.roll(arrays["y_test"], 7))):
        np.savez(tmp_path / f"{run}.npz", **arrays | {"y_test": labels})
        folder = tmp_path / str(run)
        train(folder, *VARIANTS[name].overrides, f"data.source={folder}.npz", "train.epochs=2")
        scores = pcn_dist.load(folder).scores(arrays["x_test"])
        guesses.append(scores)
        # What the run reported is the score of exactly these predictions, which took no label.
        for k in (1, 3):
            share = (scores.topk(k).indices.numpy() == labels[:, None]).any(1).mean()
            assert summary(folder)[f"test/top{k}"] == pytest.approx(share)
    assert torch.equal(*guesses)


def test_the_label_fed_score_is_marked_wherever_it_is_shown(tmp_path, tiny):
    result = train(tmp_path, *VARIANTS["readout"].overrides, *on_tiny(tiny), report=True)
    shown = [line for line in result.err.splitlines() if "label_fed_top1" in line]
    shown += [summary(tmp_path)["note"], command("evaluate", tmp_path).out, (tmp_path / "report.html").read_text()]
    assert len(shown) == 5 and all("not an accuracy" in text for text in shown)
    assert {"test/label_fed_top1", "test/label_fed_top3", "test/top1"} <= set(summary(tmp_path))


def test_the_probe_reads_the_class_from_unsupervised_latents(tmp_path):
    options = ["model.kind=unsupervised", "model.hidden=[32]", "model.activation=identity", "inference.noise=0"]
    train(tmp_path, *options, "train.epochs=1")
    assert summary(tmp_path)["test/probe_top1"] > 0.8 and "test/top1" not in summary(tmp_path)


def test_tied_scores_are_no_free_hits():
    assert [hits(torch.zeros(10, 10), torch.arange(10), k) for k in (1, 3)] == [1, 3]


def test_with_a_validation_split_the_test_data_is_used_only_at_the_end(tmp_path, tiny):
    train(tmp_path, *on_tiny(tiny), "data.validation=3")
    counts = [(row.get("validation/count"), row.get("test/count")) for row in metrics(tmp_path)]
    assert counts == [(None, None), (3, None), (None, None), (3, 7)]


def test_the_cosine_is_one_where_the_update_is_backprops(tmp_path, tiny):
    one_small_step = ["inference={method: error, steps: 1, rate: 1e-4}"]
    train(tmp_path / "near", *on_tiny(tiny), *one_small_step)
    train(tmp_path / "far", *on_tiny(tiny), "inference={steps: 50, rate: 0.1}")
    assert summary(tmp_path / "near")["backprop_cosine"] == pytest.approx(1, abs=1e-4)
    assert summary(tmp_path / "far")["backprop_cosine"] < 0.99


def test_tracking_the_energy_does_not_change_the_result(tmp_path, tiny):
    for flag in ("true", "false"):
        train(tmp_path / flag, *VARIANTS["readout"].overrides, *on_tiny(tiny), f"train.track_energy={flag}")
    assert_close(weights(tmp_path / "true"), weights(tmp_path / "false"), rtol=0, atol=0)


@pytest.mark.parametrize("phase", ["inference", "learning"])
def test_divergence_names_the_phase_and_the_rate(tmp_path, phase):
    options = ["model.kind=readout", "model.activation=identity", "inference.steps=50"]
    options += ["learning={optimizer: sgd, steps: 50, warmup: 0}", f"{phase}.rate=1000"]
    with without_report():
        result = command("train", "digits", f"run.dir={tmp_path}", *options)
    assert result.status == 1 and f"during {phase}" in result.err and f"Lower {phase}.rate" in result.err
    assert summary(tmp_path)["status"] == "diverged" and not (tmp_path / "model.safetensors").exists()


def test_a_collapse_is_seen_once_and_the_remedy_that_it_names_cures_it(tmp_path):
    strong = [
        f"model.hidden={[32] * 6}",
        "inference={method: error, optimizer: secant, steps: 6, relative: true}",
        "learning={nudged: loss, nudging: positive, beta: 1, rate: 0.03, schedule: constant}",
        "train={epochs: 5, evaluate_every: 0}",
    ]
    collapsed = train(tmp_path / "strong", *strong, report=True).err
    assert collapsed.count("has collapsed") == 1 and "learning.reach=0.03" in collapsed
    loss, settled = np.mean([(row["train/loss"], row["train/settled_loss"]) for row in metrics(tmp_path / "strong")], 0)
    assert settled < loss / 4
    assert "collapsed" not in train(tmp_path / "weak", *strong, "learning={nudging: centred, reach: 0.03}").err
    assert summary(tmp_path / "weak")["test/top1"] > summary(tmp_path / "strong")["test/top1"]
