"""Changes to a user's module that last for one pass."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from torch import nn


@contextlib.contextmanager
def attribute_set(module: nn.Module, name: str, value: Any) -> Iterator[None]:
    """Give a plain attribute of one module another value for a while."""
    attributes = vars(module)
    earlier = attributes.get(name)
    attributes[name] = value
    try:
        yield
    finally:
        if earlier is None:
            del attributes[name]
        else:
            attributes[name] = earlier


def forward_replaced(module: nn.Module, forward: Callable[..., Any]) -> AbstractContextManager[None]:
    """Give one module another `forward` for a while. Its hooks still run around that."""
    return attribute_set(module, "forward", forward)
