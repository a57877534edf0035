"""What the contenders that use torch share."""

from collections.abc import Iterable

import numpy as np
import torch


def fastest_device() -> torch.device:
    torch.set_flush_denormal(True)  # pcn_dist does, so its rivals get to as well
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def wait_for_device() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def to_arrays(tensors: Iterable[torch.Tensor]) -> list[np.ndarray]:
    return [tensor.detach().cpu().numpy().copy() for tensor in tensors]
