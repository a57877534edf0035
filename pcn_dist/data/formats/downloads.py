"""Reads the data sets that torchvision downloads."""

import contextlib
import http.client
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.source_data import SourceData, SourceSplit
from pcn_dist.errors import InputError
from pcn_dist.locks import locked

# For each value of `data.source`, the name of its class in `torchvision.datasets`.
CLASS_NAMES = {"cifar10": "CIFAR10", "cifar100": "CIFAR100", "mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
_TIMEOUT_SECONDS = 20


def download(name: str, root: Path) -> SourceData:
    """Return the data set `name`, after downloading it into `root` unless it is there already."""
    from torchvision import datasets  # slow to import, and only needed once

    dataset_class = getattr(datasets, CLASS_NAMES[name])
    root.mkdir(parents=True, exist_ok=True)
    try:
        with _socket_timeout(_TIMEOUT_SECONDS), locked(root / f"{name}.holder"):
            train = dataset_class(root, train=True, download=True)
            test = dataset_class(root, train=False, download=True)
    except (OSError, RuntimeError, http.client.HTTPException) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"Cannot download {name}: {cause}. {_how_to_fetch(dataset_class, root)}") from error

    splits = {
        "train": SourceSplit(name, np.asarray(train.data), np.asarray(train.targets)),
        "test": SourceSplit(name, np.asarray(test.data), np.asarray(test.targets)),
    }
    class_names = None if name == "mnist" else train.classes  # a digit needs no name such as "0 - zero"
    return SourceData(splits, names=class_names, layout="channels_last", is_still=True)


@contextlib.contextmanager
def _socket_timeout(seconds: float) -> Iterator[None]:
    """Give new sockets a timeout. A firewall that drops packets would otherwise hang the download."""
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(seconds)
    try:
        yield
    finally:
        socket.setdefaulttimeout(previous)


def _how_to_fetch(dataset_class: Any, root: Path) -> str:
    """Return a sentence that says which files to download by hand, and where to put them."""
    if hasattr(dataset_class, "mirrors"):  # MNIST and its kin
        file_names = ", ".join(file_name for file_name, _ in dataset_class.resources)
        files = f"{file_names} from {dataset_class.mirrors[0]}"
        folder = root / dataset_class.__name__ / "raw"
    else:
        files = dataset_class.url
        folder = root
    return f"Fetch {files} on a machine with a network into {folder}, or point data.source at a copy of your own."
