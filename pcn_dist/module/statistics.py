"""A model's running statistics, such as batch norm's, which advance once a batch however it is split.

Each micro-batch starts from the same buffers, and reports how it moved them. These *moves* are summed over the
micro-batches and ranks, and the buffers then advance by their mean. Buffers of one type are handled as one flat
tensor, which takes a few kernels and not a few for each.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from pcn_dist import torch_private
from pcn_dist.errors import InputError
from pcn_dist.inference.snapshot import TensorValues
from pcn_dist.pickling import picklable


@picklable
class RunningStatistics:
    """The buffers of a model that a pass in training mode changes."""

    def __init__(self, model: nn.Module, names: Sequence[str]) -> None:
        paths = [name.rpartition(".") for name in names]
        self._places = [(model.get_submodule(owner), name) for owner, _, name in paths]

    def buffers(self) -> list[Tensor]:
        """Return the buffers as they are now. The user may have replaced one, or set it to None."""
        buffers = [getattr(module, name, None) for module, name in self._places]
        return [buffer for buffer in buffers if buffer is not None]

    def values(self) -> list[Tensor]:
        """Return a copy of the buffers, as a flat tensor for each type."""
        return [torch.cat([buffer.flatten() for buffer in group]) for group in self._by_dtype()]

    def moves_since(self, before: Sequence[Tensor], dtype: torch.dtype) -> Tensor | None:
        """Return how the buffers differ from earlier `values`, and then a 1 that counts the micro-batches."""
        moves = []
        for old, new in zip(before, self.values(), strict=True):
            if old.shape != new.shape:
                raise InputError(
                    "A buffer that the model updates has changed its shape, so it cannot be averaged over the "
                    "micro-batches and ranks. Keep it in a plain attribute, or use pcn_dist.PredictiveCodingLoss."
                )
            moves.append((_as_numbers(new) - _finite_part(old)).to(dtype))
        return torch.cat([*moves, moves[0].new_ones(1)]) if moves else None

    def no_moves(self, like: Tensor) -> Tensor | None:
        """Return what an empty shard adds to the sum of `moves_since`."""
        buffers = self.buffers()
        return like.new_zeros(sum(buffer.numel() for buffer in buffers) + 1) if buffers else None

    def advance(self, summed_moves: Tensor) -> None:
        """Move the buffers by the mean of the micro-batches' moves."""
        old_values = self.values()
        means = (summed_moves[:-1] / summed_moves[-1].clamp_min(1)).split([len(old) for old in old_values])
        for group, old, mean in zip(self._by_dtype(), old_values, means, strict=True):
            base = _finite_part(old)
            new = (base + (mean if old.is_floating_point() else mean.round()).to(base.dtype)).to(old.dtype)
            pieces = new.split([buffer.numel() for buffer in group])
            shaped = [piece.view_as(buffer) for piece, buffer in zip(pieces, group, strict=True)]
            torch_private.foreach_copy_(group, shaped)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Put the buffers back on exit, whether the model wrote to them or replaced them."""
        originals = [getattr(module, name, None) for module, name in self._places]
        values = TensorValues(self.buffers())
        try:
            yield
        finally:
            for (module, name), original in zip(self._places, originals, strict=True):
                if getattr(module, name, None) is not original:
                    setattr(module, name, original)
            values.restore()

    def _by_dtype(self) -> list[list[Tensor]]:
        groups: defaultdict[torch.dtype, list[Tensor]] = defaultdict(list)
        for buffer in self.buffers():
            groups[buffer.dtype].append(buffer)
        return list(groups.values())


def _as_numbers(values: Tensor) -> Tensor:
    """Return values that can be subtracted: truth values and bytes become integers with a sign."""
    return values if values.is_floating_point() else values.long()


def _finite_part(values: Tensor) -> Tensor:
    """Return what a move is measured from. An observer's infinite first value would swallow any difference."""
    return values.nan_to_num(0, 0, 0) if values.is_floating_point() else values.long()
