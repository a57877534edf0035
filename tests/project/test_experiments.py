"""Each script of `examples/reproduce` at its tiny size, with its figures worked out again here."""

import copy
import gzip
import re
import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn
from torch.testing import assert_close

import pcn_dist
from tests.support import reference
from tests.support.data import idx_files
from tests.support.runs import REPOSITORY, digit_arrays, summary, without_report

EXPERIMENTS = REPOSITORY / "examples/reproduce"
PRINTED = 1e-3  # the tables have three decimals


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The digits, padded and stored as Fashion-MNIST is."""
    folder, arrays = tmp_path_factory.mktemp("digits"), digit_arrays(200, 50)
    for name in ("x_train", "x_test"):
        arrays[name] = np.pad(arrays[name], [(0, 0), (10, 10), (10, 10)])
    for name, content in idx_files(arrays).items():
        (folder / f"{name}.gz").write_bytes(gzip.compress(content))
    return folder


@pytest.fixture
def run(tmp_path, data, monkeypatch, capfd):
    def run(script, *options):
        """Returns the script's variables, and its `output`."""
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(EXPERIMENTS)
        monkeypatch.setattr(sys, "argv", [script, *options, "--tiny", "--data", str(data), "--out", str(tmp_path)])
        with without_report():
            variables = runpy.run_path(str(EXPERIMENTS / script), run_name="__main__")
        output = capfd.readouterr().out
        assert output and "nan" not in output
        return SimpleNamespace(**variables, output=output)

    return run


def cells_of(line):
    return [cell.strip() for cell in line.split("|")[1:-1]]


def table_in(path):
    """The rows' cells, below the header."""
    return [cells_of(line) for line in path.read_text().splitlines()[2:]]


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def assert_picture_shows(path, tiles):
    """`tiles` is [rows, columns, height, width]. The picture frames each by a pixel, and doubles the size."""
    rows, columns, height, width = tiles.shape
    pixels = torch.tensor(np.array(Image.open(path).convert("L")))[::2, ::2] / 255
    shown = pixels.view(rows, height + 2, columns, width + 2).transpose(1, 2)[..., 1:-1, 1:-1]
    assert_close(shown, tiles.clamp(0, 1), rtol=0, atol=2 / 255)


def outputs_of(network, images):
    return reference.feed_forward(network, {"input": images})["label"]


def backprop_step(network, images, labels, rate):
    reference.sgd_step(network, (outputs_of(network, images) - F.one_hot(labels, 10)).square().sum(1).mean() / 2, rate)


def error_of(network, images, labels):
    return (outputs_of(network, images).argmax(1) != labels).float().mean().item()


def assert_rates_were_chosen_on_validation(output, rows):
    for rule, rate, *_ in rows:
        tried = numbers_in(re.search(rf"{rule} on validation: (.*)", output)[1])
        errors = dict(zip(tried[::2], tried[1::2], strict=True))
        assert len(errors) == 3 and errors[float(rate)] == min(errors.values())


def test_depth_compares_each_rules_own_accuracy(run, tmp_path):
    script = run("depth.py", "--layers", "6", "--seeds", "1")
    images, labels = script.shared.fashion(script.arguments.data, "t10k")
    assert (tmp_path / "depth-6/comparison.html").stat().st_size > 0
    header, _, *lines = (cells_of(line) for line in script.output.splitlines() if line.startswith("|"))
    rows = [dict(zip(header, line, strict=True)) for line in lines]
    rows = {(row["learning.rule"], float(row["inference.multipliers"] or 0)): row for row in rows}
    for rule, key in {"backprop": ("backprop", 0), "plain": ("hebbian", 0), "multipliers": ("hebbian", 1)}.items():
        folder = tmp_path / "depth-6" / rule / "0"
        scores = pcn_dist.load(folder).scores((255 * images).round().byte().view(-1, 28, 28))
        accuracy = (scores.argmax(1) == labels).float().mean().item()
        assert rows[key]["test/top1"] == f"{accuracy:.2%}"
    # The published claim: multipliers carry the error down, so the update is nearer to backprop's.
    assert float(rows["hebbian", 1]["distance"]) < float(rows["hebbian", 0]["distance"])


def alignment(seed, inference_steps):
    """Of one update of 25 linear layers, by backprop if there are no steps of inference."""
    torch.manual_seed(seed)
    model = nn.Sequential(*(nn.Linear(64, 64, bias=False) for _ in range(25))).double()
    for layer in model:
        nn.init.xavier_normal_(layer.weight)
    x, target = torch.randn(2, 1, 64, dtype=torch.float64)
    before = model(x).detach()
    latents = [model[:depth](x).detach().requires_grad_() for depth in range(1, 25)]

    def energy():
        pairs = zip(model, [x, *latents], [*latents, target], strict=True)
        return sum((above - layer(below)).square().sum() / 2 for layer, below, above in pairs)

    settling = torch.optim.SGD(latents, 0.1)
    for _ in range(inference_steps):
        settling.zero_grad()
        energy().backward(inputs=latents)
        settling.step()
    (energy() if inference_steps else (model(x) - target).square().sum() / 2).backward()
    torch.optim.SGD(model.parameters(), 0.001).step()
    return torch.cosine_similarity(target - before, model(x) - before).item()


def test_target_alignment_is_that_of_the_written_out_updates(run, tmp_path):
    run("target_alignment.py")
    rows = dict(table_in(tmp_path / "target_alignment.md"))
    for rule, steps in (("predictive coding", 8), ("backprop", 0)):
        low, high = sorted(alignment(seed, steps) for seed in (0, 1))
        assert numbers_in(rows[rule]) == pytest.approx([(low + high) / 2, low, high], abs=PRINTED)


def test_few_samples_gives_backprops_error_at_the_rate_that_validation_chose(run, tmp_path):
    script = run("few_samples.py")
    rows = table_in(tmp_path / "few_samples.md")
    assert [row[0] for row in rows] == ["hebbian", "backprop"]
    assert_rates_were_chosen_on_validation(script.output, rows)

    _, rate, mean, last = rows[1]
    torch.manual_seed(0)
    net = pcn_dist.build(784, 10, hidden=[64] * 14, activate="source", activation="leaky_relu", label_error="squared")
    for weight in net.parameters():
        nn.init.xavier_normal_(weight)
    for batch in script.chosen[torch.randperm(len(script.chosen))].split(60):
        backprop_step(net, script.images[batch], script.labels[batch], float(rate))
    expected = error_of(net, *script.held_out["test"])
    assert numbers_in(f"{mean} {last}") == pytest.approx([expected] * 6, abs=PRINTED)  # of one seed and one epoch


def test_concept_drift_gives_backprops_error_under_each_new_meaning(run, tmp_path):
    script = run("concept_drift.py")
    rows = table_in(tmp_path / "concept_drift.md")
    assert [row[0] for row in rows] == ["hebbian", "backprop"]
    assert_rates_were_chosen_on_validation(script.output, rows)

    _, rate, mean = rows[1]
    net, order, errors = copy.deepcopy(script.pretrained), torch.Generator().manual_seed(0), []
    test_images, test_labels = script.held_out["test"]
    for meaning in script.meanings:
        assert sorted(meaning[:5].tolist()) + meaning[5:].tolist() == list(range(10))
        for batch in script.chosen[torch.randperm(len(script.chosen), generator=order)].split(32):
            backprop_step(net, script.images[batch], meaning[script.labels[batch]], float(rate))
        errors.append(error_of(net, test_images, meaning[test_labels]))
    assert len(errors) == 3 and float(mean) == pytest.approx(np.mean(errors), abs=PRINTED)


def test_associative_memory_keeps_the_upper_halves_and_scores_the_lower(run, tmp_path):
    script = run("associative_memory.py")
    tiles = torch.stack(script.tiles).view(4, 12, 28, 28)
    assert_picture_shows(tmp_path / "associative_memory.png", tiles)
    assert_close(tiles[1::2, :, :14], tiles[::2, :, :14])
    assert not torch.allclose(tiles[1::2, :, 14:], tiles[::2, :, 14:], atol=0.1)  # they were not given

    errors = (script.recalled - script.images[50:100]).view(50, 28, 28)[:, 14:].square().mean((1, 2))
    stored, unseen = table_in(tmp_path / "associative_memory.md")
    assert (stored[0], unseen[:2]) == ("stored", ["never seen", f"{(errors < 0.005).sum()} of 50"])
    assert float(unseen[2]) == pytest.approx(errors.median().item(), abs=1e-4)


def test_sparse_coding_leaves_as_many_latents_active_as_the_lasso_does(run, tmp_path):
    script = run("sparse_coding.py")
    filters = script.filters
    tiles = (filters / filters.abs().amax(0)).T.reshape(5, 20, 16, 16)
    assert_picture_shows(tmp_path / "sparse_coding.png", (tiles + 1) / 2)

    filters, patches = F.normalize(filters, dim=0), script.some_patches(script.windows)
    latents, rate = torch.zeros(len(patches), 100), torch.linalg.matrix_norm(filters, 2).item() ** -2
    for _ in range(300):  # iterative soft thresholding
        latents = F.softshrink(latents + rate * (patches - latents @ filters.T) @ filters, 0.5 * rate)
    percent = float(re.search(r"([\d.]+)% of the latents", script.output)[1])
    assert percent / 100 == pytest.approx((latents != 0).float().mean().item(), rel=0.2)  # on other patches


def test_monte_carlo_shows_different_draws_of_the_networks_own_pixels(run, tmp_path):
    script = run("monte_carlo.py")
    draws = script.drawn.value("input")
    assert_picture_shows(tmp_path / "monte_carlo.png", draws.view(4, 12, 28, 28))
    assert len(draws.unique(dim=0)) == 48 and 0 < draws.min() < draws.max() < 1
    is_always_black = script.images.amax(0) == 0
    assert draws[:, is_always_black].mean() < 0.5  # an untrained network gives a half


def test_nudging_is_backprop_at_a_weak_nudge_and_departs_from_it_at_a_strong_one(run, tmp_path):
    run("nudging.py")
    assert np.asarray(Image.open(tmp_path / "nudging.png")).std() > 0
    (_, _, accuracy, _, _), *nudged = table_in(tmp_path / "nudging.md")
    assert float(accuracy) == pytest.approx(summary(tmp_path / "nudging/backprop")["test/top1"], abs=PRINTED)
    assert [row[:2] for row in nudged] == [[sign, beta] for sign in ("positive", "centred") for beta in ("0.01", "1")]
    for weak, strong in (nudged[:2], nudged[2:]):
        assert float(weak[3]) < 0.01 and float(strong[4]) < 0.999 <= float(weak[4]), nudged
