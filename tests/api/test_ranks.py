"""A user's own loop on two real ranks."""

import pytest
import torch
from torch.testing import assert_close

from tests.api import on_ranks
from tests.api.on_ranks import CASES, CUTS, IMAGES, X, Y, hooked_trainer, loaders, trainer_of
from tests.support.processes import script_on


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    script_on(2, on_ranks.__file__, folder)
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


@pytest.mark.parametrize("name", CASES)
def test_uneven_and_empty_shards_from_different_weights_equal_one_process(found, name):
    alone = trainer_of(name)
    for _ in CUTS:
        alone.step(X, Y)
    assert_close(found[0][name]["network"], found[1][name]["network"], rtol=0, atol=0)
    assert_close(found[0][name]["network"], alone.network.state_dict(), rtol=1e-8, atol=1e-10)
    if name == "sharded":
        assert_close(found[1][name]["optimizer"], alone.state_dict()["optimizer"], rtol=1e-8, atol=1e-10)


def test_the_samples_that_a_prepared_loader_repeats_do_not_count(found):
    alone = trainer_of("adam")
    for rows in (slice(8), slice(8, None)):
        alone.step(X[rows], Y[rows])
    assert_close(found[0]["padded"]["network"], alone.network.state_dict(), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", ["stream", "sampler"])
def test_a_prepared_loader_counts_each_draw_once(found, name):
    alone = trainer_of("rows" if name == "sampler" else "adam")
    for x, y in loaders(8)[name]:
        alone.step(x, y)
    assert_close(found[0][name]["network"], alone.network.state_dict(), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("sync", ["allreduce", "sharded"])
def test_a_hooked_model_in_buckets_equals_one_process(found, sync):
    alone = hooked_trainer()
    for _ in range(2):
        alone.step(IMAGES, Y)
    for own in found:
        assert_close(own[f"hooked, {sync}"], alone.state_dict(), rtol=1e-7, atol=1e-9)


def test_learning_alone_among_ranks_warns_once(found):
    ((message, file),) = found[0]["warnings"]
    assert "drift apart" in message and file == on_ranks.__file__
