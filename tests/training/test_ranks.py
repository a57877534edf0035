"""The number of ranks never changes the result. Every rank here is a real process."""

import json

import pytest
import safetensors.torch
from torch.testing import assert_close

from pcn_dist.runs.logs import read_traces
from tests.support import hooks
from tests.support.processes import Job, train_on
from tests.support.runs import history, on_tiny, summary, train, weights
from tests.support.variants import VARIANTS

# Adam would blow a gradient that is pure rounding up to a full step.
STEADY = ["learning.epsilon=1e-4", "data.flip=true", "data.shift=1"]
ROUNDING = {"rtol": 1e-3, "atol": 2e-5}


def assert_same_run(folder, expected):
    assert_close(weights(folder), weights(expected), **ROUNDING)
    assert_close(history(folder), history(expected), **ROUNDING)
    assert_close(*(read_traces(run / "energies.bin")[1].copy() for run in (folder, expected)), **ROUNDING)


def assert_replicas_are_equal(folder, ranks):
    for rank in range(ranks):
        assert_close(safetensors.torch.load_file(folder / f"replica-{rank}"), weights(folder), rtol=0, atol=0)


@pytest.mark.parametrize("name", VARIANTS)
def test_one_two_and_three_ranks_agree(tmp_path, tiny, name):
    overrides = [*VARIANTS[name].overrides, *on_tiny(tiny, VARIANTS[name].moves), *STEADY]
    train(tmp_path / "1", *overrides)
    for ranks in (2, 3):
        folder = tmp_path / str(ranks)
        train_on(ranks, folder, *overrides, prepare=hooks.keep_replicas)
        assert (summary(folder)["world_size"], summary(folder)["test/count"]) == (ranks, 7)
        assert_same_run(folder, tmp_path / "1")
        assert_replicas_are_equal(folder, ranks)


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_sharded_equals_allreduce(tmp_path, tiny, ranks):
    overrides = [*VARIANTS["sharded"].overrides, *on_tiny(tiny), "model.hidden=[9,3,2]"]  # fewer rows than ranks
    for sync in ("allreduce", "sharded"):
        train_on(ranks, tmp_path / sync, *overrides, f"learning.sync={sync}", prepare=hooks.keep_replicas)
        assert_replicas_are_equal(tmp_path / sync, ranks)
    assert_same_run(tmp_path / "sharded", tmp_path / "allreduce")


@pytest.mark.parametrize("steps", [2, 30])
def test_sharded_takes_two_gathers_however_many_steps(tmp_path, tiny, steps):
    """One more all-reduce carries the energies of the learning steps."""
    overrides = [*VARIANTS["readout"].overrides, *on_tiny(tiny), f"learning.steps={steps}", "train.max_batches=1"]
    for sync, expected in (("sharded", {"all_gather": 2, "all_reduce": 1}), ("allreduce", {"all_reduce": steps + 1})):
        output = train_on(2, tmp_path / sync, *overrides, f"learning.sync={sync}", prepare=hooks.count_collectives)
        assert json.loads((tmp_path / sync / "collectives.json").read_text()) == expected
        assert ("learning.sync=sharded gives the same result" in output) == (sync == "allreduce" and steps == 30)


@pytest.mark.parametrize("optimizer", ["optimizer: adamw", "optimizer: muon", "optimizer: sgd, momentum: 0.9"])
def test_a_shared_optimizer_resumes_on_any_number_of_ranks_and_under_either_mode(tmp_path, tiny, optimizer):
    overrides = [*on_tiny(tiny), *STEADY, "model.channels=[4]", f"learning={{{optimizer}, weight_decay: 0.1}}"]
    train(tmp_path / "alone", *overrides)
    for ranks, sync, batches in ((2, "sharded", 2), (2, "allreduce", 3), (3, "sharded", 5), (1, "sharded", 6)):
        train_on(ranks, tmp_path / "run", *overrides, f"learning.sync={sync}", f"train.max_batches={batches}")
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "alone"), **ROUNDING)


def test_the_energies_and_the_stop_flag_travel_with_the_gradients(tmp_path, tiny):
    train_on(2, tmp_path, *on_tiny(tiny), prepare=hooks.count_collectives)
    assert json.loads((tmp_path / "collectives.json").read_text()) == {"all_reduce": 1}


@pytest.mark.parametrize("name", ["discriminative", "sharded", "shared-optimizer", "incremental"])
def test_graphs_with_collectives_between_them_equal_one_eager_process(tmp_path, tiny, name):
    overrides = [*VARIANTS[name].overrides, *on_tiny(tiny), *STEADY, "inference.steps=2", "train.max_batches=3"]
    train(tmp_path / "alone", *overrides)
    assert "Cannot compile" not in train_on(
        2, tmp_path / "two", *overrides, "train.compile=true", prepare=hooks.trace_only
    )
    assert_same_run(tmp_path / "two", tmp_path / "alone")


@pytest.mark.parametrize(("wire", "tolerance"), [("fp32", 1e-3), ("bf16", 0.02)])
def test_overlapped_buckets_on_either_wire(tmp_path, tiny, wire, tolerance):
    overrides = [*on_tiny(tiny), "model.hidden=[600,600,600]", "learning={optimizer: sgd, rate: 0.1}"]
    overrides += ["train.precision=fp32", "inference.rate=0.3"]
    train(tmp_path / "start", *overrides, "train.max_batches=0")
    train(tmp_path / "alone", *overrides)
    train_on(2, tmp_path / "two", *overrides, f"learning.wire={wire}", prepare=hooks.keep_replicas)
    assert_replicas_are_equal(tmp_path / "two", 2)
    start, alone, two = (weights(tmp_path / name) for name in ("start", "alone", "two"))
    for name in start:
        assert (two[name] - alone[name]).norm() < tolerance * (alone[name] - start[name]).norm()


def test_divergence_stops_every_rank(tmp_path):
    with Job(tmp_path, "model.kind=readout", "inference={steps: 50, rate: 1000}") as job:
        assert job.wait() == [1, 1]
    assert summary(tmp_path)["status"] == "diverged"


def test_processes_that_would_each_train_their_own_model_are_refused(tmp_path):
    with Job(tmp_path / "run", ranks=1, prepare=hooks.join_nobody) as job:
        assert job.wait() == [2] and "each would train a model of its own" in job.output


def test_auto_precision_follows_the_launcher(tmp_path, tiny, monkeypatch):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "bf16")
    train_on(2, tmp_path, *on_tiny(tiny))
    assert summary(tmp_path)["precision"] == "bf16"
