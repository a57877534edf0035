"""New images get the transform of the user's own data set, or a refusal or a warning says that they do not."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from torch.utils.data import Subset
from torchvision import datasets, transforms
from torchvision.transforms import v2

import pcn_dist
from pcn_dist import InputError
from tests.support.data import save_image
from tests.support.runs import without_report

NORMALIZE = transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
USUAL = transforms.Compose([transforms.Resize(8), transforms.CenterCrop(6), transforms.ToTensor(), NORMALIZE])
INVERTED = transforms.Compose([transforms.Resize((6, 6)), transforms.ToTensor(), lambda x: 1 - x])
ON_TENSORS = v2.Compose([v2.Resize((6, 6)), v2.ToDtype(torch.float32, scale=True), v2.Normalize([0.5], [0.2])])


@pytest.fixture
def folder(tmp_path):
    for number, pixels in enumerate(np.random.default_rng(0).integers(256, size=(6, 11, 14, 3), dtype=np.uint8)):
        save_image(tmp_path / "photos" / "ab"[number // 3] / f"{number}.png", pixels)
    return tmp_path / "photos"


class Photos:
    """A data set as people write their own. `after` is a step outside its transform."""

    def __init__(self, folder, transform, after=lambda x: x):
        self.paths, self.transform, self.after = sorted(folder.glob("*/*")), transform, after

    def __len__(self):
        return len(self.paths)

    def __getitem__(self, row):
        return self.after(self.transform(Image.open(self.paths[row]).convert("RGB"))), row % 2


def trained(folder, test, train=None, overrides=()):
    with without_report():
        keys = [f"run.dir={folder.parent}/run", "train.max_batches=1", "data.workers=0", *overrides]
        return pcn_dist.train("digits", keys, (train or test, test))


def fed(model, inputs):
    opened = model._run.read(inputs)
    return model._run.to_network(opened, slice(0, len(opened))).flatten(1)


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: datasets.ImageFolder(folder, USUAL),
        lambda folder: Subset(datasets.ImageFolder(folder, INVERTED), range(6)),
        lambda folder: datasets.ImageFolder(folder, ON_TENSORS, loader=lambda path: v2.ToImage()(Image.open(path))),
        lambda folder: Photos(folder, USUAL),
    ],
    ids=["standardised", "still in 0..1", "on tensors", "the user's own class"],
)
def test_pictures_in_any_form_get_the_test_splits_transform(folder, make, said):
    test = make(folder)
    model = trained(folder, test)
    prepared = torch.stack([test[row][0] for row in range(6)])
    pictures = [Image.open(path) for path in sorted(folder.glob("*/*"))]
    said.clear()
    for given in (folder, pictures, np.stack(pictures), prepared):
        assert_close(fed(model, given), prepared.flatten(1))
    assert_close(fed(model, pictures[0]), prepared[:1].flatten(1))
    assert not [record for record in said.records if record.levelname == "WARNING"]


def test_it_is_not_the_training_splits_random_transform(folder):
    random = transforms.Compose([transforms.RandomResizedCrop(6), transforms.ToTensor(), NORMALIZE])
    test = datasets.ImageFolder(folder, USUAL)
    model = trained(folder, test, train=datasets.ImageFolder(folder, random))
    assert_close(fed(model, folder), torch.stack([image for image, _ in test]).flatten(1))


def test_without_the_data_set_pictures_are_refused_and_tensors_are_not(folder, said):
    test = datasets.ImageFolder(folder, USUAL)
    trained(folder, test)
    model = pcn_dist.load(folder.parent / "run")
    with pytest.raises(InputError, match=r"need the transform .*Normalize.* cannot be made here"):
        model.predict(folder)
    assert_close(fed(model, test[0][0]), test[0][0].reshape(1, -1))
    assert "plain pixels" not in said.text
    model.predict(torch.rand(3, 6, 6))
    assert "looks like plain pixels" in said.text


def test_a_transform_that_only_converts_needs_no_data_set(folder):
    test = datasets.ImageFolder(folder, transforms.Compose([transforms.ToTensor()]))
    trained(folder, test)
    assert_close(fed(pcn_dist.load(folder.parent / "run"), folder)[0], test[0][0].flatten())


def test_another_transform_than_in_training_is_named(folder, said):
    trained(folder, datasets.ImageFolder(folder, USUAL))
    other = datasets.ImageFolder(folder, transforms.Compose(USUAL.transforms[1:]))
    model = pcn_dist.load(folder.parent / "run", data=(other, other))
    model.predict(folder)
    assert "in training, and is now Compose( CenterCrop" in said.text
    model.evaluate()
    assert "but these do not get it" in said.text


def test_a_step_outside_the_transform_is_warned_of_even_under_a_scale(folder, said):
    model = trained(folder, Photos(folder, transforms.ToTensor(), after=NORMALIZE))
    with pytest.raises(InputError, match="Prepare it as that was prepared"):
        model.predict(folder)
    said.clear()
    pcn_dist.load(folder.parent / "run", ["data.scale=255"]).predict(folder)
    assert "no `transform` that can be repeated" in said.text and "data.scale cannot" in said.text
