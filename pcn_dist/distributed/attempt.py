"""Lets all ranks give up a piece of work together, when it fails on any of them."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from pcn_dist.distributed.collectives import summary_of
from pcn_dist.distributed.communicator import Communicator
from pcn_dist.errors import RankLost

T = TypeVar("T")
Guard = Callable[[Callable[[], None]], contextlib.AbstractContextManager[None]]


class AttemptFailed(Exception):
    """The work failed on this rank or another. The ranks are still in step."""


def attempt(
    work: Callable[[Communicator], T], group: Communicator, device: torch.device, guard: Guard | None = None
) -> T:
    """Return what `work` returns, or raise `AttemptFailed` on every rank if it raises on any.

    A rank that has failed would leave the others waiting in their next collective. So before each, the ranks *check*
    whether one has.

    Args:
        work: It is given the communicator to use, which makes that check.
        group: The ranks, all of which must call this.
        device: This rank's.
        guard: For work that has other collectives too. Given the check, it returns a context within which they make it.
    """
    guarded = _Guarded(group, device)
    try:
        with guard(guarded.check) if guard else contextlib.nullcontext():
            result = work(guarded)
    except (AttemptFailed, RankLost):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {summary_of(error)}"
    else:
        guarded.check()
        return result
    guarded.count_failures(has_failed=True)  # only here has the error, with the tensors of its frames, been freed
    raise AttemptFailed(cause)


class _Guarded(Communicator):
    """The sums and gathers of another communicator, each after a check that no rank has failed."""

    def __init__(self, group: Communicator, device: torch.device) -> None:
        self.rank = group.rank
        self.size = group.size
        self.ranks_per_shard = group.ranks_per_shard
        self._group = group
        self._device = device

    def count_failures(self, *, has_failed: bool) -> int:
        """Return on how many ranks the work has failed."""
        if self.size == 1:
            return int(has_failed)
        return int(self._group.sum(torch.full((1,), float(has_failed), device=self._device)))

    def check(self) -> None:
        """Raise `AttemptFailed` if the work has failed on another rank."""
        failures = self.count_failures(has_failed=False)
        if failures:
            raise AttemptFailed(f"it failed on {failures} of the other ranks")

    def start_sum(self, tensor: Tensor) -> Callable[[], None]:
        self.check()
        return self._group.start_sum(tensor)

    def gather(self, tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
        self.check()
        return self._group.gather(tensor, lengths)

    def gather_equal(self, tensor: Tensor) -> Tensor:
        self.check()
        return self._group.gather_equal(tensor)

    def sum_own_part(self, flat: Tensor, lengths: Sequence[int]) -> Tensor:
        self.check()
        return self._group.sum_own_part(flat, lengths)

    def share_own_part(self, flat: Tensor, lengths: Sequence[int]) -> None:
        self.check()
        self._group.share_own_part(flat, lengths)
