"""Streams: inputs that are made anew for each batch, by worker processes, and stand in for a cached array.

One kind reads a torch data set, so that its random transforms work. The other crops images, as `data.crop` asks.
"""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader

from pcn_dist.data.crops import Crops
from pcn_dist.data.decoding import can_fork, leave_signals_to_the_parent
from pcn_dist.data.formats.python_objects import Items
from pcn_dist.data.image_lists import ImageList
from pcn_dist.data.inputs import Inputs
from pcn_dist.errors import InputError

_SHARED_MEMORY = Path("/dev/shm")
_LARGE_BATCH_BYTES = 2**20
_BATCHES_OF_ROOM = 128  # for the workers of several ranks, which may all send at once


class Request(NamedTuple):
    """Some rows of a stream."""

    rows: np.ndarray
    seeds: np.ndarray | None = None  # of each row's random transforms. None asks for what evaluation gets.


@dataclass(frozen=True, kw_only=True)
class Stream(ABC):
    """Stands in for an array of inputs.

    Attributes:
        workers: The number of processes that `read` uses. With 0 it reads in this one.
    """

    workers: int = 0

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape that the array would have."""

    @abstractmethod
    def fetch(self, request: Request) -> np.ndarray:
        """Return the inputs that are asked for, in the form that the cache would hold."""

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows as evaluation gets them, which is the same each time."""
        return self.fetch(Request(rows))

    @property
    def has_workers(self) -> bool:
        return self.workers > 0 and can_fork()

    def read(self, requests: Iterator[Request]) -> Iterator[np.ndarray]:
        """Yield the inputs of each request, in order. Workers read ahead."""
        if not self.has_workers:
            yield from map(self.fetch, requests)
            return
        loader: DataLoader = DataLoader(
            _Answers(self),  # type: ignore[arg-type]
            sampler=requests,
            batch_size=None,  # a request is a whole batch already
            collate_fn=_for_sending,
            num_workers=self.workers,
            worker_init_fn=leave_signals_to_the_parent,
            multiprocessing_context="fork",
            generator=torch.Generator(),  # or making the loader would draw from the caller's
        )
        for answer in loader:
            if isinstance(answer, str):
                raise InputError(answer)
            yield np.asarray(answer)


@dataclass(frozen=True, kw_only=True)
class DataSetStream(Stream):
    """Reads the training inputs from a torch data set.

    Attributes:
        items: The data set.
        rows: Where in the data set each training sample is.
        reader: Converts the items to the form that the cache would hold.
    """

    items: Items
    rows: np.ndarray
    reader: Inputs

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.reader.sample_shape

    def fetch(self, request: Request) -> np.ndarray:
        seeds = request.rows if request.seeds is None else request.seeds
        inputs, _labels = self.items.fetch(self.rows[request.rows], seeds)
        return self.reader.convert(inputs)


@dataclass(frozen=True, kw_only=True)
class CropStream(Stream):
    """Crops images as they are read.

    Attributes:
        images: The images at their own size: files, a cached array, or a torch data set.
        crops: Crops one of them.
    """

    images: ImageList | np.ndarray | Stream
    crops: Crops

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.images.shape[:-3], *self.crops.shape

    def fetch(self, request: Request) -> np.ndarray:
        crops = []
        for number, image in enumerate(self._whole_images(request)):
            if request.seeds is None:
                crops.append(self.crops.for_testing(image))
            else:
                # Not the seed itself, or the crop would depend on the draws of a data set's own transforms.
                crops.append(self.crops.for_training(image, seed=int(request.seeds[number]) + 1))
        if not crops:  # a rank's shard of a short batch
            return np.empty((0, *self.shape[1:]), np.uint8)
        if isinstance(self.images, ImageList):
            return self.images.rescale(np.stack(crops))
        return np.stack(crops)

    def _whole_images(self, request: Request) -> Iterator[Any]:
        """Yield the images one by one, since a batch of large photos need not fit in memory."""
        if isinstance(self.images, ImageList):
            return map(self.images.read_whole, request.rows)
        if isinstance(self.images, Stream):
            return iter(self.images.fetch(request))
        return iter(self.images[request.rows])


class _Answers:
    """What a worker runs. It returns an `InputError`'s message, which `DataLoader` would bury in a traceback."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def __getitem__(self, request: Request) -> np.ndarray | str:
        try:
            return self._stream.fetch(request)
        except InputError as error:
            return str(error)


def _for_sending(answer: Any) -> Any:
    """Return a large batch as a tensor, which leaves its worker through shared memory and not through a slow pipe.

    Containers often have little shared memory, so the pipe serves unless there is plenty.
    """
    if isinstance(answer, str) or answer.nbytes < _LARGE_BATCH_BYTES or not _SHARED_MEMORY.is_dir():
        return answer
    if shutil.disk_usage(_SHARED_MEMORY).free < _BATCHES_OF_ROOM * answer.nbytes:
        return answer
    return torch.from_numpy(answer)
