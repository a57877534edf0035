"""Images that are cropped as they are read, against torchvision's, timm's and transformers' own pipelines."""

import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from torch.testing import assert_close
from torchvision import transforms

import pcn_dist
from pcn_dist import InputError
from pcn_dist.data.config import DataConfig
from pcn_dist.data.streaming import Request
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.experiment.experiment import Experiment, dataset_for, network_for
from tests.support.data import open_source, picture_arrays, save_arrays, save_image
from tests.support.processes import train_on
from tests.support.runs import refusal, train, weights

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
STATISTICS = [f"data.mean={list(MEAN)}", f"data.std={list(STD)}"]
SIZES = [(37, 50), (64, 41), (9, 13), (33, 33), (30, 47), (45, 28)]


@pytest.fixture
def photos(tmp_path):
    """JPEGs of six sizes: 18 for training and 6 for the test."""
    rng = np.random.default_rng(0)
    for split, count in (("train", 18), ("val", 6)):
        for number in range(count):
            pixels = rng.integers(256, size=(*SIZES[number % 6], 3), dtype=np.uint8)
            save_image(tmp_path / "photos" / split / "ab"[number % 2] / f"{number:02}.jpg", pixels)
    return tmp_path / "photos"


def files_of(folder):
    return sorted(folder.glob("*/*.*"))


def through(transform, folder):
    return np.stack([transform(Image.open(path).convert("RGB")) for path in files_of(folder)])


def as_bytes(*steps):
    return transforms.Compose([*steps, transforms.PILToTensor()])


def all_of(split):
    return split.inputs[np.arange(len(split))]


def fed_on_test(run):
    stored = pcn_dist.load(run)._run
    return stored, torch.cat([batch.inputs for batch in stored.experiment.loader.in_order(stored.dataset().test)])


def test_the_crops_are_those_of_the_imagenet_recipe(photos):
    data = open_source(photos, crop="random-resized", image_size=(14,))
    centre = as_bytes(transforms.Resize(16), transforms.CenterCrop(14))
    assert_array_equal(all_of(data.test), through(centre, photos / "val"))
    assert_array_equal(all_of(data.train), through(centre, photos / "train"))

    crops = data.train.inputs.fetch(Request(np.arange(18), seeds=np.arange(18)))
    for row, path in enumerate(files_of(photos / "train")):
        torch.manual_seed(row + 1)
        assert_array_equal(crops[row], as_bytes(transforms.RandomResizedCrop(14))(Image.open(path)))


@pytest.mark.parametrize("size", [(24, 24), (20, 30)])
@pytest.mark.parametrize(
    ("resize", "mode", "share", "interpolation"),
    [("cover", "center", 0.95, "bicubic"), ("cover", "center", 0.7, "nearest"), ("stretch", "squash", 1.0, "lanczos")],
)
def test_the_keys_give_timms_pixels(photos, size, resize, mode, share, interpolation):
    timm = pytest.importorskip("timm")
    theirs = timm.data.create_transform(
        (3, *size), crop_pct=share, crop_mode=mode, interpolation=interpolation, normalize=False
    )
    data = open_source(photos, image_size=size, crop_share=share, resize=resize, interpolation=interpolation)
    assert_array_equal(all_of(data.test), through(theirs, photos / "val"))


def test_the_keys_give_the_pixels_of_transformers(photos):
    processor = pytest.importorskip("transformers").ConvNextImageProcessorPil(
        size={"shortest_edge": 21}, crop_pct=0.875, resample=3, do_rescale=False, do_normalize=False
    )
    data = open_source(photos, image_size=(21,), crop_share=0.875, interpolation="bicubic", crop_rounding="down")
    assert_array_equal(all_of(data.test), through(lambda image: processor(image).pixel_values[0], photos / "val"))


def test_no_decoded_copy_is_kept(photos, tmp_path):
    open_source(photos, crop="random-resized", image_size=(224,), cache=str(tmp_path / "cache"))
    assert sum(path.stat().st_size for path in (tmp_path / "cache").rglob("*") if path.is_file()) < 224 * 224


def as_zip(photos):
    return shutil.make_archive(photos.parent / "packed", "zip", photos)


def as_parquet(photos):
    (photos.parent / "tables").mkdir()
    for split in ("train", "val"):
        paths = files_of(photos / split)
        table = pa.table({"image": [path.read_bytes() for path in paths], "label": [p.parent.name for p in paths]})
        pq.write_table(table, photos.parent / f"tables/{split}.parquet")
    return photos.parent / "tables"


@pytest.mark.parametrize("pack", [as_zip, as_parquet])
def test_packed_images_give_the_crops_of_their_files(photos, pack):
    (photos / "val/a/02.jpg").write_bytes(b"\xff\xd8\xff broken")
    options = {"crop": "centre", "image_size": (14,), "skip_corrupt": 1}
    loose, packed = open_source(photos, **options), open_source(pack(photos), **options)
    assert_array_equal(all_of(packed.test), all_of(loose.test))
    assert_array_equal(packed.test.labels, [0, 0, 1, 1, 1])


def test_deep_images_keep_their_depth(tmp_path):
    for number in range(10):
        save_image(tmp_path / "ab"[number % 2] / f"{number}.png", np.full((5 + number, 9), 1000 + number, np.uint16))
    data = open_source(tmp_path, crop="centre", image_size=(4,), scale=2000)
    assert_allclose(all_of(data.test)[:, 0, 0, 0], [1008 / 2000, 1009 / 2000], rtol=1e-6)


def test_small_grey_arrays_are_scaled_up_for_a_model_of_colour(tmp_path):
    arrays = picture_arrays()
    source = save_arrays(tmp_path / "small.npz", arrays)
    options = [f"data.source={source}", "data={image_size: 19, crop_share: 0.95, interpolation: bicubic}"]
    train(tmp_path / "run", *options, *STATISTICS, "train.max_batches=1", "data.workers=0")
    steps = [transforms.Resize(20, transforms.InterpolationMode.BICUBIC), transforms.CenterCrop(19)]
    theirs = transforms.Compose([*steps, transforms.ToTensor(), transforms.Normalize(MEAN, STD)])
    expected = torch.stack([theirs(Image.fromarray(image).convert("RGB")) for image in arrays["x_test"]]).flatten(1)

    stored, fed = fed_on_test(tmp_path / "run")
    assert_close(fed.flatten(1), expected)
    assert_close(stored.to_network(stored.read(arrays["x_test"][:3]), slice(0, 3)).flatten(1), expected[:3])


def test_new_inputs_in_any_form_get_what_the_test_split_got(photos, tmp_path):
    options = [f"data.source={photos}", "data={image_size: 14, crop: random-resized, interpolation: bicubic}"]
    train(tmp_path / "run", *options, *STATISTICS, "train.max_batches=1", "data.workers=0")
    stored, fed = fed_on_test(tmp_path / "run")
    pictures = [Image.open(path) for path in files_of(photos / "val")]
    tensors = [transforms.ToTensor()(picture) for picture in pictures]
    for given in (photos / "val", pictures, [np.asarray(picture) for picture in pictures], tensors):
        assert_close(stored.to_network(stored.read(given), slice(0, 6)), fed)


def test_neither_workers_nor_ranks_nor_a_resume_on_a_copy_change_the_run(photos, tmp_path):
    options = [
        f"data.source={photos}",
        "data={image_size: 8, crop: random-resized, flip: true, validation: 3}",
        "train={epochs: 2, batch_size: 7}",  # the last batch of an epoch leaves one of two ranks with nothing
        "learning.epsilon=1e-4",
    ]
    train(tmp_path / "whole", *options, "data.workers=0")
    train(tmp_path / "parts", *options, "data.workers=2", "train.max_batches=2")
    copy = shutil.copytree(photos, tmp_path / "copy")
    train(tmp_path / "parts", *options, "data.workers=1", "train.max_batches=6", f"data.source={copy}")
    train_on(2, tmp_path / "two", *options, "data.workers=1")
    assert_close(weights(tmp_path / "parts"), weights(tmp_path / "whole"), rtol=0, atol=0)
    assert_close(weights(tmp_path / "two"), weights(tmp_path / "whole"), rtol=1e-3, atol=2e-5)

    save_image(copy / "train/a/00.jpg", np.zeros((37, 50, 3), np.uint8))
    longer = [f"run.dir={tmp_path}/parts", f"data.source={copy}", "train.epochs=3"]
    assert "does not hold the data" in refusal("train", "digits", *options, *longer)


def test_crops_differ_between_epochs_and_seeds(photos):
    def sums(seed, epoch):
        keys = [f"data.source={photos}", "data={image_size: 8, crop: random-resized, workers: 0}", f"run.seed={seed}"]
        config = config_for_training("digits", keys)
        dataset = dataset_for(config)
        network = network_for(config, dataset.description, 1, 2**30)
        loader = Experiment(config, dataset.description, network, torch.device("cpu"), Communicator()).loader
        (batch,) = loader.training(dataset.train, epoch, epoch + 1)
        return {tuple(image.flatten().tolist()) for image in batch.inputs}

    assert len(sums(0, 0) | sums(0, 1) | sums(1, 0)) == 3 * 18


@pytest.mark.parametrize("batches_of_room", [1, 10**12], ids=["through shared memory", "through a pipe"])
def test_large_batches_arrive_whole_from_a_worker(photos, monkeypatch, batches_of_room):
    monkeypatch.setattr("pcn_dist.data.streaming._BATCHES_OF_ROOM", batches_of_room)
    stream = replace(open_source(photos, crop="centre", image_size=(224,)).train.inputs, workers=1)
    (batch,) = stream.read(iter([Request(np.arange(18))]))
    assert_array_equal(batch, through(as_bytes(transforms.Resize(224), transforms.CenterCrop(224)), photos / "train"))


def test_a_random_torch_data_set_is_cropped_too():
    keys = ["data.source=tests.data.test_torch_datasets:augmented", "data={image_size: 12, crop: centre, workers: 0}"]
    cropped = dataset_for(config_for_training("digits", keys)).train
    whole = dataset_for(config_for_training("digits", keys[:1])).train
    expected = [Image.fromarray(image[0]).resize((12, 12), Image.Resampling.BILINEAR) for image in all_of(whole)]
    assert_array_equal(all_of(cropped)[:, 0], expected)


@pytest.mark.parametrize("crop", [None, "random-resized"])
def test_corrupt_images_are_named_and_a_few_may_be_skipped(photos, tmp_path, crop, said):
    truncated, empty = photos / "train/a/00.jpg", photos / "train/b/03.jpg"
    options = {"crop": crop, "image_size": (8,)}
    truncated.write_bytes(truncated.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"00\.jpg: image file is truncated.*data\.skip_corrupt"):
        open_source(photos, **options)
    empty.write_bytes(b"")
    with pytest.raises(InputError, match=r"00\.jpg.*03\.jpg.*data\.skip_corrupt=2"):
        open_source(photos, **options, skip_corrupt=1)

    skipped = open_source(photos, **options, skip_corrupt=2)
    assert f"cannot be read: {truncated}, {empty}" in said.text
    truncated.unlink()
    empty.unlink()
    clean = open_source(photos, **options)
    assert skipped.description == clean.description and len(skipped.train) == 16
    assert_array_equal(all_of(skipped.train), all_of(clean.train))


def test_an_image_that_goes_bad_during_a_run_is_named_without_a_traceback(photos):
    keys = [f"data.source={photos}", "data={image_size: 8, crop: centre, workers: 1}"]
    stream = dataset_for(config_for_training("digits", keys)).train.inputs
    (photos / "train/a/00.jpg").write_bytes(b"")
    with pytest.raises(InputError, match=r"^\S*00\.jpg is not an image"):
        list(stream.read(iter([Request(np.arange(4))])))


def test_stated_statistics_need_no_crop_and_one_value_serves_all_channels(photos, tmp_path):
    train(
        tmp_path / "run", f"data.source={photos}", "data={image_size: 8, mean: 0.5, std: 0.25}", "train.max_batches=1"
    )
    pixels = torch.tensor(all_of(open_source(photos, image_size=(8,)).test)) / 255
    assert_close(fed_on_test(tmp_path / "run")[1].flatten(1), (pixels.flatten(1) - 0.5) / 0.25)


def test_statistics_that_do_not_fit_are_refused_or_doubted(tmp_path, said):
    with pytest.raises(InputError, match="go together"):
        DataConfig(mean=MEAN)
    with pytest.raises(InputError, match=r"have 3 values.*data\.crop=centre"):
        open_source("digits", mean=MEAN, std=STD)
    with pytest.raises(InputError, match=r"data\.crop needs images"):
        open_source(save_arrays(tmp_path / "flat.npz", picture_arrays(lambda x: x.reshape(len(x), -1))), crop="centre")
    open_source(save_arrays(tmp_path / "ready.npz", picture_arrays(lambda x: x / 60 - 2)), mean=(0.5,), std=(0.5,))
    assert "standardised already" in said.text
