"""A training step of each variant that is a module, against autograd on the written-out energy, in float64."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import parameters_to_vector

from tests.support import written_out
from tests.support.models import Case
from tests.support.variants import MODULE_VARIANTS, VARIANTS, experiment_of, random_batch, step_once

RATE = 0.05
# Dropout's masks and the further steps of learning have no place in the written-out energy.
ONE_PLAIN_STEP = ["learning={optimizer: sgd, momentum: 0, weight_decay: 0, steps: 1}", "model.args.dropout=0.0"]
LATENTS = {f"blocks.{number}": [((), 0)] for number in range(3)}


def expected_gradient(case, config):
    """Of the first batch, whose centred nudge is positive."""
    inference, learning = config.inference, config.learning
    if learning.rule == "backprop":
        loss = F.cross_entropy(case.model(case.x), case.y)
        return parameters_to_vector(torch.autograd.grad(loss, list(case.model.parameters())))
    keys = {key: getattr(inference, key) for key in ("method", "optimizer", "steps", "rate", "relative")}
    if inference.method == "inversion":  # it has settled, so descent must come to the same latents
        keys = {"method": "error", "optimizer": "secant", "steps": 20, "relative": inference.relative}
    beta = {"none": 1.0, "negative": -learning.beta}.get(learning.nudging, learning.beta)
    return parameters_to_vector(written_out.gradients(case, keys, beta, learning.reach)[0])


@pytest.mark.parametrize("name", MODULE_VARIANTS)
def test_a_training_step_descends_the_energy_as_autograd_does(name):
    settles = ["inference.steps=20"] if "inversion" in VARIANTS[name].text else []
    experiment = experiment_of([*VARIANTS[name].overrides, *ONE_PLAIN_STEP, *settles])
    model, batch = experiment.network.model, random_batch(experiment)
    before = copy.deepcopy(model)
    gradient = expected_gradient(Case(before, batch.inputs, batch.labels, LATENTS), experiment.config)
    if clip := experiment.config.learning.clip:
        assert gradient.norm() > clip
        gradient *= clip / gradient.norm()

    step_once(experiment, batch, RATE)
    update = parameters_to_vector(model.parameters()) - parameters_to_vector(before.parameters())
    assert (update + RATE * gradient).norm() < 1e-6 * update.norm()


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
@pytest.mark.parametrize("name", MODULE_VARIANTS)
def test_low_precision_takes_nearly_the_step_that_fp32_does(name, precision):
    updates = []
    for own in ("fp32", precision):
        experiment = experiment_of(
            [*VARIANTS[name].overrides, *ONE_PLAIN_STEP, f"train.precision={own}"], torch.float32
        )
        before = parameters_to_vector(experiment.network.parameters())
        torch.manual_seed(0)
        step_once(experiment, random_batch(experiment, 32), RATE)
        updates.append(parameters_to_vector(experiment.network.parameters()) - before)
    exact, rounded = updates
    assert (rounded - exact).norm() < 0.05 * exact.norm()
