"""Changes to a user's module that last for one pass."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import nn

from pcn_dist import torch_private


@contextlib.contextmanager
def attribute_set(owner: object, name: str, value: Any) -> Iterator[None]:
    """Give a plain attribute of one object another value for a while."""
    attributes = vars(owner)
    earlier = attributes.get(name)
    attributes[name] = value
    try:
        yield
    finally:
        if earlier is None:
            del attributes[name]
        else:
            attributes[name] = earlier


_disabled = functools.cache(torch.compiler.disable)


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that runs eagerly, even when compiled code calls it. Pass no bound method: it is cached."""
    if torch_private.is_compiler_loaded():  # `disable` would load it, which is slow
        return _disabled(function)
    return function


def forward_replaced(module: nn.Module, forward: Callable[..., Any]) -> AbstractContextManager[None]:
    """Give one module another `forward` for a while. Its hooks still run around that."""
    return attribute_set(module, "forward", forward)
