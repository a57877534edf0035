"""Each rank's shard of each batch, on its device. No sample is padded, repeated or dropped."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import tee

import numpy as np
import torch
from torch import Tensor

from pcn_dist.data.augment import augment
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import Split
from pcn_dist.data.description import Scaling
from pcn_dist.data.noise import Drawn, NoiseSource, send
from pcn_dist.data.randomness import Purpose, generator, keys, shuffled
from pcn_dist.data.streaming import Stream
from pcn_dist.distributed.communicator import Communicator

# The order is worked out for about this many samples at a time.
_ORDER_WINDOW = 16_384


@dataclass(frozen=True)
class Batch:
    index: int
    size: int  # over all ranks
    inputs: Tensor
    labels: Tensor  # class numbers, or rows of targets in the network's units
    initial: dict[str, Tensor]  # the latents' starting noise
    keys: Tensor | None = None  # of each sample's noise within inference


@dataclass(frozen=True, kw_only=True)
class Loader:
    config: DataConfig
    scaling: Scaling
    group: Communicator
    batch_size: int
    noise: NoiseSource
    micro_batch: int | None = None  # a rank gets whole ones
    input_shape: tuple[int, ...]  # as the network has it, which may be flat

    @property
    def size_in_order(self) -> int:
        """Outside training, a rank gets one micro-batch at a time."""
        return min(self.batch_size, (self.micro_batch or self.batch_size) * self.group.size)

    def batches_in(self, split: Split) -> int:
        return -(-len(split) // self.batch_size)

    def training(self, split: Split, start: int, stop: int) -> Iterator[Batch]:
        """The run's batches from number `start` to before `stop`: shuffled each epoch, and augmented."""
        return self._prefetched(self._training(split, start, stop))

    def in_order(self, split: Split) -> Iterator[Batch]:
        return self._prefetched(self._in_order(split))

    def send(self, array: np.ndarray) -> Tensor:
        return send(array, self.scaling.device)

    def to_network(self, inputs: np.ndarray) -> Tensor:
        values = self.scaling.to_network(self.send(inputs))
        return values.reshape(*values.shape[: 1 + self.config.sequences], *self.input_shape)

    def _training(self, split: Split, start: int, stop: int) -> Iterator[Batch]:
        shards, ahead = tee(self._shards(split, start, stop))
        if not isinstance(split.inputs, Stream):
            read = (split.inputs[rows] for _, _, _, rows in ahead)
        else:  # a sample's draw follows from its place in the run
            read = split.inputs.read(
                (rows, keys(own, self.noise.seed, Purpose.STREAM, index)) for index, _, own, rows in ahead
            )  # type: ignore[assignment]
        for (index, size, own, rows), inputs in zip(shards, read, strict=True):
            if self.config.flip or self.config.shift:
                inputs = augment(
                    inputs, self.config, generator(self.noise.seed, Purpose.AUGMENTATION, index), size, own
                )
            yield self._batch(
                index, size, inputs, split.labels[rows], self.noise.draw(own, Purpose.TRAINING_NOISE, index)
            )

    def _shards(self, split: Split, start: int, stop: int) -> Iterator[tuple[int, int, slice, np.ndarray]]:
        """Each batch's number and size, this rank's part of it, and that part's rows."""
        order = np.empty(0, np.int64)
        for index in range(start, stop):
            epoch, place = divmod(index, self.batches_in(split))
            if len(order) == 0:
                first, window = (place * self.batch_size, -(-_ORDER_WINDOW // self.batch_size) * self.batch_size)
                positions = np.arange(first, min(first + window, len(split)))
                order = split.rows(shuffled(positions, len(split), generator(self.noise.seed, Purpose.ORDER, epoch)))
            rows, order = order[: self.batch_size], order[self.batch_size :]
            own = self.group.share(len(rows), self.micro_batch)
            yield index, len(rows), own, rows[own]

    def _in_order(self, split: Split) -> Iterator[Batch]:
        for index, first in enumerate(range(0, len(split), self.size_in_order)):
            size = min(self.size_in_order, len(split) - first)
            own = self.group.share(size, self.micro_batch)
            rows = split.rows(np.arange(first + own.start, first + own.stop))
            yield self._batch(index, size, split.inputs[rows], split.labels[rows], self.noise.for_testing(len(rows)))

    def _batch(self, index: int, size: int, inputs: np.ndarray, labels: np.ndarray, noise: Drawn) -> Batch:
        targets = self.scaling.targets_to_network(self.send(labels))
        return Batch(index, size, self.to_network(inputs), targets, *noise)

    def _prefetched(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Prepare the next batch while a GPU works. On a CPU that would only take cores from the training."""
        device = self.scaling.device
        if device.type != "cuda":
            yield from batches
            return
        with ThreadPoolExecutor(1, initializer=torch.cuda.set_device, initargs=(device,)) as worker:
            coming = worker.submit(next, batches, None)
            while (batch := coming.result()) is not None:
                coming = worker.submit(next, batches, None)
                yield batch
