"""On two real ranks, DDP and FSDP2 give the weights of a mean taken by hand."""

import functools

import pytest
import torch
from torch.testing import assert_close

from tests.loss import on_ranks
from tests.loss.support import closure_of
from tests.support.gpus import gpu_environment, gpu_marks
from tests.support.processes import launch

pytestmark = pytest.mark.xdist_group("loss on ranks")


@pytest.fixture(scope="module", params=["cpu", pytest.param("cuda", marks=gpu_marks(2))])
def results(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("ranks") / "results.pt"
    options = {"config": "multi_gpu", "env": gpu_environment()} if request.param == "cuda" else {}
    job = launch(path, request.param, program=["-m", "tests.loss.on_ranks"], **options)
    output = job.communicate(timeout=400)[0]
    assert job.returncode == 0, output
    return torch.load(path, map_location="cpu")


@functools.cache
def by_hand(has_spare, method, calls):
    model = on_ranks.new_model("ddp, unused" if has_spare else "ddp", None)
    criteria = [on_ranks.new_criterion(model, method) for _ in range(2)]
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
    for step in range(on_ranks.STEPS):
        for call in range(calls):
            for rank, criterion in enumerate(criteria):
                (criterion(closure_of(model, *on_ranks.shard(step, call, rank))) / (2 * calls)).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model.state_dict()


@pytest.mark.parametrize("wrapper", on_ranks.WRAPPERS)
def test_two_ranks_give_the_mean_taken_by_hand(results, wrapper):
    for case in [case for case in on_ranks.CASES if case[0] == wrapper]:
        expected = by_hand(wrapper == "ddp, unused", case[1], case[3])
        assert_close(results[str(case)], expected, rtol=1e-9, atol=1e-11, msg=lambda text, case=case: f"{case}: {text}")


def test_a_static_graph_is_refused_by_name(results):
    assert "Leave static_graph off" in results["static graph"]


def test_ddps_broadcast_of_buffers_does_not_spoil_the_graph(results):
    assert_close(*results["batch norm"])


def test_under_join_a_rank_with_no_batch_left_adds_zeros(results):
    model = on_ranks.new_model("ddp", None)
    criteria = [on_ranks.new_criterion(model, "inversion") for _ in range(2)]
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for step in range(on_ranks.STEPS + 1):
        for rank in [0, 1] if step < on_ranks.STEPS else [1]:
            (criteria[rank](closure_of(model, *on_ranks.shard(step, 0, rank))) / 2).backward()
        optimizer.step()
        optimizer.zero_grad()
    assert_close(results["join"], dict(model.named_parameters()), rtol=1e-9, atol=1e-11)
