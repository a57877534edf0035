"""The tensors inside nested states. torch's own pytrees take longer to walk one than a small step takes to run."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from pcn_dist.numerics.workspace import Workspace

_TENSOR, _CONSTANT = "tensor", "constant"


def flatten(tree: Any, number_of: Callable[[Any], int], floats: bool) -> Any:
    """The tree's structure, in which each tensor, and with `floats` each float, stands as its `number_of`."""
    kind = type(tree)  # `isinstance` is slow on tensors
    if tree is None:
        return _CONSTANT, None
    if kind is Tensor or (floats and kind is float):
        return _TENSOR, number_of(tree)
    if kind is dict or kind is Workspace:
        items = tree if kind is dict else {key: value for key, value in vars(tree).items() if key != "graph"}
        return kind, tuple(items), tuple([flatten(v, number_of, floats and kind is dict) for v in items.values()])
    if isinstance(tree, list | tuple):
        return kind, None, tuple([flatten(item, number_of, floats) for item in tree])
    if isinstance(tree, Tensor) or (floats and isinstance(tree, float)):
        return _TENSOR, number_of(tree)
    return _CONSTANT, tree


def rebuild(structure: Any, tensors: Any) -> Any:
    kind = structure[0]
    if kind is _TENSOR:
        return tensors[structure[1]]
    if kind is _CONSTANT:
        return structure[1]
    items = [tensors[part[1]] if part[0] is _TENSOR else rebuild(part, tensors) for part in structure[2]]
    if kind is Workspace:
        work = Workspace.__new__(Workspace)
        vars(work).update(zip(structure[1], items, strict=True))
        return work
    if kind is dict:
        return dict(zip(structure[1], items, strict=True))
    return kind(*items) if hasattr(kind, "_fields") else kind(items)


def map_tensors(change: Callable[[Tensor], Tensor], tree: Any, spare_weights: bool = False) -> Any:
    """With `spare_weights`, only the tensors that have a row for each sample are changed."""
    if isinstance(tree, Tensor):
        return change(tree)
    if isinstance(tree, Workspace):
        work = tree.copy()
        work.saved, work.graph = map_tensors(change, work.saved), None
        work.weights = work.weights if spare_weights else map_tensors(change, work.weights)
        return work
    if isinstance(tree, dict):
        return {key: map_tensors(change, item, spare_weights) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        items = [map_tensors(change, item, spare_weights) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return tree
