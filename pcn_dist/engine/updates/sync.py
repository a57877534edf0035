"""`Sync`, the ranks' division of a step. This base class is a lone rank."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pcn_dist.distributed.communicator import Communicator
from pcn_dist.torch_private import foreach_norm

T = TypeVar("T")
# Returns this rank's metrics of the batch, as a vector to be summed over the ranks. It is called as the last gradients
# leave, so that what it says is as fresh as can be.
MetricsGetter = Callable[[], Tensor]
# An optimizer's tensors for one weight, by their names.
Moments = Mapping[str, Tensor]


class Sums(NamedTuple):
    """Sums over the ranks."""

    gradients: list[Tensor | None]  # of each part. None if its weight is *idle*: no rank gave it a gradient.
    metrics: Tensor | None  # None if none were given


class Sync:
    """Sums the gradients over the ranks, and says which *parts* of the weights this rank steps.

    Args:
        weights: The learned weights.
        group: The ranks.
        by_autograd: Whether a backward pass makes the gradients. They then come last weight first, and may be None.

    Attributes:
        parts: The tensors that this rank steps. Here they are the weights themselves.
        all_weights: The learned weights of all ranks. Only under `stages` are they more than this rank's.
        owners: The number of the weight that each part belongs to.
        needs_equal_passes: Whether every rank must settle as many micro-batches as any other.
    """

    needs_equal_passes = False

    def __init__(self, weights: Sequence[Tensor], group: Communicator, *, by_autograd: bool) -> None:
        self.weights = weights
        self.all_weights = weights
        self.group = group
        self.by_autograd = by_autograd
        self.parts: Sequence[Tensor] = weights
        self.owners: Sequence[int] = range(len(weights))

    def during_backward(self, *, is_last: bool) -> contextlib.AbstractContextManager[None]:
        """Return the context of a backward pass that learns, in which the sum may begin. `sum` follows the last."""
        return contextlib.nullcontext()

    def sum(self, gradients: Iterable[Tensor | None], get_metrics: MetricsGetter | None) -> Sums:
        """Return the sums of each weight's gradient and of the metrics. The next call may write over the gradients."""
        return Sums(list(gradients), get_metrics() if get_metrics else None)

    def local(self, tensor: Tensor) -> Tensor:
        """Return the values that this rank holds of a part, of its gradient or of its moment."""
        return tensor

    def norm(self, gradients: Sequence[Tensor]) -> Tensor:
        """Return the Euclidean norm of all ranks' parts of the gradients, given this rank's `local` values."""
        if not gradients:
            return self.local(self.weights[0]).new_zeros(())
        return torch.linalg.vector_norm(torch.stack(foreach_norm(gradients)))

    def weight_norm(self, parameters: Iterable[Tensor]) -> Tensor:
        """Return a size of the weights, frozen ones too, that is finite only if they all are."""
        return torch.stack(foreach_norm([weight.detach() for weight in parameters])).sum()

    def after_step(self) -> None:
        """Bring the stepped parts to wherever the next forward pass reads the weights."""

    def whole_moments(self, of_parts: Sequence[Moments]) -> Sequence[Moments]:
        """Return each weight's moments as a checkpoint stores them, given each part's. Every rank must call this."""
        return of_parts

    def from_stages(self, value: T) -> list[T]:
        """Return what each stage of this rank's pipeline gives. Without stages, that is its own value alone."""
        return [value]

    def fill(self, position: int, moment: Tensor, whole: Tensor) -> None:
        """Copy into a moment of part number `position` its share of the whole weight's."""
        moment.copy_(whole)

    def _with_flags(self, is_used: Sequence[bool], get_metrics: MetricsGetter | None) -> Tensor | None:
        """Return the metrics, after a flag for each weight if any can be idle. Its sum counts the weight's users."""
        metrics = get_metrics() if get_metrics else None
        if not self.by_autograd:
            return metrics
        flags = self.local(self.weights[0]).new_ones(len(is_used))
        if not all(is_used):
            flags[[index for index, used in enumerate(is_used) if not used]] = 0
        return flags if metrics is None else torch.cat([flags, metrics])

    def _without_idle(
        self, gradients: Sequence[Tensor | None], is_used: Sequence[bool], flagged: Tensor | None
    ) -> Sums:
        """Return the sums, given the sum of `_with_flags`. If this rank left a weight unused, it waits."""
        if flagged is None or not self.by_autograd:
            return Sums(list(gradients), flagged)
        flags = flagged[: len(is_used)]
        metrics = flagged[len(is_used) :] if len(flagged) > len(is_used) else None
        has_users = is_used if all(is_used) else flags.tolist()
        pairs = zip(gradients, self.owners, strict=True)
        return Sums([gradient if has_users[owner] else None for gradient, owner in pairs], metrics)
