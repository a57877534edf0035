"""The data sets that torchvision downloads."""

import http.client
import socket
from pathlib import Path
from typing import Any

import numpy as np

from pcn_dist.data.source_data import SourceData, SourceSplit
from pcn_dist.errors import InputError
from pcn_dist.locks import locked

CLASS_NAMES = {"cifar10": "CIFAR10", "cifar100": "CIFAR100", "mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
_PATIENCE_SECONDS = 20


def download(name: str, root: Path) -> SourceData:
    from torchvision import datasets  # slow to import, and only needed once

    kind = getattr(datasets, CLASS_NAMES[name])
    root.mkdir(parents=True, exist_ok=True)
    # A firewall that drops packets would otherwise hang the download.
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_PATIENCE_SECONDS)
    try:
        with locked(root / f"{name}.holder"):
            sets = {split: kind(root, train=split == "train", download=True) for split in ("train", "test")}
    except (OSError, RuntimeError, http.client.HTTPException) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"Cannot download {name}: {cause}. {_what_to_put_where(kind, root)}") from error
    finally:
        socket.setdefaulttimeout(timeout)
    splits = {split: SourceSplit(name, np.asarray(s.data), np.asarray(s.targets)) for split, s in sets.items()}
    return SourceData(
        splits, names=None if name == "mnist" else sets["train"].classes, layout="channels_last", is_still=True
    )


def _what_to_put_where(kind: Any, root: Path) -> str:
    if hasattr(kind, "mirrors"):
        files = f"{', '.join(file for file, _ in kind.resources)} from {kind.mirrors[0]}"
        root = root / kind.__name__ / "raw"
    else:
        files = kind.url
    return f"Fetch {files} on a machine with a network into {root}, or point data.source at a copy of your own."
