import pytest
import torch
from torch import nn

import pcn_dist
from tests.support.runs import summary, without_report


def test_a_regressions_sums_keep_what_float32_would_round_away(tmp_path):
    """The test inputs are zero, and so is every answer. In float32, 2²⁴ + 1 is 2²⁴."""
    targets = torch.tensor([4096.0] + [1.0] * 20)[:, None]
    data = {"x_train": torch.rand(21, 2), "y_train": torch.rand(21, 1), "x_test": torch.zeros(21, 2), "y_test": targets}
    model = nn.Sequential(nn.Linear(2, 3, bias=False), nn.Linear(3, 1, bias=False))
    network = pcn_dist.from_sequential(model, 2, label_error="squared")
    config = {"run": {"dir": tmp_path}, "train": {"batch_size": 1, "max_batches": 1}}
    with without_report():
        pcn_dist.train(config, data=data, network=network)
    squares = 2**24 + 20
    assert summary(tmp_path)["test/mse"] == pytest.approx(squares / 21, rel=1e-12)
    assert summary(tmp_path)["test/r2"] == pytest.approx(1 - squares / (squares - 4116**2 / 21), rel=1e-10)
