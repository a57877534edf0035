import pytest

from tests.support.data import save_image
from tests.support.runs import digit_arrays, on_tiny_text, train

CLASSES = ["=1+1", "<script>alert(1)<", "a, b", "$x_$", "猫"]  # for the digits 0 to 4


@pytest.fixture(scope="session")
def folder_data(tmp_path_factory):
    root, arrays = tmp_path_factory.mktemp("images"), digit_arrays(600, 100)
    for split in ("train", "test"):
        for number, (image, label) in enumerate(zip(arrays[f"x_{split}"], arrays[f"y_{split}"], strict=True)):
            if label < len(CLASSES):
                save_image(root / split / CLASSES[label] / f"{number}.png", image)
    return root


@pytest.fixture(scope="session")
def both_ways(tmp_path_factory, folder_data):
    """A run that classifies and generates, trained on an image folder with awkward class names."""
    folder = tmp_path_factory.mktemp("both_ways")
    options = ["model.kind=bidirectional", "model.top_down_weight=0.05", "data.normalize=true", "train.epochs=40"]
    train(folder, f"data.source={folder_data}", *options, "learning.rate=0.01", report=True)
    return folder


@pytest.fixture(scope="session")
def paper_like(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper_like")
    options = [
        "data.source=digits",
        "model.hidden=[32,16,10]",
        "learning.steps=100",
        "train={epochs: 3, batch_size: 200}",
    ]
    train(folder, *options, "inference.steps=100", config="cifar10-paper")
    return folder


@pytest.fixture(scope="session")
def language_model(tmp_path_factory):
    """A run under a centred nudge."""
    folder = tmp_path_factory.mktemp("language_model")
    train(folder / "run", *on_tiny_text(folder), config="shakespeare-gpt")
    return folder / "run"
