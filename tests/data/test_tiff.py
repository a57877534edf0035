"""Scientific images keep their values, as the same numbers in an array would."""

from functools import partial

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from pcn_dist import InputError
from pcn_dist.data.formats.images import read_header, read_image
from tests.support.data import as_read, open_source, picture_arrays, pictures, save_arrays, save_image, save_tree

FORMS = {
    "12-bit": lambda x: x * np.uint16(16),
    "dim 16-bit": lambda x: x.astype(np.uint16) // 6 + 5,
    "int8": lambda x: (x.astype(int) - 128).astype(np.int8),
    "int32": lambda x: x.astype(np.int32),
    "signed floats": lambda x: x / np.float32(51) - 1,
    "float64": lambda x: x / 255,
    "some overshoot": lambda x: (x / 255 * np.resize([1.02, 0.98], len(x))[:, None, None]).astype(np.float32),
    "float RGB": lambda x: np.stack([x, x // 2, x // 3], -1) / np.float32(255),
    "stack": lambda x: np.stack([0 * x, x, x // 2, x // 3, x // 4], 1).astype(np.uint16),
}


@pytest.mark.parametrize("form", FORMS)
def test_tiffs_read_as_the_same_numbers_in_an_array_do(tmp_path, form):
    arrays = picture_arrays(FORMS[form])
    save = partial(tifffile.imwrite, photometric="rgb" if "RGB" in form else "minisblack", compression="zlib")
    for split in ("train", "test"):
        save_tree(tmp_path / "tiffs" / split, arrays[f"x_{split}"], arrays[f"y_{split}"], "tif", save)
    data, expected = open_source(tmp_path / "tiffs"), open_source(save_arrays(tmp_path / "data.npz", arrays))
    for split in ("train", "test"):
        assert_allclose(as_read(getattr(data, split)), as_read(getattr(expected, split)), rtol=1e-6)
    values = np.moveaxis(arrays["x_train"], -1, 1) if "RGB" in form else arrays["x_train"]
    assert_allclose(as_read(data.train)[0].ravel() * (data.description.white or 1), values[0].ravel(), rtol=1e-5)


def test_a_dim_16_bit_png_keeps_its_values_too(tmp_path):
    values, labels = pictures()
    data = open_source(save_tree(tmp_path, values.astype(np.uint16) // 6, labels))
    assert_array_equal(data.train.inputs[0, 0], values[0] // 6)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_is_applied(tmp_path, orientation):
    stored, path = np.arange(12, dtype=np.uint16).reshape(4, 3), str(tmp_path / "turned.tif")
    tifffile.imwrite(path, stored, extratags=[(274, "H", 1, orientation)])
    tagged = Image.fromarray(stored.astype(np.uint8))
    tagged.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(tagged))
    assert_array_equal(read_image(path)[0], expected)
    assert read_header(path).size == expected.shape


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_pages_from_pillow_are_channels(tmp_path, compression):
    pages = pictures(3)[0].astype(np.uint16) * 9
    others = [Image.fromarray(page) for page in pages[1:]]
    path = save_image(tmp_path / "stack.tif", pages[0], save_all=True, append_images=others, compression=compression)
    assert_array_equal(read_image(str(path)), pages)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (np.full((8, 8), np.nan, "f4"), "odd.tif has a NaN"),
        (np.ones((5, 8, 8), "f4"), "odd.tif has 5 channels or pages"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, odd, message):
    values, labels = pictures()
    tifffile.imwrite(save_tree(tmp_path, values / np.float32(255), labels, "tif", tifffile.imwrite) / "a/odd.tif", odd)
    with pytest.raises(InputError, match=message):
        open_source(tmp_path)
