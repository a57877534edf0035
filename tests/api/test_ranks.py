"""A user's own loop on two real ranks, started by `accelerate launch`."""

import pytest
import torch
from torch.testing import assert_close

from tests.api.on_ranks import CASES, CUTS, X, Y, trainer_of
from tests.support.processes import launch

pytestmark = pytest.mark.xdist_group("own loop")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    job = launch(folder, program=["-m", "tests.api.on_ranks"])
    output = job.communicate(timeout=300)[0]
    assert job.returncode == 0, output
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


def test_learning_alone_among_ranks_warns_once(found):
    assert ["drift apart" in warning for warning in found[0]["warnings"]] == [True]
