"""Locks where `flock` is missing, or holds only within a node."""

import fcntl
import json

import pytest

from pcn_dist import locks
from pcn_dist.errors import RunError
from pcn_dist.locks import Busy, Lock
from pcn_dist.runs.folder import RunFolder
from tests.support.runs import on_tiny, train


@pytest.fixture(autouse=True)
def quickly_and_without_flock(monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(locks, "SILENT_SECONDS", 1.5)
    monkeypatch.setattr(fcntl, "flock", pytest.fail)


def move_to_another_node(monkeypatch):
    monkeypatch.setattr(locks.socket, "gethostname", lambda: "another node")


def test_a_live_holder_on_another_node_keeps_its_lock(tmp_path, monkeypatch):
    (holder := Lock(tmp_path / "lock")).acquire()
    move_to_another_node(monkeypatch)
    with pytest.raises(Busy):
        Lock(tmp_path / "lock").acquire(2)
    assert holder.is_held
    holder.release()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("left", [{"born": 0}, {"host": "another node"}, None], ids=["here", "elsewhere", "cut short"])
def test_a_dead_job_never_blocks_its_successor(tmp_path, tiny, left):
    (tmp_path / "checkpoints").mkdir()
    holder = locks.this_process() | {"path": str(tmp_path / ".holder")}
    (tmp_path / ".holder").write_text(json.dumps(holder | left) if left else "")
    assert "finished" in train(tmp_path, *on_tiny(tiny), f"data.cache={tmp_path}/cache").err


def test_a_job_that_was_taken_for_dead_gives_way(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 1000)
    sleeper, successor = RunFolder(tmp_path), RunFolder(tmp_path)
    sleeper.claim()
    move_to_another_node(monkeypatch)
    successor.claim()
    with pytest.raises(RunError, match="taken over"):
        sleeper.check_claim()
    sleeper.release()
    successor.check_claim()
    successor.release()
