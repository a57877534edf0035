"""Each rank's shard of each batch, on its device. No sample is padded, repeated or dropped."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pcn_dist.data.augment import augment
from pcn_dist.data.config import DataConfig
from pcn_dist.data.dataset import Split
from pcn_dist.data.description import Scaling
from pcn_dist.data.randomness import Purpose, generator, noise, shuffled
from pcn_dist.parallel.group import Group

# The order is worked out for about this many samples at a time.
_ORDER_WINDOW = 16_384


@dataclass(frozen=True)
class Batch:
    index: int
    size: int  # over all ranks
    inputs: Tensor
    labels: Tensor  # class numbers
    starts: dict[str, Tensor]  # the latents' starting noise


@dataclass(frozen=True, kw_only=True)
class Loader:
    config: DataConfig
    scaling: Scaling
    group: Group
    batch_size: int
    seed: int
    noise_shapes: Mapping[str, tuple[int, ...]]
    noise_scale: float

    def batches_in(self, split: Split) -> int:
        return -(-len(split) // self.batch_size)

    def training(self, split: Split, start: int, stop: int) -> Iterator[Batch]:
        """The run's batches from number `start` to before `stop`: shuffled each epoch, and augmented."""
        return self._prefetched(self._training(split, start, stop))

    def in_order(self, split: Split) -> Iterator[Batch]:
        return self._prefetched(self._in_order(split))

    def test_noise(self, rows: slice) -> dict[str, Tensor]:
        """Starting noise outside training. It depends on a sample's position alone."""
        return self._noise(rows, Purpose.TEST_NOISE)

    def send(self, array: np.ndarray) -> Tensor:
        tensor, device = torch.from_numpy(np.ascontiguousarray(array)), self.scaling.device
        return tensor if device.type == "cpu" else tensor.pin_memory().to(device, non_blocking=True)

    def _training(self, split: Split, start: int, stop: int) -> Iterator[Batch]:
        order = np.empty(0, np.int64)
        for index in range(start, stop):
            epoch, place = divmod(index, self.batches_in(split))
            if len(order) == 0:
                first, window = (place * self.batch_size, -(-_ORDER_WINDOW // self.batch_size) * self.batch_size)
                positions = np.arange(first, min(first + window, len(split)))
                order = split.rows(shuffled(positions, len(split), generator(self.seed, Purpose.ORDER, epoch)))
            rows, order = order[: self.batch_size], order[self.batch_size :]
            own = self.group.share(len(rows))
            inputs = split.inputs[rows[own]]
            if self.config.flip or self.config.shift:
                inputs = augment(inputs, self.config, generator(self.seed, Purpose.AUGMENTATION, index), len(rows), own)
            starts = self._noise(own, Purpose.TRAINING_NOISE, index)
            yield self._batch(index, len(rows), inputs, split.labels[rows[own]], starts)

    def _in_order(self, split: Split) -> Iterator[Batch]:
        for index, first in enumerate(range(0, len(split), self.batch_size)):
            size = min(self.batch_size, len(split) - first)
            own = self.group.share(size)
            positions = slice(first + own.start, first + own.stop)
            rows = split.rows(np.arange(positions.start, positions.stop))
            yield self._batch(index, size, split.inputs[rows], split.labels[rows], self.test_noise(positions))

    def _batch(self, index: int, size: int, inputs: np.ndarray, labels: np.ndarray, starts: dict[str, Tensor]) -> Batch:
        return Batch(index, size, self.scaling.to_network(self.send(inputs)), self.send(labels), starts)

    def _noise(self, rows: slice, purpose: Purpose, *position: int) -> dict[str, Tensor]:
        values = noise(self.noise_shapes, rows, self.seed, purpose, *position)
        return {node: self.send(value).mul_(self.noise_scale) for node, value in values.items()}

    def _prefetched(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Prepare the next batch while a GPU works. On a CPU that would only take cores from the training."""
        device = self.scaling.device
        if device.type == "cpu":
            yield from batches
            return
        with ThreadPoolExecutor(1, initializer=torch.cuda.set_device, initargs=(device,)) as worker:
            coming = worker.submit(next, batches, None)
            while (batch := coming.result()) is not None:
                coming = worker.submit(next, batches, None)
                yield batch
