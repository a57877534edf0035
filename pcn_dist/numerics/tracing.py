"""Whether the running code is being traced, that is, recorded as a graph for the compiler.

A few operations are best written one way when they run eagerly, and another way when they are compiled.
"""

from contextvars import ContextVar

import torch
from torch import Tensor

# The compiler sets this while it traces.
TRACING = ContextVar("tracing", default=False)
is_tracing = TRACING.get

# `kept` is a plain copy. As a custom operator, the compiler cannot fuse it away, and so has to store its result.
_LIBRARY = torch.library.Library("pcn_dist", "DEF")
_LIBRARY.define("kept(Tensor values) -> Tensor")
_LIBRARY.impl("kept", torch.clone, "CompositeExplicitAutograd")


def kept(values: Tensor) -> Tensor:
    """Return the same values, and make a compiled graph compute them once and store them.

    Otherwise the compiler writes a cheap expression out again at each use, however deeply it is nested.
    """
    if is_tracing():
        return torch.ops.pcn_dist.kept(values)
    return values
