"""Collectives over the ranks of one of torch's process groups."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

import torch.distributed as dist
from torch import Tensor

from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.errors import RankLost

_CPP_STACK_PREFIXES = ("frame #", "Exception raised from")


class Collectives(Communicator):
    """A `Communicator` over a process group, or a single rank if no group has been started.

    It calls `torch.distributed` directly, because `Accelerator.reduce` copies its tensor and blocks. A collective that
    fails raises `RankLost`.

    Args:
        clock: Times the collectives, as the phase "communication".
        advice: Text to append to "lost contact with another rank, which died, or hung" in the message of `RankLost`.
        group: Unset, the default group.
    """

    def __init__(self, clock: Clock | None = None, advice: str = "", group: dist.ProcessGroup | None = None) -> None:
        if dist.is_initialized():
            self.rank = dist.get_rank(group)
            self.size = dist.get_world_size(group)
        self.group = group
        self.clock = clock or Clock(is_on=False)
        self._advice = advice

    def start_sum(self, tensor: Tensor) -> Callable[[], None]:
        if self.size == 1:
            return super().start_sum(tensor)
        with self._communicating():
            work = dist.all_reduce(tensor, group=self.group, async_op=True)

        def wait() -> None:
            with self._communicating():
                work.wait()

        return wait

    def gather(self, tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
        # The tensors travel padded to one length, and are cut back on arrival.
        padded = tensor.new_zeros(max(lengths), *tensor.shape[1:])
        padded[: len(tensor)] = tensor
        gathered = self.gather_equal(padded)
        return [part[:length] for part, length in zip(gathered, lengths, strict=True)]

    def gather_equal(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return super().gather_equal(tensor)
        gathered = tensor.new_empty(self.size, *tensor.shape)
        with self._communicating():
            dist.all_gather(list(gathered), tensor, self.group)
        return gathered

    def sum_own_part(self, flat: Tensor, lengths: Sequence[int]) -> Tensor:
        # An all-to-all, because gloo's reduce-scatter all-reduces the whole tensor and takes no uneven parts.
        length = lengths[self.rank]
        received = flat.new_empty(self.size, length)
        with self._communicating():
            dist.all_to_all_single(received.view(-1), flat, [length] * self.size, list(lengths), self.group)
        return received.sum(0)

    def share_own_part(self, flat: Tensor, lengths: Sequence[int]) -> None:
        # An all-to-all again, since the parts are uneven: each rank sends a copy of its own part to every rank.
        start = sum(lengths[: self.rank])
        length = lengths[self.rank]
        copies = flat[start : start + length].repeat(self.size)
        with self._communicating():
            dist.all_to_all_single(flat, copies, list(lengths), [length] * self.size, self.group)

    def copy_from_main(self, tensor: Tensor) -> None:
        """Overwrite `tensor` with rank 0's (a broadcast). It need not be contiguous."""
        if self.size == 1:
            return
        values = tensor.contiguous()
        with self._communicating():
            dist.broadcast(values, group=self.group, group_src=0)
        tensor.copy_(values)

    def send(self, tensor: Tensor, rank: int) -> None:
        """Send a contiguous tensor to another rank of the group."""
        with self._communicating():
            dist.send(tensor, group=self.group, group_dst=rank)

    def receive(self, tensor: Tensor, rank: int) -> None:
        """Fill a contiguous tensor with what another rank of the group sends."""
        with self._communicating():
            dist.recv(tensor, group=self.group, group_src=rank)

    def over(self, group: dist.ProcessGroup) -> "Collectives":
        """Return the collectives of a smaller group that this rank belongs to."""
        return Collectives(self.clock, self._advice, group)

    def lost(self, cause: object) -> RankLost:
        """Return the error to raise when a collective has failed because of `cause`."""
        return RankLost(
            f"Rank {os.environ.get('RANK', 0)} lost contact with another rank, which died, or hung{self._advice}. "
            f"Cause: {summary_of(cause)}"
        )

    @contextlib.contextmanager
    def _communicating(self) -> Iterator[None]:
        """Time the collective inside the block, and report its failure."""
        with self.clock.phase("communication"), self.reporting_lost_ranks():
            yield

    @contextlib.contextmanager
    def reporting_lost_ranks(self) -> Iterator[None]:
        """Turn a backend's error inside the block into `RankLost`."""
        try:
            yield
        except RuntimeError as error:
            raise self.lost(error) from error


def summary_of(error: object) -> str:
    """Return a backend's message on one line, without its C++ stack.

    All other lines are kept, because NCCL gives its own cause on the later ones.
    """
    lines = (line.strip() for line in str(error).splitlines())
    return " ".join(line for line in lines if line and not line.startswith(_CPP_STACK_PREFIXES))
