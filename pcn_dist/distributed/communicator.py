"""What learning needs from the ranks. This base class is a single rank, with nothing to combine."""

from collections.abc import Callable, Sequence

from torch import Tensor


class Communicator:
    rank = 0
    size = 1

    def start_sum(self, tensor: Tensor) -> Callable[[], None]:
        """Begin summing `tensor` over the ranks, in place. Call the result to wait for it."""
        return lambda: None

    def sum(self, tensor: Tensor) -> Tensor:
        self.start_sum(tensor)()
        return tensor

    def gather(self, tensor: Tensor, lengths: Sequence[int]) -> Sequence[Tensor]:
        """Every rank's tensor, given the length of each."""
        return [tensor]

    def gather_equal(self, tensor: Tensor) -> Tensor:
        """[ranks, *shape], of a tensor that has one shape on all."""
        return tensor[None]

    def sum_own_part(self, flat: Tensor, lengths: Sequence[int]) -> Tensor:
        """`flat` has one stretch for each rank. Returns this rank's, summed over all ranks."""
        return flat

    def share_own_part(self, flat: Tensor, lengths: Sequence[int]) -> None:
        """Fill each stretch of `flat` from the rank that owns it."""

    def sizes(self, total: int, unit: int | None = None) -> list[int]:
        return [length(self.share(total, unit, rank)) for rank in range(self.size)]

    def share(self, total: int, unit: int | None = None, rank: int | None = None) -> slice:
        """A rank's part of `total` things, in whole units. Parts differ by at most a unit, and may be empty."""
        rank, unit = self.rank if rank is None else rank, unit or 1
        units = -(-total // unit)
        return slice(*(min(-(-units * edge // self.size) * unit, total) for edge in (rank, rank + 1)))


def length(part: slice) -> int:
    return part.stop - part.start
