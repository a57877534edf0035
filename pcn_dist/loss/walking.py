"""A walk down autograd's graph, whose nodes are the `grad_fn`s of the tensors that a forward pass made."""

from collections.abc import Callable
from typing import Any

from torch.autograd.function import BackwardCFunction


def nodes_under(*roots: Any, stop_at: Callable[[Any], bool] = lambda node: False) -> list[Any]:
    """Return the roots and all nodes below them, once each. It does not go below a custom function that it stops at."""
    nodes = [root for root in dict.fromkeys(roots) if root is not None]
    seen = {None, *nodes}
    for node in nodes:  # which grows as it is read
        if not (isinstance(node, BackwardCFunction) and stop_at(node)):
            for below, _ in node.next_functions:
                if below not in seen:
                    seen.add(below)
                    nodes.append(below)
    return nodes
