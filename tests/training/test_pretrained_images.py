"""`model.pretrained` and pretrained factories, on images."""

import re
import shutil

import pytest
import timm
import torch
import torchvision
import transformers
from PIL import Image
from torch.testing import assert_close

import pcn_dist
from pcn_dist.data.config import DataConfig
from pcn_dist.data.crops import Crops
from pcn_dist.training.pretrained import image_keys
from tests.support import pretrained
from tests.support.pretrained import arguments, tune
from tests.support.runs import refusal, succeed, weights

STATISTICS = {"image_mean": [0.4, 0.5, 0.6], "image_std": [0.2, 0.3, 0.4]}
PIPELINE = {"input_size": (3, 32, 32), "mean": (0.4, 0.5, 0.6), "std": (0.2, 0.3, 0.4), "crop_pct": 0.9}


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    pretrained.write_photos(folder)
    return folder


def files_of(photos):
    return sorted(photos.glob("test/*/*.png"))


@torch.no_grad()
def timm_scores(folder, files):
    model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    return model(torch.stack([transform(Image.open(file)) for file in files])).softmax(1)


@torch.no_grad()
def transformers_scores(folder, files):
    processor = transformers.AutoImageProcessor.from_pretrained(folder, backend="pil")
    model = transformers.AutoModelForImageClassification.from_pretrained(folder)
    return model(**processor([Image.open(file) for file in files], return_tensors="pt")).logits.softmax(1)


def assert_same_before_and_after(tmp_path, base, photos, library_scores):
    """The run begins at the library's scores, and the library gives the export the run's."""
    files = files_of(photos)
    assert "warning" not in tune(tmp_path, base, photos).err
    before = library_scores(base, files)
    assert_close(pcn_dist.load(tmp_path / "run").scores(files), before)
    shutil.rmtree(base)
    tune(tmp_path, base, photos, "train.max_batches=2")
    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    after = pcn_dist.load(tmp_path / "run").scores(files)
    assert_close(after, library_scores(tmp_path / "tuned", files))
    assert not torch.allclose(before, after)


@pytest.mark.parametrize("pipeline", [{"interpolation": "bicubic"}, {"crop_mode": "squash", "input_size": (3, 32, 48)}])
def test_a_timm_model_gets_timms_pixels(tmp_path, photos, pipeline):
    base = pretrained.save_timm_model(tmp_path / "base", **PIPELINE | pipeline)
    assert_same_before_and_after(tmp_path, base, photos, timm_scores)
    files = files_of(photos)
    assert_close(transformers_scores(tmp_path / "tuned", files), timm_scores(tmp_path / "tuned", files))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ConvNext", {"size": {"shortest_edge": 24}, "crop_pct": 0.875}),
        ("ViT", {"size": {"height": 24, "width": 32}}),
        ("Bit", {"size": {"shortest_edge": 29}, "crop_size": {"height": 24, "width": 24}}),
        (
            "DeiT",
            {"size": {"height": 29, "width": 29}, "crop_size": {"height": 24, "width": 24}, "do_normalize": False},
        ),
    ],
)
def test_a_model_of_transformers_gets_its_processors_pixels(tmp_path, photos, name, settings):
    processor = getattr(transformers, f"{name}ImageProcessor")(**STATISTICS, **settings)
    base = pretrained.save_image_model(tmp_path / "base", processor)
    assert_same_before_and_after(tmp_path, base, photos, transformers_scores)


def test_a_processor_that_no_keys_can_follow_draws_a_warning(said):
    image_keys.from_processor(transformers.MobileViTImageProcessor())  # it turns RGB into BGR
    assert "MobileViTImageProcessor does more to an image" in said.text


def test_torchvisions_keys_give_its_pixels(photos):
    preset = torchvision.models.ResNet50_Weights.IMAGENET1K_V2.transforms()
    config = DataConfig(**image_keys.from_torchvision(preset))
    image = Image.open(files_of(photos)[0])
    pixels = torch.tensor(Crops(config, (3, 224, 224)).for_testing(image)) / 255
    assert_close(torchvision.transforms.Normalize(config.mean, config.std)(pixels), preset(image))


def save_base(folder, library, labels):
    if library == "timm":
        return pretrained.save_timm_model(folder, labels=labels, **PIPELINE), timm_scores
    processor = transformers.ViTImageProcessor(size={"height": 24, "width": 24})
    return pretrained.save_image_model(folder, processor, labels), transformers_scores


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_a_head_that_knows_the_classes_keeps_their_rows_in_the_datas_order(tmp_path, photos, library):
    base, library_scores = save_base(tmp_path / "base", library, ["Emu", "yak", "cat", "dog"])
    tune(tmp_path, base, photos)
    expected = library_scores(base, files_of(photos))[:, [2, 3, 0]]
    assert_close(pcn_dist.load(tmp_path / "run").scores(files_of(photos)), expected / expected.sum(1, keepdim=True))


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_any_other_head_is_new_by_the_seed_or_is_paired_with_a_warning(tmp_path, photos, library):
    base, _ = save_base(tmp_path / "two", library, ["a", "b"])
    for run in ("run", "again"):
        assert "gets a new head" in tune(tmp_path, base, photos, f"run.dir={tmp_path / run}").err
    assert_close(weights(tmp_path / "run"), weights(tmp_path / "again"), rtol=0, atol=0)
    base, _ = save_base(tmp_path / "three", library, ["a", "b", "c"])
    assert "paired in order: cat with a" in tune(tmp_path, base, photos, f"run.dir={tmp_path}/paired").err


def test_the_users_keys_win_and_go_into_the_export(tmp_path, photos):
    base = pretrained.save_timm_model(tmp_path / "base", "test_vit")
    keys = ["data.image_size=32", "data.interpolation=bilinear", "data.normalize=true", "train.max_batches=1"]
    assert "standardised by other statistics" in tune(tmp_path, base, photos, *keys).err
    succeed("export", tmp_path / "run", "-o", tmp_path / "tuned")
    files = files_of(photos)
    assert_close(pcn_dist.load(tmp_path / "run").scores(files), timm_scores(tmp_path / "tuned", files))


def test_a_factorys_model_draws_a_warning_whose_keys_put_it_right(tmp_path, photos):
    base = pretrained.save_timm_model(tmp_path / "base", **PIPELINE)
    args = f"{{model_name: 'local-dir:{base}', pretrained: true}}"
    factory = ["model=null", f"model={{kind: module, factory: 'timm:create_model', args: {args}}}"]
    said = tune(tmp_path, base, photos, *factory, f"run.dir={tmp_path}/wrong").err
    (warning,) = re.findall("warning: The model was trained on images.*", said)
    assert "warning" not in tune(tmp_path, base, photos, *factory, *re.findall(r"data\.\w+=\S+", warning)).err
    assert_close(pcn_dist.load(tmp_path / "run").scores(files_of(photos)), timm_scores(base, files_of(photos)))


def test_a_model_for_another_task_is_refused(tmp_path, photos):
    image_model = pretrained.save_timm_model(tmp_path / "images", **PIPELINE)
    assert "error" in refusal(*arguments(tmp_path, image_model, pretrained.write_words(tmp_path / "words.txt")))
    assert "error" in refusal(*arguments(tmp_path, pretrained.save_language_model(tmp_path / "text"), photos))
