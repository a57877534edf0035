"""One scale, decided from the training split."""

import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import pcn_dist
from tests.support.data import open_source, picture_arrays, pictures, save_arrays, save_image, save_tree
from tests.support.runs import refusal, succeed, train

NEW = pictures(6, first=2)[0]


def trained(folder, arrays, *overrides):
    train(folder / "run", f"data.source={save_arrays(folder / 'data.npz', arrays)}", "train.epochs=1", *overrides)
    return pcn_dist.load(folder / "run")


def fed(model, inputs):
    return model.infer(inputs, steps=0).value("input")[:, 0].numpy()


@pytest.mark.parametrize(("top", "stray"), [(1, 2.5), (1, 200), (240, 260), (1, -0.5)])
def test_one_stray_value_does_not_rescale_the_test_split(tmp_path, top, stray):
    arrays = picture_arrays(lambda x: x * np.float32(top / 255))
    arrays["x_test"][0, 7, 7] = stray
    data = open_source(save_arrays(tmp_path / "data.npz", arrays))
    assert_allclose(data.test.inputs[:, 0], arrays["x_test"] / (1 if top == 1 else 255), rtol=1e-6)


def test_a_split_that_is_wholly_in_the_other_convention_is_converted_with_a_warning(tmp_path, said):
    arrays = picture_arrays()
    data = open_source(save_arrays(tmp_path / "data.npz", arrays | {"x_test": arrays["x_test"] / 255}))
    assert (data.test.inputs[:, 0] == arrays["x_test"]).all() and "data.scale" in said.text


@pytest.mark.parametrize("dtype", [np.uint8, bool, np.int64, np.float32])
def test_binary_images_read_alike_in_any_type(tmp_path, dtype):
    data = open_source(save_arrays(tmp_path / "data.npz", picture_arrays(lambda x: (x > 80).astype(dtype))))
    assert (data.train.inputs[:, 0] == 255 * (pictures()[0] > 80)).all()


@pytest.mark.parametrize(("scale", "white"), [("4095", 4095), ("none", 1)])
def test_the_setting_decides_for_training_and_for_new_inputs(tmp_path, scale, white):
    model = trained(
        tmp_path, picture_arrays(lambda x: x * np.uint16(16) + 1), f"data.scale={scale}", "train.max_batches=0"
    )
    assert_allclose(fed(model, NEW), NEW / white, rtol=1e-6)
    assert_allclose(
        open_source(tmp_path / "data.npz", scale=4095).train.inputs[:, 0], (pictures()[0] * 16.0 + 1) / 4095, rtol=1e-6
    )


def test_start_up_says_what_was_read(tmp_path):
    source = save_arrays(tmp_path / "data.npz", picture_arrays(lambda x: x // 6))
    said = train(tmp_path / "run", f"data.source={source}", "train.max_batches=0").err
    assert "Read 30 training, 9 test samples of shape [1, 8, 8], with the range 0 to 42 and the scale 255" in said
    assert "Targets: 3 classes" in said and "set data.scale=42" in said


def test_constant_inputs_draw_a_warning(tmp_path, said):
    open_source(save_arrays(tmp_path / "data.npz", picture_arrays(np.zeros_like)))
    assert "The training inputs are constant" in said.text


def test_a_bright_neighbour_does_not_change_a_dim_pictures_answer(tmp_path, said):
    train(tmp_path, "train.epochs=1")
    model, dim = pcn_dist.load(tmp_path), NEW[:1] // 16
    assert_close(model.scores(np.concatenate([dim, NEW]))[:1], model.scores(dim))
    assert_allclose(fed(model, np.concatenate([dim, NEW])), np.concatenate([dim / 16, NEW / 255]), atol=0.002)


def test_new_inputs_after_training_on_floats(tmp_path):
    model, floats = trained(tmp_path, picture_arrays(lambda x: x / np.float32(255))), NEW / np.float32(255)
    for form in (
        NEW,
        NEW.astype(float),
        floats,
        [save_image(tmp_path / f"{n}.png", image) for n, image in enumerate(NEW)],
    ):
        assert_allclose(fed(model, form), floats, rtol=1e-6)
    floats[-1, 7, 7] = 2.5
    assert_allclose(fed(model, floats), floats, rtol=1e-6)
    with pytest.raises(pcn_dist.InputError, match=r"has the shape \[20, 100\]"):
        model.predict(np.zeros((20, 100), np.uint8))


def test_raw_pixels_are_refused_after_training_on_standardised_images(tmp_path):
    trained(tmp_path, picture_arrays(lambda x: (x / np.float32(255) - 0.3) / 0.3))
    np.save(tmp_path / "pixels.npy", NEW)
    for path in (tmp_path / "pixels.npy", save_image(tmp_path / "pixels.png", NEW[0])):
        assert "as pixels do" in refusal("predict", tmp_path / "run", path)
    succeed("predict", tmp_path / "run", tmp_path / "pixels.npy", "data.scale=255")


def test_deep_files_are_predicted_on_the_scale_that_they_were_trained_on(tmp_path):
    values, labels = pictures()
    save_tree(tmp_path / "data", values.astype(np.uint16) // 6, labels, "tif", tifffile.imwrite)
    train(tmp_path / "run", f"data.source={tmp_path}/data", "train.max_batches=0")
    tifffile.imwrite(tmp_path / "bright.tif", bright := NEW[0].astype(np.uint16) + 20)
    assert_allclose(fed(pcn_dist.load(tmp_path / "run"), tmp_path / "bright.tif")[0], bright / 255, rtol=1e-6)


@pytest.mark.parametrize(
    "option", ["model.kind=readout", "inference.temperature=0.1", "model.kind=generative inference.order=random"]
)
def test_copies_of_a_picture_get_one_answer_whatever_is_random(tmp_path, option):
    scores = trained(tmp_path, picture_arrays(), "train.batch_size=7", *option.split()).scores(NEW[:1].repeat(20, 0))
    assert_close(scores, scores[:1].expand_as(scores))
    assert torch.isfinite(scores).all()
