import math

import pytest
import torch
from torch.testing import assert_close

from pcn_dist.inference.config import LearningConfig
from pcn_dist.optim.rules import OptimizerState, optimize
from pcn_dist.optim.schedules import scheduled_rate
from tests.support import reference
from tests.support.variants import experiment_of, random_batch


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("sgd", lambda weights: torch.optim.SGD(weights, 0.01, momentum=0.8, weight_decay=0.1)),
        ("adam", lambda weights: torch.optim.Adam(weights, 0.01, (0.8, 0.999), 1e-6, weight_decay=0.1)),
        ("adamw", lambda weights: torch.optim.AdamW(weights, 0.01, (0.8, 0.999), 1e-6, weight_decay=0.1)),
    ],
)
def test_an_optimizer_gets_the_gradient_of_the_mean_energy(name, make):
    options = [f"learning={{optimizer: {name}, momentum: 0.8, weight_decay: 0.1, epsilon: 1e-6}}"]
    experiment, expected = experiment_of(options), experiment_of(options).network
    engine, optimizer = experiment.new_engine(), make(expected.parameters())
    for _ in range(3):
        batch = random_batch(experiment)
        experiment.train_on(engine, batch, 0.01)
        start = reference.detached(reference.feed_forward(expected, experiment.clamps(batch).fixed))
        settled = reference.settle(expected, start, experiment.config.inference)
        optimizer.zero_grad()
        (reference.energy(expected, settled) / batch.size).backward()
        optimizer.step()
    assert_close(experiment.network.state_dict(), expected.state_dict())


@pytest.mark.parametrize("shape", [(20, 50), (50, 20), (20, 2, 5, 5)])
def test_muon_steps_along_the_gradients_singular_vectors_with_even_sizes(shape):
    weight = torch.zeros(shape, dtype=torch.float64)
    weight.grad = torch.randn(shape, dtype=torch.float64)
    moments = OptimizerState(["muon"], [weight], weight.device)
    optimize(LearningConfig(optimizer="muon"), [weight], [weight.grad], moments, 1.0)
    left, _, right = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
    core = -left.T @ weight.flatten(1) @ right.T / (0.2 * math.sqrt(50))
    assert_close(core, core.diagonal().diag())
    assert core.diagonal().min() > 0.6 and core.diagonal().max() < 1.25


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("constant", [0.5, 1, 1, 1, 1, 1]),
        ("linear", [0.5, 1, 1, 0.75, 0.5, 0.25]),
        ("cosine", [0.5, 1, 1, 0.5 + 0.5**1.5, 0.5, 0.5 - 0.5**1.5]),
    ],
)
def test_schedules(schedule, expected):
    config = LearningConfig(rate=1, schedule=schedule, warmup=1 / 3)
    assert [scheduled_rate(config, batch, 6) for batch in range(6)] == pytest.approx(expected)
