"""Data from the user's own `module:function`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image

from pcn_dist.data.formats.array_files import from_named_arrays
from pcn_dist.data.formats.images import to_pixels
from pcn_dist.data.source_data import SourceData, SourceSplit
from pcn_dist.errors import InputError
from pcn_dist.imports import import_callable


def as_array(value: Any) -> np.ndarray:
    if isinstance(value, Image.Image):
        return to_pixels(value)
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    return np.asarray(value)


def call_source(path: str) -> SourceData:
    result = import_callable(path)()
    if isinstance(result, Mapping):
        return from_named_arrays({str(name): as_array(value) for name, value in result.items()}, path)
    if isinstance(result, tuple | list) and len(result) == 4:  # in the order of the .npz names
        result = (result[:2], result[2:])
    parts = result if isinstance(result, tuple | list) and len(result) == 2 else (None, None)
    return SourceData({name: _split(part, path, name) for name, part in zip(("train", "test"), parts, strict=True)})


def _split(part: Any, path: str, name: str) -> SourceSplit:
    origin = f"{path}: the {name} split"
    if isinstance(part, tuple | list) and len(part) == 2:
        return SourceSplit(origin, as_array(part[0]), as_array(part[1]))
    if isinstance(part, np.ndarray | torch.Tensor) or not hasattr(part, "__getitem__") or len(part) == 0:
        raise InputError(
            f"{path} must return a dict of x_train, y_train, x_test and y_test, or (train, test), where each "
            "is (inputs, labels) or a data set of (input, label) pairs."
        )
    return SourceSplit(origin, _DatasetInputs(part, origin), np.array([as_array(part[i][1]) for i in range(len(part))]))


class _DatasetInputs:
    """Reads like an array, and fetches the rows that are asked for."""

    def __init__(self, dataset: Any, origin: str) -> None:
        first = as_array(dataset[0][0])
        self.dataset, self.origin = dataset, origin
        self.shape, self.dtype = (len(dataset), *first.shape), first.dtype

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        samples = [as_array(self.dataset[int(row)][0]) for row in rows]
        for row, sample in zip(rows, samples, strict=True):
            if sample.shape != self.shape[1:]:
                raise InputError(f"{self.origin}: sample {row} has the shape {sample.shape}, not {self.shape[1:]}.")
        return np.stack(samples)
