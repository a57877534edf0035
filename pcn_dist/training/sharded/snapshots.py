"""The snapshot of a run whose model is spread over the ranks, of which each rank keeps and writes its own shards.

Rank 0 still decides. Within a *session* it tells the other ranks each time that it takes or saves a snapshot, and they
do their part. Sessions have a process group of their own, on the host, and a rank enters one only while it holds
`Stopper.writing`. So the stopper's thread can end the run while the main thread is still inside a batch.

A *snapshot* is a checkpoint that is held in the host's memory.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from pcn_dist.distributed.ranks import Ranks
from pcn_dist.errors import InputError, RankLost, RunError
from pcn_dist.files import writing
from pcn_dist.network.network import Network
from pcn_dist.runs.checkpoints import Checkpoint
from pcn_dist.runs.folder import RunFolder
from pcn_dist.runs.lazy_tensors import LazyTensors, outline_of
from pcn_dist.runs.shard_files import write_shards
from pcn_dist.training.snapshots import Snapshots, StopUnderWay

# What rank 0 may tell the others, besides a folder to write their shards into, a `_Gather`, or its error.
_TAKE = "take"
_DONE = "done"


class _Gather(NamedTuple):
    name: str  # of a weight


class ShardedSnapshots(Snapshots):
    """Keeps this rank's shards of the snapshot. Every rank must create it."""

    can_save_alone = False

    def __init__(self, network: Network, folder: RunFolder, ranks: Ranks) -> None:
        super().__init__(network, folder)
        self._ranks = ranks
        self._group: Any = dist.new_group(backend="gloo", timeout=ranks.timeout)

    @contextlib.contextmanager
    def session(self, optimizer_state: Mapping[str, Tensor] | None = None, *, ends_run: bool = False) -> Iterator[None]:
        self._meet(ends_run=ends_run)
        if not self._ranks.is_main:
            yield
            self._follow(optimizer_state)
            return
        try:
            yield
        except RankLost:
            raise
        except (InputError, RunError) as error:
            self._broadcast(error)
            raise
        self._broadcast(_DONE)

    def take(self, optimizer_state: Mapping[str, Tensor]) -> None:
        self._broadcast(_TAKE)
        super().take(optimizer_state)

    def save(self, checkpoint: Checkpoint, keep: int) -> None:
        checkpoints = self._folder.checkpoints
        shards = checkpoints.new_shards_folder(checkpoint.position.batches)
        self._broadcast(shards)
        checksums = self._write(shards)
        checkpoints.save_sharded(checkpoint, shards, checksums, keep)

    def write_model(self, checkpoint: Checkpoint) -> None:
        """Write an ordinary model's file, for which the ranks gather one weight at a time."""
        state = self._network.state_dict(keep_vars=True)

        def gather(name: str) -> Tensor:
            self._broadcast(_Gather(name))
            return self._whole(state[name])

        self._folder.write_model(replace(checkpoint, weights=LazyTensors(outline_of(state), gather)))

    def write_model_on_stop(self, checkpoint: Checkpoint) -> None:
        """Write no model, as a stop has no time for that, and remove any that the checkpoint outdates."""
        with writing(self._folder.model):
            self._folder.model.unlink(missing_ok=True)

    def _values_of(self, tensor: Tensor) -> Tensor:
        return (tensor.to_local() if isinstance(tensor, DTensor) else tensor).detach()

    @torch.no_grad()
    def _whole(self, tensor: Tensor) -> Tensor:
        """Return all the values of a weight or a buffer, on rank 0 at least. Every rank calls this."""
        return (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).detach()

    def _meet(self, *, ends_run: bool) -> None:
        """Wait until all ranks are at the same session. If only some are ending the run, the others must join them."""
        while True:
            are_ending = [ends_run] * self._ranks.size
            with self._ranks.reporting_lost_ranks():
                dist.all_gather_object(are_ending, ends_run, group=self._group)
            if len(set(are_ending)) == 1:
                return
            if not ends_run:
                raise StopUnderWay

    def _broadcast(self, order: object) -> object:
        """Return rank 0's order on every rank."""
        orders = [order]
        with self._ranks.reporting_lost_ranks():
            dist.broadcast_object_list(orders, src=0, group=self._group)
        return orders[0]

    def _follow(self, optimizer_state: Mapping[str, Tensor] | None) -> None:
        """Do as rank 0 says until it is done."""
        state: Mapping[str, Tensor] = {}
        while (order := self._broadcast(None)) != _DONE:
            if isinstance(order, Exception):
                raise order
            if isinstance(order, _Gather):
                state = state or self._network.state_dict(keep_vars=True)
                self._whole(state[order.name])  # a collective, whose result only rank 0 needs
            elif isinstance(order, Path):
                self._write_for_main(order)
            else:
                assert order == _TAKE and optimizer_state is not None
                super().take(optimizer_state)

    def _write_for_main(self, shards: Path) -> None:
        try:
            self._write(shards)
        except RankLost:
            raise
        except RunError:
            return  # rank 0 has the same error, and passes it on

    def _write(self, shards: Path) -> dict[str, str]:
        """Write this rank's shards of the snapshot into a folder, and return the checksums. Every rank calls it."""
        try:
            return write_shards(shards, self._weights | self._moments, self._group)
        except RunError:
            raise
        except RuntimeError as error:
            raise self._ranks.lost(error) from error
