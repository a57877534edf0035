"""Marks the parts of a batch that may be graphs. Outside `compiling`, they are plain calls and plain loops."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from pcn_dist.compiler.compiler import Compiler
from pcn_dist.numerics.tracing import is_tracing

P = ParamSpec("P")
T = TypeVar("T")
Body = Callable[..., tuple[T, list[Tensor]]]

# In terms times steps: the size of a replayed stretch, and of the largest loop that is unrolled whole.
_STRETCH, _WHOLE = 24, 48
_MOST_STEPS = 10

_ACTIVE = ContextVar[Compiler | None]("compiler", default=None)


@contextlib.contextmanager
def compiling(compiler: Compiler | None) -> Iterator[None]:
    """Around one batch."""
    if compiler is not None:
        compiler.begin_batch()
    token = _ACTIVE.set(compiler)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def active_compiler() -> Compiler | None:
    return None if is_tracing() else _ACTIVE.get()


def as_graph(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that reads nothing back from the device, and talks to no other rank."""

    @functools.wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        compiler = active_compiler()
        return function(*arguments, **keywords) if compiler is None else compiler(function, *arguments, **keywords)

    return run


def is_short(steps: int, cost: int) -> bool:
    """Whether a loop may be part of a larger graph. `cost` is the size of its body, in terms of the energy."""
    return steps * cost <= _WHOLE and steps <= _MOST_STEPS


def repeat(body: Body[T], fixed: tuple[Any, ...], carried: T, steps: int, cost: int) -> tuple[T, list[Tensor]]:
    """`unrolled`, by replaying one compiled stretch of steps, so that compiling does not grow with their number."""
    compiler = active_compiler()
    if compiler is None or not steps:
        return unrolled(body, fixed, carried, steps)
    length, parts = min(max(_STRETCH // cost, 1), _MOST_STEPS), []
    # The odd stretch comes first, where errors that are still zero make a graph of its own anyway.
    for count in [(steps - 1) % length + 1] + [length] * ((steps - 1) // length):
        carried, columns = compiler(unrolled, body, fixed, carried, count)
        parts.append(columns)
    return carried, [torch.cat(column) if len(column) > 1 else column[0] for column in zip(*parts, strict=True)]


def unrolled(body: Body[T], fixed: tuple[Any, ...], carried: T, steps: int) -> tuple[T, list[Tensor]]:
    """`carried, row = body(*fixed, carried)`, so many times. Returns the rows as columns."""
    rows = []
    for _ in range(steps):
        carried, row = body(*fixed, carried)
        rows.append(row)
    return carried, stack_rows(rows)


def stack_rows(rows: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.stack(column) for column in zip(*rows, strict=True)]
