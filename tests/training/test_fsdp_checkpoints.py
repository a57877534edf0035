"""Checkpoints of format version 2: stopping, damage, other numbers of ranks, and use in one process."""

import json
import os
import pickle
import re
import shutil
from functools import partial

import pytest
import safetensors
import safetensors.torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist.runs.shard_files import open_shards
from tests.support import hooks
from tests.support.processes import Job, train_on, wait_until
from tests.support.runs import history, on_tiny, succeed, summary, train, weights, without_report
from tests.training.test_fsdp import FSDP, module, on_text

BACKPROP = "learning={rule: backprop, nudging: none}"  # it is quicker, and checkpoints do not depend on the rule


@pytest.fixture(scope="module")
def overrides(tmp_path_factory):
    return [*on_text(tmp_path_factory.mktemp("text")), FSDP, "checkpoint.every=2", BACKPROP]


@pytest.fixture(scope="module")
def whole(tmp_path_factory, overrides):
    folder = tmp_path_factory.mktemp("whole")
    train_on(2, folder, *overrides)
    return folder


@pytest.fixture(scope="module")
def stopped(tmp_path_factory, overrides):
    """A run of two ranks with checkpoints after batches 2 and 3. A signal stopped it inside a slow fourth batch."""
    folder = tmp_path_factory.mktemp("stopped")
    train_on(2, folder, *overrides, prepare=partial(snapshot_always_and_hang_in_batch, 4))
    return folder


def snapshot_always_and_hang_in_batch(number):
    pcn_dist.training.recorder.Recorder.wants_snapshot = lambda recorder: True
    pcn_dist.training.loop._SLOW_SECONDS = 0
    hooks.during_batch(number, "slow SIGTERM", rank=1)


def copy_of(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "run")


def batches_saved(folder):
    """Those of the checkpoints' files, which must be those of the folders of shards too."""
    files, shards = (sorted(folder.glob(f"checkpoints/*.{suffix}")) for suffix in ("safetensors", "shards"))
    assert [path.name[:15] for path in files] == [path.name[:15] for path in shards]
    return [int(path.name[6:15]) for path in files]


def format_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return json.loads(file.metadata()["pcn_dist"])["format_version"]


def assert_bitwise_equal(folder, expected):
    assert_close(weights(folder), weights(expected), rtol=0, atol=0)


def test_only_checkpoints_have_version_2_and_each_rank_writes_its_part(whole):
    assert batches_saved(whole) == [4, 6]
    assert {format_of(path) for path in whole.glob("checkpoints/*.safetensors")} == {2}
    assert format_of(whole / "model.safetensors") == 1
    (shards,) = whole.glob("checkpoints/batch-000000006.*.shards")
    assert sorted(path.name for path in shards.iterdir()) == [".metadata", "__0_0.distcp", "__1_0.distcp"]


def test_a_signal_during_a_slow_batch_saves_the_last_snapshot_and_resumes_bitwise(tmp_path, overrides, stopped, whole):
    assert (summary(stopped)["status"], batches_saved(stopped)) == ("stopped", [2, 3])
    run = copy_of(stopped, tmp_path)
    assert "Resuming from batch 3" in train_on(2, run, *overrides)
    assert_bitwise_equal(run, whole)
    assert history(run) == history(whole)


@pytest.mark.parametrize(("ranks", "sync"), [(3, "fsdp"), (1, "fsdp"), (2, "allreduce")])
def test_it_resumes_on_any_number_of_ranks_and_without_sharding(tmp_path, overrides, stopped, whole, ranks, sync):
    run = copy_of(stopped, tmp_path)
    assert "Resuming from batch 3" in train_on(ranks, run, *overrides, f"learning.sync={sync}")
    assert_close(weights(run), weights(whole), rtol=1e-3, atol=2e-5)


def test_an_ordinary_run_goes_on_in_shards(tmp_path, overrides, whole):
    train(tmp_path, *overrides, "learning.sync=allreduce", "train.max_batches=3")
    assert format_of(tmp_path / "checkpoints/batch-000000003.safetensors") == 1
    assert "Resuming from batch 3" in train_on(3, tmp_path, *overrides)
    assert_close(weights(tmp_path), weights(whole), rtol=1e-3, atol=2e-5)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage"), [("__1_0.distcp", flip_a_bit), ("__0_0.distcp", os.unlink), (".metadata", flip_a_bit)]
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, stopped, said, name, damage):
    run = copy_of(stopped, tmp_path)
    damage(next(run.glob(f"checkpoints/batch-000000003.*.shards/{name}")))
    before = pcn_dist.load(stopped, checkpoint=2).network.state_dict()
    assert_close(pcn_dist.load(run).network.state_dict(), before, rtol=0, atol=0)
    assert f"{name} is missing, or its checksum does not match" in said.text


def test_a_run_with_a_damaged_checkpoint_ends_on_the_same_bits(tmp_path, overrides, stopped, whole):
    run = copy_of(stopped, tmp_path)
    flip_a_bit(next(run.glob("checkpoints/batch-000000003.*.shards/__1_0.distcp")))
    output = train_on(2, run, *overrides)
    assert "is damaged" in output and "Resuming from batch 2" in output
    assert_bitwise_equal(run, whole)


def fill_the_disk_of_the_second_rank():
    if os.environ["RANK"] == "1":
        hooks.limit_file_size(20_000)


def test_a_rank_that_cannot_write_fails_the_job_and_leaves_the_last_checkpoint_whole(tmp_path, overrides, stopped):
    run = copy_of(stopped, tmp_path)
    with Job(run, *overrides, prepare=fill_the_disk_of_the_second_rank) as job:
        job.ranks[0].join(120)
        assert job.ranks[0].exitcode == 1 and "error: Cannot write" in job.output and "Traceback" not in job.output
    assert "Resuming from batch 3" in train(run, *overrides, "train.max_batches=3").err
    assert batches_saved(run) == [2, 3]


def test_a_killed_rank_fails_the_job_with_a_message(tmp_path, overrides):
    with Job(tmp_path, *overrides, prepare=partial(hooks.during_batch, 4, "SIGKILL", 1)) as job:
        wait_until(lambda: not job.ranks[0].is_alive())
        assert job.ranks[0].exitcode == 1 and "lost contact" in job.output and "Traceback" not in job.output
    assert batches_saved(tmp_path) == [2]


def test_going_back_sets_the_later_shards_aside(tmp_path, stopped):
    run = copy_of(stopped, tmp_path)
    with without_report():
        succeed("resume", run, "--checkpoint", 2, "learning.rate=0.001", "train.max_batches=2")
    assert batches_saved(run / "abandoned/1") == [3]
    assert [path.name for path in (run / "checkpoints").iterdir()] == ["batch-000000002.safetensors"]


def test_one_process_evaluates_generates_exports_and_loads(tmp_path, stopped, whole):
    assert json.loads(succeed("evaluate", whole, "--checkpoint", 6).out)["test/loss"] == pytest.approx(
        summary(whole)["test/loss"], rel=1e-5
    )
    assert_close(pcn_dist.load(whole, checkpoint=6).network.state_dict(), weights(whole), rtol=0, atol=0)
    assert not (stopped / "model.safetensors").exists()
    assert succeed("generate", stopped, "--prompt", "abc").out.startswith("abc")
    succeed("export", stopped, "-o", tmp_path / "plain.safetensors")
    exported = safetensors.torch.load_file(tmp_path / "plain.safetensors")
    assert_close(exported, pcn_dist.load(stopped, checkpoint=3).network.state_dict(), rtol=0, atol=0)


def test_one_process_predicts(tmp_path, tiny):
    train_on(2, tmp_path, *module("models:ResNet"), *on_tiny(tiny), FSDP, "train.max_batches=1")
    from_model = succeed("predict", tmp_path, tiny["still"]).out
    assert len(from_model.splitlines()) == 1 + 7
    assert succeed("predict", tmp_path, tiny["still"], "--checkpoint", 1).out == from_model


def test_metadata_that_holds_other_objects_is_never_unpickled(tmp_path):
    (tmp_path / ".metadata").write_bytes(pickle.dumps(os.getcwd))
    with pytest.raises(pcn_dist.InputError, match="never unpickled"):
        open_shards(tmp_path)


def test_metadata_from_a_later_python_opens(tmp_path, stopped):
    """Python 3.13 pickles a path as a class of `pathlib._local`, which earlier ones lack."""
    (stored,) = stopped.glob("checkpoints/batch-000000003.*.shards")
    shards = shutil.copytree(stored, tmp_path / "shards")
    # Protocol 2 names each class in plain text.
    metadata = pickle.dumps(pickle.loads((stored / ".metadata").read_bytes()), protocol=2)
    metadata, paths = re.subn(rb"cpathlib[._a-z]*\n", b"cpathlib._local\n", metadata)
    (shards / ".metadata").write_bytes(metadata)
    assert paths == 1
    assert_close(dict(open_shards(shards)), dict(open_shards(stored)), rtol=0, atol=0)
