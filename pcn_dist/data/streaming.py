"""`data.stream`: a torch data set that is read afresh in each epoch, so that its random transforms work."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from pcn_dist.data.decoding import can_fork, leave_signals_to_the_parent
from pcn_dist.data.formats.python_objects import Items
from pcn_dist.data.inputs import Inputs

Request = tuple[np.ndarray, np.ndarray]  # rows, and the seed of each


@dataclass(frozen=True)
class Stream:
    items: Items
    rows: np.ndarray  # in the data set, of each training sample
    reader: Inputs
    workers: int

    def __getitem__(self, request: Request | np.ndarray) -> np.ndarray:
        """Rows alone give one fixed draw of each, as evaluation wants."""
        rows, seeds = request if isinstance(request, tuple) else (request, request)
        return self.reader.convert(self.items.fetch(self.rows[rows], seeds)[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.reader.sample_shape

    def read(self, requests: Iterator[Request]) -> Iterator[np.ndarray]:
        if not self.workers or not can_fork():
            return map(self.__getitem__, requests)
        options: dict[str, Any] = {"worker_init_fn": leave_signals_to_the_parent, "multiprocessing_context": "fork"}
        # Its own generator, or making the loader would draw from the caller's.
        options |= {"generator": torch.Generator(), "num_workers": self.workers, "sampler": requests}
        return iter(DataLoader(self, batch_size=None, collate_fn=np.asarray, **options))  # type: ignore[arg-type]
