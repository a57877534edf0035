"""A module's step on several ranks: a named class under FSDP2, and the buckets that leave during the backward pass."""

import shutil
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.engine.updates import all_reduce
from pcn_dist.errors import RunError
from tests.support import hooks
from tests.support.processes import Job, train_on
from tests.support.runs import train, weights
from tests.training.test_fsdp import FSDP, on_text


def test_nadam_that_is_killed_under_fsdp_resumes_as_if_undisturbed(tmp_path):
    named = ["learning.optimizer=torch.optim:NAdam", "learning.optimizer_args={eps: 1e-4}", "checkpoint.every=2"]
    overrides = [*on_text(tmp_path), FSDP, *named]
    train_on(2, tmp_path / "whole", *overrides)
    with Job(tmp_path / "killed", *overrides, prepare=partial(hooks.during_batch, 4, "SIGKILL")) as job:
        assert any(job.wait())
    shutil.copytree(tmp_path / "killed", tmp_path / "alone")

    assert "Resuming from batch 2" in train_on(2, tmp_path / "killed", *overrides)
    assert_close(weights(tmp_path / "killed"), weights(tmp_path / "whole"), rtol=0, atol=0)
    train(tmp_path / "alone", *overrides, "train.max_batches=4")
    assert "Resuming from batch 4" in train_on(3, shutil.copytree(tmp_path / "alone", tmp_path / "back"), *overrides)
    train(tmp_path / "alone", *overrides)
    for name in ("alone", "back"):
        assert_close(weights(tmp_path / name), weights(tmp_path / "whole"), rtol=1e-4, atol=1e-6)


def test_a_state_that_cannot_be_sharded_is_refused_by_name(tmp_path):
    with Job(tmp_path / "run", *on_text(tmp_path), FSDP, "learning.optimizer=torch.optim:Adafactor") as job:
        assert job.wait() == [2, 2]
        assert "torch.optim:Adafactor" in job.output and "fsdp" in job.output


class Doubling(Communicator):
    """Two ranks that have the same gradients. It notes how many weights had one when each sum began."""

    size = 2

    def __init__(self, model):
        self.model, self.finished = model, []

    def start_sum(self, tensor):
        self.finished.append(sum(weight.grad is not None for weight in self.model.parameters()))
        sent = tensor.clone()
        return lambda: tensor.copy_(2 * sent)


def summed_gradients(sync, model, loss_of):
    model.zero_grad()
    loss_of().backward()
    expected = [None if weight.grad is None else 2 * weight.grad for weight in model.parameters()]
    model.zero_grad()
    sync.group.finished.clear()
    with sync.during_backward(is_last=True):
        loss_of().backward()
    assert_close(sync.sum([weight.grad for weight in model.parameters()], None).gradients, expected)
    return sync.group.finished


@pytest.fixture
def layers(monkeypatch):
    monkeypatch.setattr(all_reduce, "BUCKET", 16)
    model = nn.Sequential(*(nn.Linear(4, 4, bias=False) for _ in range(4)))
    return model, all_reduce.AllReduce(list(model.parameters()), Doubling(model), "fp32", by_autograd=True)


def test_each_bucket_leaves_as_the_backward_pass_fills_it(layers):
    model, sync = layers
    x = torch.randn(3, 4)
    assert summed_gradients(sync, model, lambda: model(x).square().sum()) == [4, 4, 4, 4]  # it only watches
    assert summed_gradients(sync, model, lambda: model(x).square().sum()) == [1, 2, 3, 4]
    # An unused weight holds up the buckets after its own, so that all ranks keep one order.
    assert summed_gradients(sync, model, lambda: model[3](model[:2](x)).square().sum()) == [1, 3, 3, 3]


def test_a_gradient_that_reentrant_checkpoints_write_twice_is_sent_whole_or_refused(layers):
    model, sync = layers
    x = torch.randn(3, 4, requires_grad=True)

    def loss_with(*repeated):
        features = x
        for layer in (*model, *repeated):
            features = checkpoint(layer, features, use_reentrant=True)
        return features.square().sum()

    for _ in range(2):
        summed_gradients(sync, model, partial(loss_with, model[2]))
    with pytest.raises(RunError, match="use_reentrant=False"):
        summed_gradients(sync, model, partial(loss_with, model[3]))
