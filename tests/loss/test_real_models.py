"""Other libraries' models as they are, with the default latents and their own losses."""

import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from transformers import set_seed

from pcn_dist import PredictiveCodingLoss
from tests.loss import real_models
from tests.loss.support import distance, take_gradients


def train_twice(build, **options):
    """Returns the summed gradients, all else that the passes leave, and the criterion. No options mean backprop."""
    set_seed(0)
    model, closure = build()
    criterion = PredictiveCodingLoss(model.train(), **options) if options else lambda closure: closure()
    losses = []
    for _ in range(2):
        losses.append(criterion(closure))
        losses[-1].backward()
    attributes = {
        f"{name}.{key}": value
        for name, module in model.named_modules()
        for key, value in vars(module).items()
        if isinstance(value, torch.Tensor | int | float)
    }
    hooks = [len(module._forward_hooks) for module in model.modules()]
    draws = [random.random(), np.random.rand(), torch.rand(())]
    return take_gradients(model), [losses, dict(model.named_buffers()), attributes, hooks, draws], criterion


@pytest.mark.parametrize("build", real_models.WITH_AN_EQUILIBRIUM)
def test_a_tiny_reach_gives_backprops_gradient_and_the_default_moves_the_latents(build):
    expected, plain_state, _ = train_twice(build)
    for method in ("inversion", "error"):
        gradients, state, _ = train_twice(build, method=method, reach=1e-7)
        assert distance(gradients, expected) < 1e-3
        assert_close(state, plain_state, rtol=0, atol=0)
    gradients, state, criterion = train_twice(build, reach=0.03)
    assert 1e-4 < distance(gradients, expected) < 1.5
    assert_close(state, plain_state, rtol=0, atol=0)
    assert sum(value > 0 for key, value in criterion.metrics.items() if key.startswith("energy/")) > 1


def test_a_detector_runs_and_its_residual_says_that_it_has_not_settled():
    """It samples its proposals, so its loss jumps as the latents move."""
    _, plain_state, _ = train_twice(real_models.detector)
    gradients, state, criterion = train_twice(real_models.detector, steps=8)
    assert all(gradient.isfinite().all() for gradient in gradients.values())
    assert_close(state, plain_state, rtol=0, atol=0)
    assert criterion.metrics["residual"] > 0.01
