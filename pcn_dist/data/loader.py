"""Gives each rank its shard of each batch, on its device. No sample is padded, repeated or dropped.

A shard is the rows of a batch that one rank works on. What a training batch holds follows from the seed and from the
batch's number in the run, so it is the same on any number of ranks and after a resume.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import tee
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pcn_dist.data.augment import augment
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import Split
from pcn_dist.data.description import Scaling
from pcn_dist.data.noise import DrawnNoise, NoiseSource, send
from pcn_dist.data.randomness import Purpose, generator, keys, shuffled
from pcn_dist.data.streaming import Request, Stream
from pcn_dist.distributed.communicator import Communicator

# An epoch's order is worked out for about this many samples at a time, so it is never held whole.
_ORDER_WINDOW = 16_384


@dataclass(frozen=True)
class Batch:
    """One rank's shard of a batch, on its device.

    Attributes:
        index: The batch's number: in the run when training, and otherwise in the split.
        size: The number of samples over all ranks.
        inputs: The shard's inputs, in the network's units.
        labels: Its class numbers, or rows of targets in the network's units.
        initial: The starting values of the latents (hidden activities) that start from noise, by name.
        keys: Each sample's seed for the noise that is added while inference adjusts the latents, if any is.
    """

    index: int
    size: int
    inputs: Tensor
    labels: Tensor
    initial: dict[str, Tensor]
    keys: Tensor | None = None


class _Shard(NamedTuple):
    """Which samples this rank takes of one batch."""

    batch_index: int
    batch_size: int  # over all ranks
    span: slice  # of the batch
    rows: np.ndarray  # of the split's arrays


@dataclass(frozen=True, kw_only=True)
class Loader:
    """Makes batches of a split, for one rank.

    Attributes:
        config: The `data` section, which asks for augmentation.
        scaling: Takes the data to the network's units and device.
        group: The ranks that share each batch.
        batch_size: The number of samples over all ranks.
        noise: Draws each batch's noise, and holds the run's seed.
        micro_batch: The samples in one step of gradient accumulation. If set, no such step is split between ranks.
        input_shape: The shape of an input as the network has it, which may be flat.
    """

    config: DataConfig
    scaling: Scaling
    group: Communicator
    batch_size: int
    noise: NoiseSource
    micro_batch: int | None = None
    input_shape: tuple[int, ...]

    @property
    def size_in_order(self) -> int:
        """The size of the batches of `in_order`. Outside training, a rank gets one micro-batch at a time."""
        if not self.micro_batch:
            return self.batch_size
        return min(self.batch_size, self.micro_batch * self.group.shards)

    def batches_in(self, split: Split) -> int:
        """Return the number of training batches in an epoch. The last may be short."""
        return self._batches_for(len(split))

    def training(self, split: Split, start: int, stop: int) -> Iterator[Batch]:
        """Yield the run's batches from number `start` to before `stop`, shuffled each epoch and augmented."""
        return self._prefetched(self._training_batches(split, start, stop), split)

    def in_order(self, split: Split) -> Iterator[Batch]:
        """Yield the whole split once, for evaluation: not shuffled, not augmented, and with fixed noise."""
        return self._prefetched(self._ordered_batches(split), split)

    def send(self, array: np.ndarray) -> Tensor:
        """Return an array as a tensor on the device."""
        return send(array, self.scaling.device)

    def to_network(self, inputs: np.ndarray) -> Tensor:
        """Move cached inputs to the device, and return them in the network's units and shape."""
        values = self.scaling.to_network(self.send(inputs))
        if self.scaling.description.chat:  # each batch is as long as its longest conversation
            return values
        batch_axes = 2 if self.config.sequences else 1
        return values.reshape(*values.shape[:batch_axes], *self.input_shape)

    def _batches_for(self, samples: int) -> int:
        return (samples + self.batch_size - 1) // self.batch_size

    def _training_batches(self, split: Split, start: int, stop: int) -> Iterator[Batch]:
        for shard, inputs in _with_inputs(split, self._training_shards(split, start, stop), self._training_request):
            if self.config.flip or self.config.shift:
                rng = generator(self.noise.seed, Purpose.AUGMENTATION, shard.batch_index)
                inputs = augment(inputs, self.config, rng, shard.batch_size, shard.span)
            noise = self.noise.draw(shard.span, Purpose.TRAINING_NOISE, shard.batch_index)
            yield self._batch(shard.batch_index, shard.batch_size, inputs, split.labels[shard.rows], noise)

    def _training_shards(self, split: Split, start: int, stop: int) -> Iterator[_Shard]:
        upcoming_rows = np.empty(0, np.int64)
        for batch_index in range(start, stop):
            if len(upcoming_rows) == 0:
                upcoming_rows = self._shuffled_rows_from(split, batch_index)
            rows = upcoming_rows[: self.batch_size]
            upcoming_rows = upcoming_rows[self.batch_size :]
            span = self.group.share(len(rows), self.micro_batch)
            yield _Shard(batch_index, len(rows), span, rows[span])

    def _shuffled_rows_from(self, split: Split, batch_index: int) -> np.ndarray:
        """Return the rows of this batch and of some whole batches after it, at most to the end of the epoch."""
        epoch, index_in_epoch = divmod(batch_index, self.batches_in(split))
        first = index_in_epoch * self.batch_size
        window = self._batches_for(_ORDER_WINDOW) * self.batch_size
        positions = np.arange(first, min(first + window, len(split)))
        rng = generator(self.noise.seed, Purpose.ORDER, epoch)
        return split.rows(shuffled(positions, len(split), rng))

    def _training_request(self, shard: _Shard) -> Request:
        """Return the shard's rows, with seeds for their random transforms that follow from their place in the run."""
        seeds = keys(shard.span, self.noise.seed, Purpose.STREAM, shard.batch_index)
        return Request(shard.rows, seeds)

    def _ordered_batches(self, split: Split) -> Iterator[Batch]:
        for shard, inputs in _with_inputs(split, self._ordered_shards(split), lambda shard: Request(shard.rows)):
            noise = self.noise.for_testing(len(shard.rows))
            yield self._batch(shard.batch_index, shard.batch_size, inputs, split.labels[shard.rows], noise)

    def _ordered_shards(self, split: Split) -> Iterator[_Shard]:
        for index, first in enumerate(range(0, len(split), self.size_in_order)):
            size = min(self.size_in_order, len(split) - first)
            span = self.group.share(size, self.micro_batch)
            rows = split.rows(np.arange(first + span.start, first + span.stop))
            yield _Shard(index, size, span, rows)

    def _batch(self, index: int, size: int, inputs: np.ndarray, labels: np.ndarray, noise: DrawnNoise) -> Batch:
        targets = self.scaling.targets_to_network(self.send(labels))
        return Batch(index, size, self.to_network(inputs), targets, noise.initial, noise.keys)

    def _prefetched(self, batches: Iterator[Batch], split: Split) -> Iterator[Batch]:
        """Prepare the next batch while a GPU works. On a CPU that would only take cores from the training."""
        device = self.scaling.device
        # With no workers a stream seeds this process's generators, which a second thread must not do.
        seeds_here = isinstance(split.inputs, Stream) and not split.inputs.has_workers
        if device.type != "cuda" or seeds_here:
            yield from batches
            return
        with ThreadPoolExecutor(1, initializer=torch.cuda.set_device, initargs=(device,)) as worker:
            next_batch = worker.submit(next, batches, None)
            while (batch := next_batch.result()) is not None:
                next_batch = worker.submit(next, batches, None)
                yield batch


def _with_inputs(
    split: Split, shards: Iterator[_Shard], request_for: Callable[[_Shard], Request]
) -> Iterator[tuple[_Shard, np.ndarray]]:
    """Yield each shard with its inputs. `request_for` words what a stream is asked."""
    if not isinstance(split.inputs, Stream):
        return ((shard, split.inputs[shard.rows]) for shard in shards)
    # A stream's workers run ahead, so reading has its own copy of the iterator.
    shards, shards_to_read = tee(shards)
    return zip(shards, split.inputs.read(map(request_for, shards_to_read)), strict=True)
