"""Reads and writes the safetensors format one tensor at a time.

The safetensors library writes only tensors that are all in memory, and what it has read stays mapped into the process.
The format is the length of a JSON table, that table, and the tensors' bytes end to end.
"""

import json
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from pcn_dist.errors import InputError
from pcn_dist.runs.lazy_tensors import LazyTensors, bytes_of

LENGTH_BYTES = 8  # of the number that the file begins with
_METADATA = "__metadata__"
_DTYPES = {
    "BOOL": torch.bool,
    "U8": torch.uint8,
    "U16": torch.uint16,
    "U32": torch.uint32,
    "U64": torch.uint64,
    "I8": torch.int8,
    "I16": torch.int16,
    "I32": torch.int32,
    "I64": torch.int64,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E5M2": torch.float8_e5m2,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F32": torch.float32,
    "F64": torch.float64,
    "C64": torch.complex64,
}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


def order_in_file(outline: Mapping[str, Tensor]) -> list[str]:
    """Return the names in the order of their bytes. The widest types come first, which keeps every tensor aligned."""
    return sorted(outline, key=lambda name: -outline[name].dtype.itemsize)


def file_head(outline: Mapping[str, Tensor], metadata: Mapping[str, str]) -> bytes:
    """Return all that comes before the tensors' bytes, which must follow in `order_in_file`."""
    table: dict[str, Any] = {_METADATA: metadata}
    start = 0
    for name in order_in_file(outline):
        tensor = outline[name]
        if tensor.dtype not in _DTYPE_NAMES:
            raise InputError(f"{name} has the type {tensor.dtype}, which a safetensors file cannot hold.")
        stop = start + tensor.nbytes
        table[name] = {"dtype": _DTYPE_NAMES[tensor.dtype], "shape": list(tensor.shape), "data_offsets": [start, stop]}
        start = stop
    text = json.dumps(table, separators=(",", ":")).encode()
    text += b" " * (-len(text) % LENGTH_BYTES)
    return len(text).to_bytes(LENGTH_BYTES, "little") + text


class SafetensorsReader:
    """An open file. It stays readable if the file is deleted meanwhile, as an old checkpoint may be.

    Attributes:
        metadata: The file's texts, by key.
    """

    def __init__(self, path: Path) -> None:
        with safetensors.safe_open(path, "pt"):  # checks the table against the file
            self._file = path.open("rb")
        weakref.finalize(self, self._file.close)
        self._path = path
        table_length = int.from_bytes(self._file.read(LENGTH_BYTES), "little")
        self._table = json.loads(self._file.read(table_length))
        self._data_start = LENGTH_BYTES + table_length
        self.metadata: dict[str, str] = self._table.pop(_METADATA, None) or {}

    def tensors(self) -> LazyTensors:
        """Return the file's tensors, each to be read when it is asked for."""
        outline = {}
        for name, entry in sorted(self._table.items()):
            if entry["dtype"] not in _DTYPES:
                raise InputError(f"{self._path}: {name} has the type {entry['dtype']}, which is not read.")
            outline[name] = torch.empty(entry["shape"], dtype=_DTYPES[entry["dtype"]], device="meta")
        return LazyTensors(outline, self._read)

    def _read(self, name: str) -> Tensor:
        entry = self._table[name]
        tensor = torch.empty(entry["shape"], dtype=_DTYPES[entry["dtype"]], device="cpu")
        try:
            self._file.seek(self._data_start + entry["data_offsets"][0])
            bytes_read = self._file.readinto(bytes_of(tensor).numpy().data)
        except OSError as error:
            raise InputError(f"Cannot read {self._path}: {error}.") from error
        if bytes_read != tensor.nbytes:
            raise InputError(f"Cannot read {self._path}: it has become shorter since it was opened.")
        return tensor
