"""Keeps a list of vectors off the device until they are needed, and out of the host's memory if they are large."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from pcn_dist.runs.lazy_tensors import bytes_of

_BYTES_IN_MEMORY = 16 * 2**20  # any more go to a temporary file


class SetAside:
    """Yields, on the host, the vectors that it was given. It can be iterated several times, one after another."""

    def __init__(self, vectors: Iterable[Tensor]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lengths_and_types = []
        for vector in vectors:
            self._lengths_and_types.append((len(vector), vector.dtype))
            self._file.write(bytes_of(vector.cpu().contiguous()).numpy().data)

    def __iter__(self) -> Iterator[Tensor]:
        self._file.seek(0)
        for length, dtype in self._lengths_and_types:
            vector = torch.empty(length, dtype=dtype, device="cpu")
            self._file.readinto(bytes_of(vector).numpy().data)
            yield vector
