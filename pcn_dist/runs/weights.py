"""Weights from elsewhere, for a run to start from."""

import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.tensor_file import read_tensors


def read_weights(path: Path) -> Mapping[str, Tensor]:
    """From a run's folder, a safetensors file, or a state dict that `torch.save` wrote."""
    if path.is_dir():
        return RunFolder.existing(path).read_model()[0]
    try:
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
    except OSError as error:
        raise InputError(f"Cannot read the weights {path}: {error.strerror}.") from error
    weights = read_tensors(path, foreign_ok=True)[0] if is_safetensors else _read_state_dict(path)
    for name, tensor in weights.items():
        if not tensor.float().isfinite().all():
            raise InputError(f"{path}: {name} has a NaN or an infinite value.")
    # A checkpoint also holds the optimizer's state, under names with slashes.
    return {name: tensor for name, tensor in weights.items() if "/" not in name}


def _read_state_dict(path: Path) -> Mapping[str, Tensor]:
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError, OSError) as error:
        raise InputError(
            f"{path} is damaged, or holds Python objects other than tensors, which are never unpickled. "
            "Save a plain state dict, or safetensors."
        ) from error
    if not isinstance(loaded, Mapping) or not all(
        isinstance(name, str) and isinstance(tensor, Tensor) for name, tensor in loaded.items()
    ):
        raise InputError(f"{path} is not a state dict: it should hold only named tensors.")
    return loaded
