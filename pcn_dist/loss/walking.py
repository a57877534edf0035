"""A walk down autograd's graph, whose nodes are the `grad_fn`s of the tensors that a forward pass made."""

from collections.abc import Callable, Iterator
from typing import Any


def nodes_under(*roots: Any, stop_at: Callable[[Any], bool] = lambda node: False) -> Iterator[Any]:
    """Yield the roots and all nodes below them, once each. It does not go below a node that it stops at."""
    seen = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        yield node
        if not stop_at(node):
            waiting += [below for below, _ in node.next_functions]
