"""Reads the weights that a new run starts from, which the config names in `model.weights`."""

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
from pcn_dist.runs.safetensors_stream import LENGTH_BYTES
from pcn_dist.runs.tensor_file import open_tensors


class StoredWeights(NamedTuple):
    """Weights, with whatever their file tells of the run that they came from.

    Attributes:
        tensors: The state dict.
        description: The shape, classes and scaling of that run's data.
        config: That run's config, if the file holds it.
        config_file: That run's config.yaml, if it lies beside the weights.
    """

    tensors: Mapping[str, Tensor]
    description: Description | None = None
    config: dict[str, Any] | None = None
    config_file: Path | None = None


def read_weights(path: Path) -> StoredWeights:
    """Read weights from a run's folder, a safetensors file, or a state dict that `torch.save` wrote."""
    if path.is_dir():
        folder = RunFolder.existing(path)
        model = folder.read_model()
        return StoredWeights(model.weights, model.description, config_file=folder.config)
    if not _is_safetensors(path):
        return StoredWeights(_checked_weights(_read_state_dict(path), path))

    tensors, record, _ = open_tensors(path, foreign_ok=True)
    weights = _checked_weights(tensors, path)
    description = Description.from_json(record["data"]) if "data" in record else None
    config_beside = path.with_name("config.yaml")  # an older model file has no config of its own
    config_file = config_beside if record and config_beside.is_file() else None
    return StoredWeights(weights, description, record.get("config"), config_file)


def _is_safetensors(path: Path) -> bool:
    """Tell the format by the file's first bytes, whatever its suffix. safetensors has a length, and then JSON."""
    try:
        with path.open("rb") as file:
            start = file.read(LENGTH_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the weights {path}: {error.strerror}.") from error
    return start[LENGTH_BYTES:] == b"{"


def _read_state_dict(path: Path) -> Mapping[str, Tensor]:
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError, OSError) as error:
        raise InputError(
            f"{path} is damaged, or holds Python objects other than tensors, which are never unpickled. "
            "Save a plain state dict, or safetensors."
        ) from error
    is_state_dict = isinstance(loaded, Mapping) and all(
        isinstance(name, str) and isinstance(tensor, Tensor) for name, tensor in loaded.items()
    )
    if not is_state_dict:
        raise InputError(f"{path} is not a state dict: it should hold only named tensors.")
    return loaded


def _checked_weights(tensors: Mapping[str, Tensor], path: Path) -> dict[str, Tensor]:
    """Check that all of a file's tensors are finite, and return those that are weights."""
    weights = {}
    for name, tensor in tensors.items():
        if not tensor.float().isfinite().all():
            raise InputError(f"{path}: {name} has a NaN or an infinite value.")
        if "/" not in name:  # a checkpoint also holds the optimizer's state, under names with slashes
            weights[name] = tensor
    return weights
