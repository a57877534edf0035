"""Low-precision products against float64."""

import pytest
import torch

import pcn_dist
from pcn_dist.compiler.trees import map_tensors
from tests.support.variants import VARIANTS, experiment_of, gradients_of, random_batch


@torch.no_grad()
def gradients_in(precision, dtype, overrides):
    experiment = experiment_of([*overrides, f"train.precision={precision}"], dtype)
    torch.manual_seed(0)
    batch = random_batch(experiment_of(overrides), 32)
    clamps = map_tensors(lambda v: v.to(dtype) if v.is_floating_point() else v, experiment.clamps(batch))
    gradients = gradients_of(experiment.network, clamps, experiment.config.inference, precision)
    assert {gradient.dtype for gradient in gradients.values()} == {dtype}
    return [gradient.double() for gradient in gradients.values() if gradient.dim() > 1]


@pytest.mark.parametrize(("precision", "tolerance"), [("fp32", 0.005), ("bf16", 0.05), ("fp16", 0.005)])
def test_every_layer_of_a_deep_net_keeps_its_update_however_small(precision, tolerance):
    deep = ["model.hidden=[32,32,32,32,32,32]", "inference.steps=6", "inference.rate=0.02"]
    exact = gradients_in("fp32", torch.float64, deep)
    assert exact[0].abs().max() < 1e-9  # far below the rounding of the states, and below fp16's range
    for low, high in zip(gradients_in(precision, torch.float32, deep), exact, strict=True):
        assert (low - high).norm() < tolerance * high.norm()


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
@pytest.mark.parametrize(
    "name",
    [
        "readout",
        "bidirectional",
        "conv",
        "conv-both-ways",
        "graph",
        "own-prediction",
        "error",
        "multipliers",
        "auto",
        "generative",
    ],
)
def test_low_precision_points_the_way_that_float64_does(name, precision):
    overrides = VARIANTS[name].overrides
    exact = gradients_in("fp32", torch.float64, overrides)
    for low, high in zip(gradients_in(precision, torch.float32, overrides), exact, strict=True):
        assert (low - high).norm() < 0.2 * high.norm()  # a pooling window's winner can change


def test_fp16_survives_values_past_its_range():
    x, latents = torch.rand(8, 20) * 1e6, [torch.randn(8, 6) * 1e6]
    net = pcn_dist.PredictiveCodingNetwork([20, 6], 3)
    low, high = (pcn_dist.infer(net, x, steps=3, latents=latents, precision=p).latents[0] for p in ("fp16", "fp32"))
    assert (low - high).norm() < 0.01 * high.norm()
