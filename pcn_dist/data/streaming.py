"""Streams: torch data sets that are read afresh in each epoch, so that their random transforms work."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader

from pcn_dist.data.decoding import can_fork, leave_signals_to_the_parent
from pcn_dist.data.formats.python_objects import Items
from pcn_dist.data.inputs import Inputs


class Request(NamedTuple):
    """Some rows of a stream, and the seed of each one's random transforms."""

    rows: np.ndarray
    seeds: np.ndarray


@dataclass(frozen=True)
class Stream:
    """Stands in for the array of training inputs, and reads them from a torch data set when they are asked for.

    Attributes:
        items: The data set.
        rows: Where in the data set each training sample is.
        reader: Converts the items to the form that the cache would hold.
        workers: The number of processes that `read` uses. With 0 it reads in this one.
    """

    items: Items
    rows: np.ndarray
    reader: Inputs
    workers: int

    def __getitem__(self, request: Request | np.ndarray) -> np.ndarray:
        """Return the inputs that are asked for. Rows alone give one fixed draw of each, as evaluation wants."""
        if not isinstance(request, Request):
            request = Request(rows=request, seeds=request)
        inputs, _labels = self.items.fetch(self.rows[request.rows], request.seeds)
        return self.reader.convert(inputs)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.reader.sample_shape

    def read(self, requests: Iterator[Request]) -> Iterator[np.ndarray]:
        """Yield the inputs of each request, in order. Workers read ahead."""
        if not self.workers or not can_fork():
            return (self[request] for request in requests)
        loader: DataLoader = DataLoader(
            self,  # type: ignore[arg-type]
            sampler=requests,
            batch_size=None,  # a request is a whole batch already
            collate_fn=np.asarray,
            num_workers=self.workers,
            worker_init_fn=leave_signals_to_the_parent,
            multiprocessing_context="fork",
            generator=torch.Generator(),  # or making the loader would draw from the caller's
        )
        return iter(loader)
