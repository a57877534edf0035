"""How the rules' functions are run. This runs them as they are, and `compiling.py` as graphs."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Body = Callable[..., tuple[T, list[Tensor]]]


class Runner:
    def __call__(self, function: Callable[..., T], *arguments: Any) -> T:
        """A part of the batch that reads nothing back from the device, and talks to no other rank."""
        return function(*arguments)

    def repeat(
        self, body: Body[T], fixed: tuple[Any, ...], carried: T, steps: int, cost: int
    ) -> tuple[T, list[Tensor]]:
        """`carried, row = body(*fixed, carried)`, so many times. Returns the rows as columns.

        `cost` is the size of the body, in links.
        """
        return unrolled(body, fixed, carried, steps)

    def unrolls(self, steps: int, cost: int) -> bool:
        """Whether a loop of this size is short enough to be part of a larger graph."""
        return False

    def begin_batch(self) -> None:
        pass


def unrolled(body: Body[T], fixed: tuple[Any, ...], carried: T, steps: int) -> tuple[T, list[Tensor]]:
    rows = []
    for _ in range(steps):
        carried, row = body(*fixed, carried)
        rows.append(row)
    return carried, stack_rows(rows)


def stack_rows(rows: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.stack(column) for column in zip(*rows, strict=True)]
