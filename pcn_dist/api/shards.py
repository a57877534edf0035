"""Where a rank's shard lies in a batch that the user's own loader cut."""

import warnings
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from accelerate.data_loader import DataLoaderDispatcher, IterableDatasetShard


class Shard(NamedTuple):
    first: int  # where it begins in the batch
    sizes: list[int]  # of every rank's, less the samples that only pad it
    is_padded: bool  # on any rank


class Shards:
    """The sizes travel between the hosts, so that no device is waited for."""

    def __init__(self, accelerator: Any) -> None:
        self._accelerator, self._ranks = accelerator, accelerator.num_processes
        self._hosts: Any = None if dist.get_backend() == "gloo" else dist.new_group(backend="gloo")

    def of(self, own: int) -> Shard:
        gathered = [torch.zeros(1, dtype=torch.int64) for _ in range(self._ranks)]
        dist.all_gather(gathered, torch.tensor([own]), self._hosts)
        sizes = [int(size) for size in gathered]
        first, loading = sum(sizes[: self._accelerator.process_index]), self._accelerator.gradient_state
        # A prepared loader fills its last batch up with samples from the epoch's start.
        real = _real(loading.active_dataloader, sum(sizes)) if loading.end_of_dataloader and len(set(sizes)) == 1 else 0
        if 0 < real < sum(sizes):
            return Shard(first, [min(max(real - rank * own, 0), own) for rank in range(self._ranks)], True)
        return Shard(first, sizes, False)


def _real(loader: Any, total: int) -> int:
    """How many of the `total` samples of its last batch count, or 0 if all do."""
    if isinstance(loader, DataLoaderDispatcher):  # it has seen that batch
        return max(loader.remainder, 0)
    if isinstance(stream := loader.dataset, IterableDatasetShard):
        if not stream.drop_last and not hasattr(stream.dataset, "__len__"):
            warnings.warn(
                "With dispatch_batches=False, nothing tells which samples pad a stream's last batch, so all count. "
                "Give the data set a length, or the loader drop_last=True.",
                stacklevel=2,
            )
        return 0 if stream.drop_last or not hasattr(stream.dataset, "__len__") else len(stream.dataset) % total
    shard = loader.batch_sampler or loader.sampler
    batches = getattr(shard, "batch_sampler", None)
    if batches is None or total != loader.total_batch_size or shard.drop_last or not shard.even_batches:
        return 0
    return (len(batches.sampler) if hasattr(batches, "sampler") else sum(map(len, batches))) % total
