import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import pcn_dist
from tests.support.data import open_source, save_image
from tests.support.runs import refusal, succeed


def test_each_class_image_is_nearest_to_its_own_class(both_ways, folder_data, tmp_path):
    succeed("generate", both_ways, "-o", tmp_path / "classes.npy")
    train = open_source(folder_data).train
    means = np.stack([train.inputs[train.labels == label].mean(0) / 255 for label in range(5)])
    distances = np.square(np.load(tmp_path / "classes.npy")[:, None] - means).sum((2, 3, 4))
    assert distances.argmin(1).tolist() == [0, 1, 2, 3, 4]


def test_reconstruction_and_completion_beat_the_mean_image(both_ways, folder_data):
    data, model = open_source(folder_data), pcn_dist.load(both_ways, ["inference.test_steps=200"])
    images, mean = torch.tensor(data.test.inputs) / 255, torch.tensor(data.train.inputs.mean(0)) / 255
    assert (model.reconstruct(images) - images).norm() < 0.8 * (mean - images).norm()
    hidden = torch.arange(8)[:, None].expand(8, 8) >= 6
    completed = model.complete(images, hidden)
    assert_close(completed[..., :6, :], images[..., :6, :])
    assert (completed - images)[..., 6:, :].norm() < (mean - images)[..., 6:, :].norm()
    assert torch.equal(completed, model.complete(images.masked_fill(hidden, 1), hidden))  # it never looked


def test_a_mask_is_a_half_or_an_image(both_ways, folder_data, tmp_path):
    picture = save_image(tmp_path / "mask.png", np.tile(np.uint8(255) * (np.arange(8) < 4), (8, 1)))
    for number, mask in enumerate(["left", picture]):
        succeed(
            "generate", both_ways, "--complete", folder_data / "test", "--mask", mask, "-o", tmp_path / f"{number}.npy"
        )
    assert np.array_equal(np.load(tmp_path / "0.npy"), np.load(tmp_path / "1.npy"))


@pytest.mark.parametrize(("option", "rows"), [("--reconstruct", 2), ("--complete", 3)])
def test_a_picture_has_the_input_above_the_result(both_ways, tmp_path, option, rows):
    image = save_image(tmp_path / "white.png", np.full((8, 8), 200, np.uint8))
    succeed("generate", both_ways, option, image, "-o", tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as picture:
        assert picture.height == rows * picture.width and picture.getpixel((50, 50)) == (200, 200, 200)


def test_what_a_run_cannot_draw_is_refused(both_ways, paper_like):
    assert "does not generate from a label" in refusal("generate", paper_like)
    assert "no class dog" in refusal("generate", both_ways, "--classes", "dog")
    assert "must be a .png or an .npy" in refusal("generate", both_ways, "-o", "out.gif")


def test_langevin_draws_varied_samples_that_a_seed_repeats(both_ways, tmp_path):
    model = pcn_dist.load(both_ways, ["inference.temperature=0.1"])
    first, again, other = (model.generate(model.classes[:2], samples=3, seed=seed) for seed in (0, 0, 1))
    assert len(first.unique(dim=0)) == 6 and torch.equal(first, again) and not torch.equal(first, other)
    succeed("generate", both_ways, "--samples", 3, "inference.temperature=0.1", "-o", tmp_path / "out.png")
    assert Image.open(tmp_path / "out.png").size == (500, 300)
