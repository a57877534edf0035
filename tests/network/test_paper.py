"""The public functions against the literal Algorithm 3."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import pcn_dist
from pcn_dist.network.fast_paths import gram_learning
from tests.support import literal


def problem(dims, batch, dtype=torch.float64):
    net = pcn_dist.PredictiveCodingNetwork(dims=dims, output_dim=10).to(dtype)
    x = torch.rand(batch, dims[0], dtype=dtype)
    y = F.one_hot(torch.randint(10, (batch,)), 10).to(dtype)
    return net, x, y, [torch.randn(batch, width, dtype=dtype) for width in dims[1:]]


def matrices(net):
    *weights, readout = pcn_dist.to_paper_state_dict(net).values()
    return weights, readout


@pytest.mark.parametrize("batch", [1, 9, 200], ids=["one sample", "Gram form", "factored form"])
@pytest.mark.parametrize("steps", [1, 23])
def test_the_tuned_path_equals_the_literal_loop(batch, steps, monkeypatch):
    monkeypatch.setattr(gram_learning, "_CPU_BLOCK", 1)  # several blocks of rows, even at this size
    net, x, y, latents = problem([300, 20, 12, 5], batch)
    states = literal.infer(*matrices(net), [x, *latents], y, 15, 0.05)
    expected = literal.learn(*matrices(net), states, y, steps, 0.005)
    state = pcn_dist.infer(net, x, y, steps=15, rate=0.05, latents=latents)
    pcn_dist.learn(net, state, steps=steps, rate=0.005)
    assert_close(state.latents, states[1:], rtol=1e-10, atol=1e-12)
    assert_close(matrices(net), expected, rtol=1e-10, atol=1e-12)


def test_inference_without_a_label_and_without_changing_its_arguments():
    net, x, _, latents = problem([30, 20, 5], 6)
    kept = [tensor.clone() for tensor in (x, *latents)]
    state = pcn_dist.infer(net, x, None, steps=15, rate=0.05, latents=latents)
    assert_close([x, *latents], kept, rtol=0, atol=0)
    assert_close(state.latents, literal.infer(*matrices(net), kept, None, 15, 0.05)[1:])


@torch.no_grad()
def test_the_bf16_update_is_within_two_percent_of_float64_at_the_papers_setting():
    """Both sides learn at the same latents. Rows learn independently, so 50 stand for a wide layer."""
    net, x, y, latents = problem([3072, 1000, 500, 10], 500, torch.float32)
    states = [x, *pcn_dist.infer(net, x, y, steps=50, rate=0.05, latents=latents).latents]
    weights, readout = matrices(net)
    exact = [state.double() for state in states]
    for weight, lower, upper, exact_upper in zip(weights, states, states[1:], exact[1:], strict=False):
        is_top = upper is states[-1]
        rows, labels = (500, y) if is_top else (50, torch.zeros(500, 1))
        start = {"layers.0.W": weight[:rows], "readout.weight": readout if is_top else 0 * weight[:1]}
        part = pcn_dist.from_paper_state_dict(start)
        state = pcn_dist.infer(part, lower[:, :rows], labels, steps=0, latents=[upper])
        pcn_dist.learn(part, state, steps=500, rate=0.005, precision="bf16")
        first, second = (matrix.double() for matrix in start.values())
        (layer,), top = literal.learn([first], second, [lower[:, :rows].double(), exact_upper], labels, 500, 0.005)
        for low, high, before in zip(part.parameters(), (layer, top), (first, second), strict=True):
            assert (low - high).norm() <= 0.02 * (high - before).norm()


def test_the_papers_network_has_its_size_and_xavier_weights():
    weights = pcn_dist.to_paper_state_dict(pcn_dist.PredictiveCodingNetwork(dims=[3072, 1000, 500, 10], output_dim=10))
    assert list(weights) == ["layers.0.W", "layers.1.W", "layers.2.W", "readout.weight"]
    assert sum(weight.numel() for weight in weights.values()) == 3_577_100
    for weight in weights.values():
        assert 0.9 < weight.abs().max() / (6 / sum(weight.shape)) ** 0.5 <= 1


def test_the_state_dict_goes_round_and_a_mismatch_is_named():
    weights = pcn_dist.to_paper_state_dict(problem([8, 6, 4], 1)[0])
    assert_close(pcn_dist.to_paper_state_dict(pcn_dist.from_paper_state_dict(weights)), weights, rtol=0, atol=0)
    with pytest.raises(pcn_dist.InputError, match=r"layers.1.W has the shape \[5, 4\], not \[6, 4\]"):
        pcn_dist.from_paper_state_dict(weights | {"layers.1.W": torch.zeros(5, 4)})


def test_bad_arguments_are_named():
    net, x, y, latents = problem([8, 6, 4], 3)
    for arguments, message in [
        ({"y": y[:, :4]}, "one-hot"),
        ({"latents": latents[:1]}, "2 latents, but 1"),
        ({"precision": "bf17"}, "Did you mean bf16"),
        ({"rate": -1}, "inference.rate"),
    ]:
        with pytest.raises(pcn_dist.InputError, match=message):
            pcn_dist.infer(net, x, **arguments)


def test_the_gram_matrix_is_not_built_where_it_loses():
    net, x, y, latents = problem([40, 10, 5], 3000, torch.float32)
    state = pcn_dist.infer(net, x, y, steps=1, latents=latents)
    with torch.profiler.profile(profile_memory=True) as profile:
        pcn_dist.learn(net, state, steps=5)
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 3000 * 3000
