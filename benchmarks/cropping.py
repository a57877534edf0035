"""The images a second that training reads from folders of photos, beside a plain `DataLoader`.

`python -m benchmarks.reading crops` runs it. All loaders give standardised batches of random resized crops, flipped.
"""

import functools
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.distributed.hardware import cpus
from pcn_dist.training.experiment.config_files import config_for_training
from pcn_dist.training.experiment.experiment import Experiment, dataset_for, network_for

SIDE = 224
BATCH_SIZE = 64
MEAN = (0.485, 0.456, 0.406)
STD = (0.229, 0.224, 0.225)
_PHOTO_SIZES = [(500, 375), (375, 500), (500, 333)]
_DIFFERENT_PHOTOS = 60

Epoch = Callable[[], Iterable[Tensor]]


def write_photos(folder: Path, count: int) -> Path:
    """Write `count` training JPEGs and a few for the test. They are blurred noise, of about 100 kB each."""
    rng = np.random.default_rng(0)
    photos = []
    for number in range(_DIFFERENT_PHOTOS):
        noise = Image.fromarray(rng.integers(256, size=(128, 128, 3), dtype=np.uint8))
        path = folder / "photo.jpg"
        noise.resize(_PHOTO_SIZES[number % len(_PHOTO_SIZES)]).save(path, quality=92)
        photos.append(path.read_bytes())
    for split, split_count in (("train", count), ("val", 10)):
        for number in range(split_count):
            path = folder / "photos" / split / f"class{number % 10}" / f"{number}.jpg"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(photos[number % len(photos)])
    return folder / "photos"


def our_epoch(photos: Path, cache: Path, workers: int) -> Epoch:
    """Check the photos as a new run does, and return a function that reads an epoch as training does."""
    data = {"image_size": SIDE, "crop": "random-resized", "flip": True, "mean": MEAN, "std": STD, "workers": workers}
    overrides = [f"data.{key}={list(value) if isinstance(value, tuple) else value}" for key, value in data.items()]
    overrides += [f"data.source={photos}", f"data.cache={cache}", f"train.batch_size={BATCH_SIZE}", "model.hidden=[1]"]
    config = config_for_training("digits", overrides)
    dataset = dataset_for(config)
    network = network_for(config, dataset.description, samples=1, memory=2**30)
    loader = Experiment(config, dataset.description, network, torch.device("cpu"), Communicator()).loader
    return lambda: (batch.inputs for batch in loader.training(dataset.train, 0, loader.batches_in(dataset.train)))


def plain_epoch(photos: Path, workers: int, *, sends_bytes: bool) -> Iterable[Tensor]:
    """Read an epoch with torchvision. The usual way standardises each image, and the other whole batches of bytes."""
    normalize = transforms.Normalize(MEAN, STD, inplace=True)
    steps = [transforms.RandomResizedCrop(SIDE), transforms.RandomHorizontalFlip()]
    if sends_bytes:
        steps += [transforms.PILToTensor()]
    else:
        steps += [transforms.ToTensor(), normalize]
    folder = datasets.ImageFolder(photos / "train", transforms.Compose(steps))
    for images, _labels in DataLoader(folder, BATCH_SIZE, shuffle=True, num_workers=workers):
        yield normalize(images.float().div_(255)) if sends_bytes else images


def images_a_second(epoch: Epoch) -> float:
    started = time.perf_counter()
    count = sum(len(images) for images in epoch())
    return count / (time.perf_counter() - started)


def crops(rounds: int, scratch: Path, count: int) -> None:
    """Print each loader's speed over `count` photos. The loaders take turns, so that a slow spell hits all alike."""
    torch.set_num_threads(1)  # the workers have the cores
    workers = cpus()
    photos = write_photos(scratch, count)
    started = time.perf_counter()
    epochs: dict[str, Epoch] = {"pcn_dist": our_epoch(photos, scratch / "cache", workers)}
    print(f"Preparing {count:,} photos took {time.perf_counter() - started:.1f} s.")
    epochs["`DataLoader`"] = functools.partial(plain_epoch, photos, workers, sends_bytes=False)
    epochs["`DataLoader`, sending bytes"] = functools.partial(plain_epoch, photos, workers, sends_bytes=True)

    speeds: dict[str, list[float]] = {name: [] for name in epochs}
    for _ in range(rounds):
        for name, epoch in epochs.items():
            speeds[name].append(images_a_second(epoch))

    ours = statistics.median(speeds["pcn_dist"])
    print(f"| With {workers} workers | Images a second | pcn_dist's speed over it |\n|---|---|---|")
    for name, values in speeds.items():
        median = statistics.median(values)
        print(f"| {name} | {median:,.0f} ({min(values):,.0f} to {max(values):,.0f}) | {ours / median:.2f} |")
