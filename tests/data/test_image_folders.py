"""Image folders as people have them."""

import shutil
import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import ExifTags, Image, PngImagePlugin

from pcn_dist import InputError
from tests.support.data import open_source, save_image

COLOUR = np.random.default_rng(0).integers(256, size=(6, 4, 3), dtype=np.uint8)
GREY = COLOUR[..., 0]


@pytest.fixture
def root(tmp_path):
    for split, count in (("train", 3), ("test", 1)):
        for name in ("ant", "bee", "cat"):
            for number in range(count):
                save_image(tmp_path / split / name / f"{number}.png", COLOUR)
    return tmp_path


def first_test_image(root):
    return open_source(root).test.inputs[0].transpose(1, 2, 0)


def test_the_clean_form(root):
    data = open_source(root)
    assert (data.description.classes, data.description.shape) == (("ant", "bee", "cat"), (3, 6, 4))
    assert isinstance(data.train.inputs.base, np.memmap) and data.train.inputs.dtype == np.uint8
    assert_array_equal(data.train.labels, [0, 0, 0, 1, 1, 1, 2, 2, 2])
    assert_array_equal(first_test_image(root), COLOUR)


def palette():
    image = Image.fromarray(np.arange(24, dtype=np.uint8).reshape(6, 4))
    image.putpalette(COLOUR.tobytes())
    return image


def exif(orientation):
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = orientation
    return {"exif": tags}


def xmp(attributes=""):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_itxt("XML:com.adobe.xmp", f"<x:xmpmeta><rdf:Description {attributes}/></x:xmpmeta>")
    return {"pnginfo": chunks}


@pytest.mark.parametrize(
    ("name", "image", "options", "expected"),
    [
        ("grey.png", GREY, {}, np.dstack([GREY] * 3)),
        ("16-bit.png", GREY.astype(np.uint16) * 257, {}, np.dstack([GREY] * 3)),
        ("palette.png", palette(), {}, COLOUR),
        ("opaque.png", np.dstack([COLOUR, np.full_like(GREY, 255)]), {}, COLOUR),
        ("transparent.png", np.dstack([COLOUR, np.zeros_like(GREY)]), {}, np.full_like(COLOUR, 255)),
        ("cmyk.tif", Image.frombytes("CMYK", (4, 6), np.dstack([255 - COLOUR, 0 * GREY]).tobytes()), {}, COLOUR),
        ("turned.png", np.rot90(COLOUR), exif(6), COLOUR),
        ("xmp.png", COLOUR, xmp(), COLOUR),
        ("turned-by-xmp.png", np.rot90(COLOUR), xmp('tiff:Orientation="6"'), COLOUR),
        ("UPPER.PNG", COLOUR, {}, COLOUR),
        ("with space 猫.bmp", COLOUR, {}, COLOUR),
        ("larger.png", np.full((30, 50, 3), 77, np.uint8), {}, np.full_like(COLOUR, 77)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_forms_of_an_image_give_the_same_pixels(root, name, image, options, expected):
    (root / "test/ant/0.png").unlink()
    save_image(root / "test/ant" / name, image, **options)
    assert_array_equal(first_test_image(root), expected)


def test_rotated_jpegs_set_the_upright_size(tmp_path):
    for number in range(6):
        save_image(tmp_path / "ab"[number % 2] / f"{number}.JPG", np.rot90(COLOUR), **exif(6))
    assert open_source(tmp_path).description.shape == (3, 6, 4)


def test_clutter_is_ignored(root):
    clean = open_source(root).description
    for name in (".DS_Store", "train/.DS_Store", "train/ant/._0.png", "train/ant/Thumbs.db", "train/ant/notes.txt"):
        (root / name).write_bytes(b"not an image")
    for folder in ("__MACOSX/train/ant", "train/__MACOSX", "train/.ipynb_checkpoints", "train/ant/.ipynb_checkpoints"):
        save_image(root / folder / "0.png", GREY)
    assert open_source(root).description == clean


def test_class_names_keep_spaces_and_scripts_and_match_across_systems(root):
    for split, form in (("train", "NFC"), ("test", "NFD")):
        (root / split / "bee").rename(root / split / unicodedata.normalize(form, "crème brûlée"))
        (root / split / "cat").rename(root / split / "猫")
    assert open_source(root).description.classes == ("ant", "crème brûlée", "猫")


@pytest.mark.parametrize("name", ["val", "valid", "Validation", "TEST"])
def test_other_names_for_the_test_split(root, name):
    clean = open_source(root).description
    (root / "test").rename(root / name)
    assert open_source(root).description == clean


def test_val_beside_test_is_the_validation_split(root):
    save_image(root / "val/bee/0.png", COLOUR)
    assert_array_equal(open_source(root).validation.labels, [1])


def test_with_no_split_a_fifth_of_each_class_is_held_out(tmp_path):
    for number in range(20):
        save_image(tmp_path / "ab"[number % 2] / f"{number}.png", np.full((2, 2), number, np.uint8))
    data = open_source(tmp_path)
    assert_array_equal(data.test.labels, [0, 0, 1, 1])
    assert sorted([*data.train.inputs[:, 0, 0, 0], *data.test.inputs[:, 0, 0, 0]]) == list(range(20))


def test_a_class_missing_from_the_test_split_shifts_no_label(root):
    shutil.rmtree(root / "test/ant")
    assert_array_equal(open_source(root).test.labels, [1, 2])


def test_a_changed_folder_invalidates_the_cache_and_an_unchanged_one_is_not_decoded(root, monkeypatch):
    assert_array_equal(first_test_image(root), COLOUR)
    save_image(root / "test/ant/0.png", 255 - COLOUR)
    assert_array_equal(first_test_image(root), 255 - COLOUR)
    (root / "train/bee/0.png").unlink()
    assert len(open_source(root).train) == 8
    monkeypatch.setattr(Image, "open", pytest.fail)
    assert len(open_source(root).train) == 8


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("train/ant/0.png", lambda path: path.write_bytes(path.read_bytes()[:70]), "0.png: image file is truncated"),
        ("train/ant/empty.jpg", lambda path: path.touch(), "empty.jpg is not an image"),
        ("train/loose.png", lambda path: save_image(path, COLOUR), "loose.png lies beside the class folders"),
        ("test/dog/0.png", lambda path: save_image(path, COLOUR), "the class dog, which the training data lacks"),
        ("test/ant/huge.png", lambda path: save_image(path, Image.new("1", (9000, 9000))), "huge.png has more than"),
    ],
)
def test_a_bad_file_is_named(root, name, make, message):
    make(root / name)
    with pytest.raises(InputError, match=message):
        open_source(root)


def test_an_annotation_with_no_tab_is_named_by_its_line(root):
    shutil.rmtree(root / "test")
    for number in range(2):
        save_image(root / f"val/images/val_{number}.png", COLOUR)
    (root / "val/val_annotations.txt").write_text("val_0.png\tant\t0\t0\n\nval_1.png bee 0 0\n")
    with pytest.raises(InputError, match=r"val_annotations\.txt, line 3, .* has no tab"):
        open_source(root)


def test_the_size_of_samples_has_a_limit_and_a_setting(root):
    assert open_source(root, image_size=(3, 5)).description.shape == (3, 3, 5)
    with pytest.raises(InputError, match="pass the limit"):
        open_source(root, image_size=(2000,))
