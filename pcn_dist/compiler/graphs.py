"""Marks the functions and loops of a batch that may run as compiled graphs.

Outside a `compiling` block they are plain calls and plain loops, so one piece of code serves both ways.

The loops are mostly those of inference, which updates a network's hidden activities many times for each batch. A loop's
*cost* is the size of its body, counted in layers: one step of inference on a network of five layers costs about 5.
Compile time grows with the cost times the number of steps in a graph. So a long loop is cut into *chunks* of a few
steps, and one compiled chunk is replayed.
"""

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
# One step of a loop: `carried, row = body(*fixed, carried)`. The row holds what the step reports, such as energies.
Body = Callable[..., tuple[T, list[Tensor]]]

# Limits on one graph. The first two are in cost times steps.
_MAX_CHUNK_COST = 24
_MAX_WHOLE_LOOP_COST = 48
_MAX_STEPS = 10

_ACTIVE = ContextVar[Compiler | None]("compiler", default=None)


@contextlib.contextmanager
def compiling(compiler: Compiler | None) -> Iterator[None]:
    """Run the marked parts of one batch through `compiler`. With None, they run eagerly."""
    if compiler is not None:
        compiler.begin_batch()
    token = _ACTIVE.set(compiler)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def active_compiler() -> Compiler | None:
    """Return the compiler of the enclosing `compiling` block, if any.

    While a function is being traced this is None, so that the functions it calls join its graph.
    """
    if is_tracing():
        return None
    return _ACTIVE.get()


def as_graph(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it runs as one compiled graph inside `compiling`.

    The function must read no value back from the device, and talk to no other rank.
    """

    @functools.wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        compiler = active_compiler()
        if compiler is None:
            return function(*arguments, **keywords)
        return compiler(function, *arguments, **keywords)

    return run


def is_short(steps: int, cost: int) -> bool:
    """Whether a loop is small enough to be unrolled whole, as part of a larger graph."""
    return steps * cost <= _MAX_WHOLE_LOOP_COST and steps <= _MAX_STEPS


def repeat(body: Body[T], fixed: tuple[Any, ...], carried: T, steps: int, cost: int) -> tuple[T, list[Tensor]]:
    """Run `carried, row = body(*fixed, carried)`, `steps` times. Inside `compiling`, each chunk is a compiled graph.

    Args:
        body: One step of the loop.
        fixed: The arguments that are the same at every step.
        carried: The state that each step hands to the next.
        steps: The number of steps.
        cost: The size of `body`, which decides how many steps make a chunk.

    Returns:
        The last `carried`, and for each item of a row, its values at all steps stacked into one tensor.
    """
    compiler = active_compiler()
    if compiler is None or not steps:
        return unrolled(body, fixed, carried, steps)

    chunk_columns = []
    for length in _chunk_lengths(steps, cost):
        carried, columns = compiler(unrolled, body, fixed, carried, length)
        chunk_columns.append(columns)
    if len(chunk_columns) == 1:
        return carried, chunk_columns[0]
    return carried, [torch.cat(pieces) for pieces in zip(*chunk_columns, strict=True)]


def _chunk_lengths(steps: int, cost: int) -> list[int]:
    """Split a loop's steps into chunks of one length, of which only the first may be shorter.

    The first chunk needs a graph of its own anyway, because its arguments have another form: some prediction errors are
    still zero when it begins.
    """
    length = min(max(_MAX_CHUNK_COST // cost, 1), _MAX_STEPS)
    later_chunks = (steps - 1) // length
    first_length = steps - later_chunks * length
    return [first_length] + [length] * later_chunks


def unrolled(body: Body[T], fixed: tuple[Any, ...], carried: T, steps: int) -> tuple[T, list[Tensor]]:
    """Run `carried, row = body(*fixed, carried)`, `steps` times. Return the last `carried`, and the stacked rows."""
    rows = []
    for _ in range(steps):
        carried, row = body(*fixed, carried)
        rows.append(row)
    return carried, stack_rows(rows)


def stack_rows(rows: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Turn a row of tensors for each step into a tensor for each column, with the steps along its first axis."""
    return [torch.stack(column) for column in zip(*rows, strict=True)]
