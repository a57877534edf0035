"""Which weights a run's folder gives, and which shards it keeps."""

import os
from dataclasses import asdict

import pytest
import torch

import pcn_dist
from pcn_dist.data.description import Description
from pcn_dist.runs.checkpoints import Checkpoint, Position
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.tensor_file import write_tensors
from pcn_dist.training import loop
from tests.support.runs import on_tiny, succeed, train, weights

DATA = Description(shape=(1,), sequences=False, classes=("a", "b"), white=None)


def after(batch):
    """Its one weight is the number of its batch."""
    return Checkpoint(Position(batch), {}, DATA, {"weight": torch.tensor([batch])}, {})


def run_with(path, model, checkpoints, status=None):
    folder = RunFolder(path)
    folder.checkpoints.folder.mkdir()
    folder.write_model(after(model))
    for batch in checkpoints:
        folder.checkpoints.save(after(batch), keep=9)
    if status:
        folder.write_summary({"status": status, "batches": model})
    return folder


@pytest.mark.parametrize(
    ("model", "checkpoints", "damaged", "expected"),
    [
        (9, [0], None, 9),
        (0, [0, 4], None, 4),
        (9, [], None, 9),
        (9, [4, 8], "model.safetensors", 8),
        (5, [4, 8], "checkpoints/batch-000000008.safetensors", 5),
        (5, [8], "checkpoints/batch-000000008.safetensors", 5),
    ],
)
def test_it_gives_the_newest_weights_that_are_whole(tmp_path, said, model, checkpoints, damaged, expected):
    folder = run_with(tmp_path, model, checkpoints)
    if damaged:
        os.truncate(tmp_path / damaged, 20)
    assert folder.read_model().weights["weight"] == expected
    assert "did not finish" in said.text and f"after batch {expected}." in said.text
    assert ("is damaged" in said.text) == bool(damaged)


@pytest.mark.parametrize(("status", "expected"), [("finished", 5), ("stopped", 5), ("diverged", 4), (None, 4)])
def test_an_earlier_releases_model_counts_if_its_job_ended_in_order(tmp_path, said, status, expected):
    folder = run_with(tmp_path, 5, [4], status)
    write_tensors(folder.model, after(5).weights, {"data": asdict(DATA)})
    assert folder.read_model().weights["weight"] == expected
    assert ("did not finish" in said.text) == (status != "finished")


def test_going_back_sets_a_later_model_aside(tmp_path):
    folder = run_with(tmp_path, 9, [4])
    folder.branch_off(Position(4))
    assert folder.read_model().weights["weight"] == 4


def test_a_run_that_dies_in_its_last_measure_gives_its_trained_weights(tmp_path, tiny, monkeypatch):
    overrides = [*on_tiny(tiny), "train.evaluate_every=0"]
    train(tmp_path, *overrides, "train.max_batches=0")
    monkeypatch.setattr(loop.Loop, "_salvage", lambda self: None)  # a kill leaves no time for that
    monkeypatch.setattr(loop, "measure_inference", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train(tmp_path, *overrides)
    torch.testing.assert_close(dict(pcn_dist.load(tmp_path).network.state_dict()), weights(tmp_path), rtol=0, atol=0)
    assert "its weights after batch 6" in succeed("export", tmp_path).err


@pytest.mark.parametrize("batches", [[2, 3, 4], [3, 4]])
def test_a_damaged_checkpoint_keeps_its_shards_only_until_the_run_has_passed_it(tmp_path, batches):
    checkpoints = RunFolder(tmp_path).checkpoints

    def save(batch):
        shards = checkpoints.new_shards_folder(batch)
        shards.mkdir(parents=True)
        checkpoints.save_sharded(after(batch), shards, {}, keep=2)
        return shards

    save(1)
    of_damaged = save(2)
    checkpoints.rewind(1)
    assert of_damaged.exists()
    written = [save(batch) for batch in batches]
    assert sorted(checkpoints.folder.glob("*.shards")) == written[-2:]


def test_a_node_sees_a_run_that_it_had_found_missing(tmp_path, monkeypatch):
    """As an NFS client does, this remembers a missing name until its parent is listed."""
    missing = set()
    stat, scandir = os.stat, os.scandir

    def remembering_stat(path, **options):
        for step in [*reversed(path.parents), path]:
            if step in missing or not os.access(step, os.F_OK):
                missing.add(step)
                raise FileNotFoundError(2, "No such file or directory")
        return stat(path, **options)

    def listing(path):
        remembering_stat(path)
        missing.difference_update([name for name in missing if name.parent == path])
        return scandir(path)

    folder = RunFolder(tmp_path / "runs/new")
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", remembering_stat)
        patch.setattr(os, "scandir", listing)
        assert not folder.is_run()
        folder.checkpoints.folder.mkdir(parents=True)
        folder.config.touch()
        assert not folder.is_run()
        assert RunFolder.existing(folder.path).is_run()
