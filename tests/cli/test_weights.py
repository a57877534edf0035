"""Exporting weights, and starting a run from them."""

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import pcn_dist
from tests.support.data import Trap
from tests.support.runs import on_tiny, refusal, succeed, train, weights

START = ["data.source=digits", "model.hidden=[32,16,10]", "train.max_batches=0", "inference.steps=1"]


@pytest.mark.parametrize("name", ["paper.pt", "ours.safetensors", None], ids=str)
def test_a_run_starts_from_exported_weights_or_another_run(paper_like, tmp_path, name):
    if name:
        succeed("export", paper_like, "-o", tmp_path / name)
    train(tmp_path / "run", *START, f"model.weights={tmp_path / name if name else paper_like}", config="cifar10-paper")
    assert_close(weights(tmp_path / "run"), weights(paper_like), rtol=0, atol=0)


def test_exports_open_with_torch_and_safetensors_alone(paper_like, tmp_path):
    for name in ("paper.pt", "ours.safetensors"):
        succeed("export", paper_like, "-o", tmp_path / name)
    theirs = torch.load(tmp_path / "paper.pt", weights_only=True)
    shapes = {"layers.0.W": (64, 32), "layers.1.W": (32, 16), "layers.2.W": (16, 10), "readout.weight": (10, 10)}
    assert {name: weight.shape for name, weight in theirs.items()} == shapes
    ours = safetensors.torch.load_file(tmp_path / "ours.safetensors")
    assert_close(pcn_dist.from_paper_state_dict(theirs).state_dict(), ours, rtol=0, atol=0)


def test_a_mismatch_is_refused_by_name_and_shape(paper_like, tmp_path):
    succeed("export", paper_like, "-o", tmp_path / "paper.pt")
    options = [*START, "model.hidden=[32,15,10]", f"model.weights={tmp_path}/paper.pt", f"run.dir={tmp_path}/run"]
    assert "layers.1.W has the shape [32, 16], not [32, 15]" in refusal("train", "cifar10-paper", *options)


def test_weights_are_never_unpickled_unsafely(tmp_path):
    torch.save({"up0.weight": Trap(tmp_path / "sprung")}, tmp_path / "trap.pt")
    assert "never unpickled" in refusal(
        "train", "digits", f"model.weights={tmp_path}/trap.pt", f"run.dir={tmp_path}/run"
    )
    assert not (tmp_path / "sprung").exists()


def test_an_export_that_cannot_be_or_would_harm_the_run_is_refused(both_ways):
    assert "Only a dense `readout` network" in refusal("export", both_ways, "--format", "paper")
    assert "would be overwritten" in refusal("export", both_ways, "-o", both_ways / "model.safetensors")


@pytest.mark.parametrize("kept_as", ["folder", "export", "model file"])
def test_weights_from_other_settings_draw_a_warning_that_names_them(tmp_path, tiny, kept_as):
    base = [*on_tiny(tiny), "train.max_batches=0"]
    train(tmp_path / "a", *base, "data.normalize=true")
    succeed("export", tmp_path / "a", "-o", tmp_path / "a.safetensors")
    base.append(
        f"model.weights={tmp_path}/"
        + {"folder": "a", "export": "a.safetensors", "model file": "a/model.safetensors"}[kept_as]
    )
    said = train(tmp_path / "b", *base, "model.activation=sigmoid").err
    assert "model.activation was gelu and is now sigmoid" in said and "data.normalize was True and is now False" in said
    assert "warning" not in train(tmp_path / "c", *base, "data.normalize=true").err


def test_partial_weights_load_what_fits_and_list_the_rest(tmp_path, tiny, folder_data):
    train(tmp_path / "ten", *on_tiny(tiny))
    options = [f"data.source={folder_data}", f"model.weights={tmp_path}/ten", "train.max_batches=0"]
    assert "model.partial_weights=true" in refusal("train", "digits", *options, f"run.dir={tmp_path}/five")
    said = train(tmp_path / "five", *options, "model.partial_weights=true").err
    assert "up2.bias has the shape [10], not [5]; up2.weight" in said and "up1" not in said
    assert torch.equal(weights(tmp_path / "five")["up1.weight"], weights(tmp_path / "ten")["up1.weight"])
