"""The interface through which training combines the work of the ranks, which are the processes of a job."""

from collections.abc import Callable, Sequence

from torch import Tensor


class Communicator:
    """The collectives that training needs, and the rule by which the ranks divide a batch.

    This base class is a single rank, which has nothing to combine. `Collectives` overrides it for a process group.

    Attributes:
        rank: This process's number, from 0.
        size: The number of ranks.
        ranks_per_shard: How many neighbouring ranks take the same part of a batch, as a pipeline's stages do.
    """

    rank = 0
    size = 1
    ranks_per_shard = 1

    @property
    def shards(self) -> int:
        """The number of parts into which the ranks divide a batch."""
        return self.size // self.ranks_per_shard

    def start_sum(self, tensor: Tensor) -> Callable[[], None]:
        """Begin to sum `tensor` over the ranks in place (an all-reduce), and return a function that waits for it."""
        return lambda: None

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum `tensor` over the ranks in place, and return it."""
        wait = self.start_sum(tensor)
        wait()
        return tensor

    def gather(self, tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
        """Return every rank's tensor (an all-gather), given the length of each one's first dimension."""
        return [tensor]

    def gather_equal(self, tensor: Tensor) -> Tensor:
        """Return every rank's tensor as one of [ranks, *shape]. The shape must be the same on all."""
        return tensor[None]

    def sum_own_part(self, flat: Tensor, lengths: Sequence[int]) -> Tensor:
        """Return this rank's part of `flat`, summed over all ranks (a reduce-scatter).

        `flat` is one part for each rank laid end to end, and `lengths` are theirs.
        """
        return flat

    def share_own_part(self, flat: Tensor, lengths: Sequence[int]) -> None:
        """Fill each part of `flat` from the rank that owns it (an all-gather in place). See `sum_own_part`."""

    def sizes(self, total: int, unit: int | None = None) -> list[int]:
        """Return how many of `total` items `share` gives to each shard."""
        shares = [self.share(total, unit, rank) for rank in range(0, self.size, self.ranks_per_shard)]
        return [share.stop - share.start for share in shares]

    def share(self, total: int, unit: int | None = None, rank: int | None = None) -> slice:
        """Return a rank's part of `total` items. Parts differ by at most one unit, and may be empty.

        Args:
            total: The number of items, such as the samples of a batch.
            unit: How many items must stay together, such as those of a micro-batch. The default is 1.
            rank: Whose part to return. The default is this rank's.
        """
        shard = (self.rank if rank is None else rank) // self.ranks_per_shard
        unit = unit or 1
        units = _divide_rounding_up(total, unit)
        first_unit = _divide_rounding_up(units * shard, self.shards)
        end_unit = _divide_rounding_up(units * (shard + 1), self.shards)
        return slice(min(first_unit * unit, total), min(end_unit * unit, total))


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return (dividend + divisor - 1) // divisor
