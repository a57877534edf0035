"""Finds and replaces the tensors in a *tree*: any nesting of dicts, lists, tuples and workspaces.

torch's own pytrees do the same, but take longer to walk the arguments of a small compiled step than it takes to run.

A tree's *structure* is all of it but its tensors. It is made of plain tuples, which are quick to build and to hash:

    (_TENSOR, number)           a tensor, by its index in a list
    (_CONSTANT, value)          anything else that is no container
    (type, keys, children)      a container, with its items' structures. A list or a tuple has None for keys.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from pcn_dist.numerics.workspace import Workspace

_TENSOR = "tensor"
_CONSTANT = "constant"


def flatten(tree: Any, number_of: Callable[[Any], int], *, floats: bool) -> Any:
    """Return a tree's structure.

    Args:
        tree: The tree.
        number_of: Collects a tensor, and returns the number that stands for it.
        floats: Whether floats go to `number_of` too. Those in a workspace always stay constants.
    """
    if tree is None:
        return _CONSTANT, None

    # Exact types come first, because `isinstance` is slow on tensors.
    kind = type(tree)
    if kind is Tensor or (floats and kind is float):
        return _TENSOR, number_of(tree)
    if kind is dict:
        children = [flatten(item, number_of, floats=floats) for item in tree.values()]
        return kind, tuple(tree), tuple(children)
    if kind is Workspace:
        # Autograd's record cannot cross into or out of a compiled graph.
        attributes = {name: value for name, value in vars(tree).items() if name != "graph"}
        children = [flatten(value, number_of, floats=False) for value in attributes.values()]
        return kind, tuple(attributes), tuple(children)

    if isinstance(tree, list | tuple):
        children = [flatten(item, number_of, floats=floats) for item in tree]
        return kind, None, tuple(children)
    if isinstance(tree, Tensor) or (floats and isinstance(tree, float)):
        return _TENSOR, number_of(tree)
    return _CONSTANT, tree


def rebuild(structure: Any, tensors: Sequence[Tensor]) -> Any:
    """Undo `flatten`: return the tree that has this structure, with `tensors[number]` for each number."""
    kind = structure[0]
    if kind is _TENSOR:
        return tensors[structure[1]]
    if kind is _CONSTANT:
        return structure[1]

    _, keys, children = structure
    # Most children are tensors, and looking them up here saves a call for each.
    items = [tensors[child[1]] if child[0] is _TENSOR else rebuild(child, tensors) for child in children]
    if kind is Workspace:
        work = Workspace.__new__(Workspace)
        vars(work).update(zip(keys, items, strict=True))
        return work
    if kind is dict:
        return dict(zip(keys, items, strict=True))
    if hasattr(kind, "_fields"):  # a named tuple
        return kind(*items)
    return kind(items)


def map_tensors(change: Callable[[Tensor], Tensor], tree: Any, spare_weights: bool = False) -> Any:
    """Return a copy of a tree with `change(tensor)` in the place of each tensor.

    Args:
        change: The function to apply.
        tree: The tree.
        spare_weights: Whether to leave the weights in workspaces unchanged. Set it when `change` picks out samples,
            since weights have no batch axis.
    """
    if isinstance(tree, Tensor):
        return change(tree)
    if isinstance(tree, Workspace):
        work = tree.copy()
        work.saved = map_tensors(change, work.saved)
        work.gates = map_tensors(change, work.gates)
        work.graph = None  # it was recorded on the old tensors
        if not spare_weights:
            work.weights = map_tensors(change, work.weights)
        return work
    if isinstance(tree, dict):
        return {key: map_tensors(change, item, spare_weights) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        items = [map_tensors(change, item, spare_weights) for item in tree]
        if hasattr(tree, "_fields"):  # a named tuple
            return type(tree)(*items)
        return type(tree)(items)
    return tree
