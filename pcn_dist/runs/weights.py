"""Weights from elsewhere, for a run to start from."""

import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.tensor_file import read_tensors


class StoredWeights(NamedTuple):
    """With whatever their file tells of the run that they came from."""

    tensors: Mapping[str, Tensor]
    description: Description | None = None
    config: dict[str, Any] | None = None
    config_file: Path | None = None


def read_weights(path: Path) -> StoredWeights:
    """From a run's folder, a safetensors file, or a state dict that `torch.save` wrote."""
    if path.is_dir():
        folder = RunFolder.existing(path)
        model = folder.read_model()
        return StoredWeights(model.weights, model.description, None, folder.config)
    try:
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
    except OSError as error:
        raise InputError(f"Cannot read the weights {path}: {error.strerror}.") from error
    weights, record = read_tensors(path, foreign_ok=True) if is_safetensors else (_read_state_dict(path), {})
    for name, tensor in weights.items():
        if not tensor.float().isfinite().all():
            raise InputError(f"{path}: {name} has a NaN or an infinite value.")
    # A checkpoint also holds the optimizer's state, under names with slashes.
    tensors = {name: tensor for name, tensor in weights.items() if "/" not in name}
    description = Description.from_json(record["data"]) if "data" in record else None
    beside = path.with_name("config.yaml")  # an older model file has no config of its own
    return StoredWeights(tensors, description, record.get("config"), beside if record and beside.is_file() else None)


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
