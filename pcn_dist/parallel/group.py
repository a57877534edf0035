"""What learning needs from the ranks. This base class is a single rank, with nothing to combine."""

from collections.abc import Callable, Sequence

from torch import Tensor


class Group:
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

    def sizes(self, total: int) -> list[int]:
        return [length(share) for share in self.shares(total)]

    def shares(self, total: int) -> list[slice]:
        """Each rank's part of `total` things. Sizes differ by at most one, and may be zero."""
        edges = [-(-total * rank // self.size) for rank in range(self.size + 1)]
        return [slice(edges[rank], edges[rank + 1]) for rank in range(self.size)]

    def share(self, total: int) -> slice:
        return slice(-(-total * self.rank // self.size), -(-total * (self.rank + 1) // self.size))


def length(part: slice) -> int:
    return part.stop - part.start
