"""Seeing and clearing the cache, and showing progress."""

import json

from pcn_dist.data import cache
from pcn_dist.locks import this_process
from tests.support.data import pictures, save_tree
from tests.support.runs import succeed, train


def test_the_cache_can_be_seen_and_cleared_of_nothing_but_decoded_data(tmp_path):
    place = f"data.cache={tmp_path}/cache"
    train(tmp_path / "run", place, "train.max_batches=0")
    (tmp_path / "cache/downloads").mkdir()
    assert "digits" in (listing := succeed("cache", place).out) and "1 entry" in listing
    succeed("cache", "--clear", place)
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["downloads"]


def test_only_a_dead_builders_scratch_is_removed(tmp_path):
    owners = {"live": {}, "elsewhere": {"host": "another node", "pid": 2**22}, "dead": {"born": 0}}
    for name, differences in owners.items():
        (tmp_path / f"{name}.partial").mkdir()
        (tmp_path / f"{name}.partial/owner.json").write_text(json.dumps(this_process() | differences))
    cache.remove_abandoned_scratch(tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {"live", "elsewhere"}


def test_long_decoding_and_evaluation_show_progress(tmp_path, monkeypatch):
    monkeypatch.setattr("pcn_dist.progress.QUIET_SECONDS", 0)
    said = train(
        tmp_path / "run", f"data.source={save_tree(tmp_path / 'data', *pictures())}", "train.max_batches=1"
    ).err
    assert "Decoding train: 30/30 (100%)" in said and "Evaluating on the test split: 6/6" in said
