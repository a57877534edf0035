"""On real ranks, a pipeline gives the gradient of the loss in one process, which takes each micro-batch as a call."""

import functools

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from pcn_dist import PredictiveCodingLoss
from tests.loss import on_stages
from tests.loss.on_stages import CASES, CASES_WITH_REPLICAS, MICRO_BATCHES
from tests.loss.support import distance
from tests.support.processes import script_on


@pytest.fixture(scope="module")
def on(tmp_path_factory):
    @functools.cache
    def results(ranks):
        folder = tmp_path_factory.mktemp("stages")
        script_on(ranks, on_stages.__file__, folder)
        return [torch.load(folder / f"{rank}.pt") for rank in range(ranks)]

    return results


def in_one_process(case, replicas=1):
    model = on_stages.new_model(case.model)
    extras = on_stages.Extras(case, model)
    criteria = [PredictiveCodingLoss(model, **extras.keywords) for _ in range(replicas)]
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for step in range(2):
        optimizer.zero_grad()
        losses, metrics = [], []
        for replica, criterion in enumerate(criteria):
            for x, y in zip(*(part.chunk(MICRO_BATCHES) for part in on_stages.data(case, step, replica)), strict=True):
                with on_stages.precision_of(case):
                    losses.append(criterion(lambda x=x, y=y: extras.loss(model(x), y)))
                (losses[-1] / (MICRO_BATCHES * replicas)).backward()
                metrics.append(criterion.metrics)
        optimizer.step()
    gradients = {name: weight.grad for name, weight in model.named_parameters() if weight.grad is not None}
    means = {key: torch.stack([each[key] for each in metrics]).mean() for key in metrics[0]}
    return gradients, dict(model.named_buffers()), losses, means, criteria[0].state_dict(), extras.gradients()


def joined(results, name, part):
    return {key: value for result in results for key, value in result[name][part].items()}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("ranks", [2, 3])
def test_uneven_stages_give_what_the_loss_does(on, ranks, name):
    case, results = CASES[name], on(ranks)
    gradients, buffers, losses, metrics, state, extras = in_one_process(case)
    found = joined(results, name, "gradients")
    assert distance({key: found[key] for key in gradients}, gradients) < (0.02 if name == "autocast" else 1e-12)
    assert found.keys() == gradients.keys()
    assert all(result[name]["state"] == state for result in results)
    if name == "autocast":
        return
    assert_close(joined(results, name, "buffers"), buffers)
    last = results[-1][name]
    assert_close(last["losses"], losses)
    if extras:  # the schedule averages only its own weights' gradients, as it does under backprop
        extras["temperature"] *= MICRO_BATCHES
        assert_close(joined(results, name, "extras"), extras)
    else:
        assert_close(F.cross_entropy(last["outputs"], on_stages.data(case, 1)[1]), torch.stack(losses).mean())
    assert_close(last["metrics"]["settled_loss"], metrics["settled_loss"])
    energies = {f"energy/{key.split('/')[-1]}": v for key, v in joined(results, name, "metrics").items() if "/" in key}
    assert_close(energies, {key: value for key, value in metrics.items() if "/" in key})


@pytest.mark.parametrize("name", CASES_WITH_REPLICAS)
def test_replicas_of_a_pipeline_average_their_gradients(on, name):
    gradients, *_ = in_one_process(CASES_WITH_REPLICAS[name], replicas=2)
    for replica in (on(4)[:2], on(4)[2:]):
        assert_close(joined(replica, name, "gradients"), gradients, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("ranks", [2, 3])
def test_without_a_reach_a_rank_sends_only_its_edges_to_its_neighbours(on, ranks):
    each_way = 3 * 4 * MICRO_BATCHES * 6  # steps, samples and features
    for rank, result in enumerate(on(ranks)):
        neighbours = {other: each_way for other in (rank - 1, rank + 1) if 0 <= other < ranks}
        assert result["Schedule1F1B, positive, fixed"]["traffic"] == neighbours
        assert result["Schedule1F1B, positive, reach"]["traffic"] == neighbours | {"c10d.allreduce_.default": 1}


def test_what_cannot_settle_is_refused_by_name(on):
    for result in on(2):
        assert "ScheduleInterleavedZeroBubble splits" in result["zero bubble"]
        assert "method='error'" in result["descent"]
        assert "matches no module of any stage" in result["misspelt"]


def test_a_block_that_other_stages_repeat_gets_a_latent(on):
    latents = [result["default"].splitlines()[2:] for result in on(3)]
    assert latents == [["  stage (_Plain)"], ["  blocks.0 (Block)"], []]
