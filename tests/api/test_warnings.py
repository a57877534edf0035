"""A warning names the caller's line, so that the caller can find it and filter it."""

from types import SimpleNamespace

import pytest
import torch
from accelerate.data_loader import IterableDatasetShard
from torch import nn

import pcn_dist
from pcn_dist.api import shards

X = torch.randn(4, 5)
NOT_PROBABILITIES = torch.ones(4, 3)


def softmax_network():
    return pcn_dist.build(5, 3, hidden=[4], label_error="softmax")


def last_batch_of_a_stream_with_no_length():
    loader = SimpleNamespace(dataset=IterableDatasetShard(iter([]), batch_size=2, num_processes=2))
    shards._samples_before_padding(loader, batch_size=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcn_dist.infer(softmax_network(), X, NOT_PROBABILITIES), "probabilit"),
        (lambda: pcn_dist.infer(softmax_network(), X, torch.arange(4) % 3, rate=1e9, steps=30), "diverged"),
        (lambda: pcn_dist.from_sequential(nn.Sequential(nn.Linear(5, 3)), 5), "no latent"),
        (lambda: pcn_dist.Trainer(softmax_network(), inference={"patience": 7}), "no effect"),
        (last_batch_of_a_stream_with_no_length, "which samples pad"),
    ],
)
def test_a_warning_points_at_the_caller(call, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_an_idle_key_does_not_take_a_longer_one_with_it():
    learning = {"optimizer": "adam", "beta": 0.3, "beta2": 0.95}
    with pytest.warns(UserWarning, match="no effect") as caught:
        pcn_dist.Trainer(softmax_network(), learning=learning)
    assert [str(warning.message) for warning in caught] == ["learning.beta has no effect under learning.nudging none."]
