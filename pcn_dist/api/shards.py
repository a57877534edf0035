"""Finds where this rank's shard lies in a batch that the user's own data loader has cut.

A *shard* is one rank's part of a batch. A loader that Accelerate has prepared makes the shards of its last batch equal,
by *padding* them with samples from the epoch's start. Those must not count toward the gradient.
"""

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from accelerate.data_loader import DataLoaderDispatcher, IterableDatasetShard

from pcn_dist.errors import warn_caller


class Shard(NamedTuple):
    """This rank's place in a batch."""

    first: int  # the index in the batch of this rank's first sample
    sizes: list[int]  # of every rank's shard, less the samples that only pad it
    is_padded: bool  # on any rank


class Shards:
    """Exchanges the sizes of the ranks' shards. They travel over gloo, so that no device is waited for."""

    def __init__(self, accelerator: Any) -> None:
        self._accelerator = accelerator
        self._cpu_group: Any = None if dist.get_backend() == "gloo" else dist.new_group(backend="gloo")

    def of(self, samples: int) -> Shard:
        """Return the place of this rank's shard, which has so many `samples`. Every rank must call this."""
        ranks = self._accelerator.num_processes
        gathered = [torch.zeros(1, dtype=torch.int64) for _ in range(ranks)]
        dist.all_gather(gathered, torch.tensor([samples]), self._cpu_group)
        sizes = [int(size) for size in gathered]
        first = sum(sizes[: self._accelerator.process_index])

        gradient_state = self._accelerator.gradient_state
        may_be_padded = gradient_state.end_of_dataloader and len(set(sizes)) == 1
        if may_be_padded:
            real = _samples_before_padding(gradient_state.active_dataloader, sum(sizes))
            if 0 < real < sum(sizes):
                real_sizes = [min(max(real - rank * samples, 0), samples) for rank in range(ranks)]
                return Shard(first, real_sizes, is_padded=True)
        return Shard(first, sizes, is_padded=False)


def _samples_before_padding(loader: Any, batch_size: int) -> int:
    """Return how many of the samples in a loader's last batch are real, or 0 if it is not padded.

    `batch_size` is that of the last batch, over all ranks.
    """
    if isinstance(loader, DataLoaderDispatcher):  # it has seen the batch before it was padded
        return max(loader.remainder, 0)
    if isinstance(loader.dataset, IterableDatasetShard):
        return _stream_samples_before_padding(loader.dataset, batch_size)

    sharded_sampler = loader.batch_sampler or loader.sampler
    batch_sampler = getattr(sharded_sampler, "batch_sampler", None)
    if batch_sampler is None or batch_size != loader.total_batch_size:
        return 0
    if sharded_sampler.drop_last or not sharded_sampler.even_batches:
        return 0
    if hasattr(batch_sampler, "sampler"):
        return len(batch_sampler.sampler) % batch_size
    return sum(len(batch) for batch in batch_sampler) % batch_size


def _stream_samples_before_padding(stream: Any, batch_size: int) -> int:
    """Return what `_samples_before_padding` does, for an iterable data set that Accelerate has sharded."""
    if stream.drop_last:
        return 0
    if not hasattr(stream.dataset, "__len__"):
        warn_caller(
            "With dispatch_batches=False, nothing tells which samples pad a stream's last batch, so all count. "
            "Give the data set a length, or the loader drop_last=True."
        )
        return 0
    return len(stream.dataset) % batch_size
