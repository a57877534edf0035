import json
import shutil
from functools import partial

import numpy as np
import pytest
import safetensors
import torch
from torch.testing import assert_close

import pcn_dist
from pcn_dist.distributed import hardware
from pcn_dist.runs import tensor_file
from tests.support import hooks
from tests.support.processes import Job, batches_logged, train_on, wait_until
from tests.support.runs import REPOSITORY, history, metrics, on_tiny, refusal, succeed, summary, train, weights
from tests.support.variants import VARIANTS

AUGMENTED = ["data.flip=true", "data.shift=1", "data.normalize=true"]  # the recipe has AdamW and a schedule


def assert_bitwise_equal(folder, expected):
    assert_close(weights(folder), weights(expected), rtol=0, atol=0)


def checkpoints(folder):
    return sorted((folder / "checkpoints").glob("*.safetensors"))


def flip_a_bit(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_resumes_mid_epoch_bitwise(tmp_path, tiny, name):
    overrides = [*VARIANTS[name].overrides, *on_tiny(tiny, VARIANTS[name].moves), *AUGMENTED]
    train(tmp_path / "whole", *overrides)
    train(tmp_path / "parts", *overrides, "train.max_batches=2")
    assert "Resuming from batch 2" in train(tmp_path / "parts", *overrides).err
    assert_bitwise_equal(tmp_path / "parts", tmp_path / "whole")
    assert (tmp_path / "parts/energies.bin").read_bytes() == (tmp_path / "whole/energies.bin").read_bytes()


def test_a_stopped_run_resumes_bitwise_on_two_ranks_and_up_to_rounding_on_three(tmp_path, tiny):
    overrides = [*on_tiny(tiny), *AUGMENTED, "learning.epsilon=1e-4"]
    train_on(2, tmp_path / "whole", *overrides)
    train_on(2, tmp_path / "2", *overrides, prepare=partial(hooks.during_batch, 2, "stop file"))
    assert summary(tmp_path / "2")["status"] == "stopped" and summary(tmp_path / "2")["batches"] in (2, 3)
    shutil.copytree(tmp_path / "2", tmp_path / "3")
    for ranks in (2, 3):
        train_on(ranks, tmp_path / str(ranks), *overrides)
    assert_bitwise_equal(tmp_path / "2", tmp_path / "whole")
    assert history(tmp_path / "2") == history(tmp_path / "whole")
    assert_close(weights(tmp_path / "3"), weights(tmp_path / "whole"), rtol=1e-3, atol=2e-5)


def test_more_epochs_go_on_and_a_finished_run_is_left_alone(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "learning={schedule: constant, warmup: 0}"]
    train(tmp_path / "whole", *overrides)
    train(tmp_path / "parts", *overrides, "train.epochs=1")
    train(tmp_path / "parts", *overrides)
    assert_bitwise_equal(tmp_path / "parts", tmp_path / "whole")
    files = {path: path.read_bytes() for path in (tmp_path / "parts").rglob("*") if path.is_file()}
    assert "already finished" in train(tmp_path / "parts", *overrides).err
    assert {path: path.read_bytes() for path in files} == files


def test_a_changed_setting_or_changed_data_is_refused_by_name(tmp_path, tiny):
    run = [f"run.dir={tmp_path}/run", *on_tiny(tiny)]
    train(tmp_path / "run", *on_tiny(tiny), "train.max_batches=2")
    message = refusal("train", "digits", *run, "learning.rate=0.1", "run.seed=3")
    assert "learning.rate was 0.005 and is now 0.1" in message and "run.seed was 0 and is now 3" in message
    arrays = dict(np.load(tiny["still"]))
    np.savez(tmp_path / "other.npz", **arrays | {"x_train": arrays["x_train"][::-1]})
    assert "does not hold the data" in refusal("train", "digits", *run, f"data.source={tmp_path}/other.npz")
    shutil.copy(tiny["still"], tmp_path / "moved.npz")
    assert "Resuming" in train(tmp_path / "run", *on_tiny(tiny), f"data.source={tmp_path}/moved.npz").err


@pytest.mark.parametrize(
    "damage",
    [
        partial(flip_a_bit, position=-1),
        lambda path: flip_a_bit(path, path.read_bytes().index(b'samples\\": ') + 12),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(b""),
    ],
    ids=["a weight", "the record", "truncated", "empty"],
)
def test_a_damaged_newest_checkpoint_falls_back_to_the_one_before(tmp_path, tiny, damage):
    overrides = [*on_tiny(tiny), "checkpoint.every=2"]
    train(tmp_path / "whole", *overrides)
    train(tmp_path / "run", *overrides, "train.max_batches=4")
    damage(checkpoints(tmp_path / "run")[-1])
    result = train(tmp_path / "run", *overrides)
    assert "warning: " in result.err and "is damaged" in result.err and "Resuming from batch 2" in result.err
    assert_bitwise_equal(tmp_path / "run", tmp_path / "whole")
    assert history(tmp_path / "run") == history(tmp_path / "whole")


def test_a_run_with_no_whole_checkpoint_is_not_silently_started_again(tmp_path, tiny):
    train(tmp_path, *on_tiny(tiny), "train.max_batches=2")
    flip_a_bit(checkpoints(tmp_path)[0], -1)
    assert "No checkpoint of this run is whole" in refusal("train", "digits", f"run.dir={tmp_path}", *on_tiny(tiny))
    assert len(metrics(tmp_path)) == 2


@pytest.mark.parametrize(
    ("options", "kept"),
    [("every: 2, keep: 9", [2, 4, 6]), ("every: 1, keep: 2", [5, 6]), ("seconds: 1e-9, keep: 3", [4, 5, 6]), ("", [6])],
)
def test_which_checkpoints_are_written_and_kept(tmp_path, tiny, options, kept):
    train(tmp_path, *on_tiny(tiny), f"checkpoint={{{options}}}")
    assert [int(path.stem.removeprefix("batch-")) for path in checkpoints(tmp_path)] == kept


def test_a_write_that_runs_out_of_room_leaves_the_last_checkpoint_whole(tmp_path, tiny):
    overrides = [*on_tiny(tiny), "checkpoint={every: 1, keep: 1}"]
    train(tmp_path / "whole", *overrides)
    train(tmp_path / "run", *overrides, "train.max_batches=2")
    (last,) = checkpoints(tmp_path / "run")
    stored = last.read_bytes()
    with Job(tmp_path / "run", *overrides, ranks=1, prepare=partial(hooks.limit_file_size, len(stored) // 2)) as job:
        assert job.wait() == [1] and "error: Cannot write" in job.output and "Traceback" not in job.output
    assert list(last.parent.iterdir()) == [last] and last.read_bytes() == stored
    train(tmp_path / "run", *overrides)
    assert_bitwise_equal(tmp_path / "run", tmp_path / "whole")


def test_a_live_job_keeps_its_folder_and_a_dead_one_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr("pcn_dist.runs.folder._LOCK_WAIT_SECONDS", 0.2)
    overrides = ["train.epochs=100000", "checkpoint.every=5"]
    with Job(tmp_path, *overrides, ranks=1) as job:
        wait_until(lambda: batches_logged(tmp_path) > 5)
        assert "Another job is training" in refusal("train", "digits", f"run.dir={tmp_path}", *overrides)
        job.ranks[0].kill()
        job.wait()
    last = batches_logged(tmp_path) + 2
    train(tmp_path, *overrides, f"train.max_batches={last}")
    assert [row["batch"] for row in metrics(tmp_path)] == list(range(1, last + 1))


def test_a_folder_with_the_users_own_files_is_not_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    assert "would be overwritten" in refusal("train", "digits", f"run.dir={tmp_path}")
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_a_newer_format_is_refused_and_not_taken_for_damage(tmp_path, tiny, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tensor_file, "FORMAT_VERSION", tensor_file.FORMAT_VERSION + 1)
        train(tmp_path, *on_tiny(tiny), "train.max_batches=1")
    assert "Upgrade pcn-dist" in refusal("train", "digits", f"run.dir={tmp_path}", *on_tiny(tiny))


def test_a_bf16_run_keeps_its_precision_on_a_cpu_without_bf16_and_warns(tmp_path, tiny, monkeypatch):
    monkeypatch.setattr(hardware, "cpu_has_bf16", lambda: True)
    assert "slower" not in train(tmp_path, *on_tiny(tiny), "train.precision=bf16", "train.max_batches=1").err
    monkeypatch.setattr(hardware, "cpu_has_bf16", lambda: False)
    assert "bf16 may be many times slower" in train(tmp_path, *on_tiny(tiny)).err
    assert summary(tmp_path)["precision"] == "bf16"


def test_a_version_1_run_loads_and_resumes(tmp_path):
    """The fixture is never made again: it stands for the runs that users have stored."""
    stored = shutil.copytree(REPOSITORY / "tests/fixtures/run-v1", tmp_path / "stored")
    with safetensors.safe_open(checkpoints(stored)[-1], "pt") as file:
        assert json.loads(file.metadata()["pcn_dist"])["format_version"] == 1
    assert_close(pcn_dist.load(stored).network.state_dict(), weights(stored), rtol=0, atol=0)
    assert pcn_dist.load(stored).predict(torch.zeros(2, 8, 8)).shape == (2,)
    succeed("report", stored)
    config = shutil.copy(stored / "config.yaml", tmp_path / "config.yaml")
    assert "Resuming from batch 4" in train(stored, config=config).err
    train(tmp_path / "fresh", config=config)
    assert_close(weights(stored), weights(tmp_path / "fresh"), rtol=1e-3, atol=1e-4)
    assert [row["batch"] for row in metrics(stored)] == [row["batch"] for row in metrics(tmp_path / "fresh")]
