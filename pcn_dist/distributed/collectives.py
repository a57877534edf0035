"""The ranks of the default process group, which Accelerate has joined."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

import torch.distributed as dist
from torch import Tensor

from pcn_dist.distributed.clock import Clock
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.errors import RankLost


class Collectives(Communicator):
    """They go straight to the process group, since `Accelerator.reduce` copies and blocks."""

    def __init__(self, clock: Clock | None = None, advice: str = "") -> None:
        if dist.is_initialized():
            self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.clock, self._advice = clock or Clock(is_on=False), advice

    def start_sum(self, tensor: Tensor) -> Callable[[], None]:
        if self.size == 1:
            return super().start_sum(tensor)
        with self._communicating():
            work = dist.all_reduce(tensor, async_op=True)

        def wait() -> None:
            with self._communicating():
                work.wait()

        return wait

    def gather(self, tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
        # Parts travel at one length, and are cut back on arrival.
        own = tensor.new_zeros(max(lengths), *tensor.shape[1:])
        own[: len(tensor)] = tensor
        return [part[:length] for part, length in zip(self.gather_equal(own), lengths, strict=True)]

    def gather_equal(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return super().gather_equal(tensor)
        parts = tensor.new_empty(self.size, *tensor.shape)
        with self._communicating():
            dist.all_gather(list(parts), tensor)
        return parts

    def sum_own_part(self, flat: Tensor, lengths: Sequence[int]) -> Tensor:
        # Gloo's reduce-scatter all-reduces the whole, and takes no uneven parts.
        own = lengths[self.rank]
        parts = flat.new_empty(self.size, own)
        with self._communicating():
            dist.all_to_all_single(parts.view(-1), flat, [own] * self.size, list(lengths))
        return parts.sum(0)

    def share_own_part(self, flat: Tensor, lengths: Sequence[int]) -> None:
        start, own = sum(lengths[: self.rank]), lengths[self.rank]
        copies = flat[start : start + own].repeat(self.size)
        with self._communicating():
            dist.all_to_all_single(flat, copies, list(lengths), [own] * self.size)

    def copy_from_main(self, tensor: Tensor) -> None:
        if self.size > 1:
            values = tensor.contiguous()
            with self._communicating():
                dist.broadcast(values, src=0)
            tensor.copy_(values)

    def lost(self, cause: object) -> RankLost:
        """NCCL gives its own cause on the later lines, so all are kept."""
        return RankLost(
            f"Rank {os.environ.get('RANK', 0)} lost contact with another rank, which died, or hung{self._advice}. "
            f"Cause: {summary_of(cause)}"
        )

    @contextlib.contextmanager
    def _communicating(self) -> Iterator[None]:
        with self.clock.phase("communication"), self._watching():
            yield

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise self.lost(error) from error


def summary_of(error: object) -> str:
    """A backend's message on one line, without its C++ stack."""
    lines = (line.strip() for line in str(error).splitlines())
    return " ".join(line for line in lines if line and not line.startswith(("frame #", "Exception raised from")))
