"""Whether the rules are being traced into a graph. In a few places other operations then do better."""

from contextvars import ContextVar

import torch
from torch import Tensor

TRACING = ContextVar("tracing", default=False)
is_tracing = TRACING.get

_LIBRARY = torch.library.Library("pcn_dist", "DEF")
_LIBRARY.define("kept(Tensor values) -> Tensor")
_LIBRARY.impl("kept", torch.clone, "CompositeExplicitAutograd")


def kept(values: Tensor) -> Tensor:
    """Worked out once. The compiler would write a cheap expression out again at each use, however deep it is."""
    return torch.ops.pcn_dist.kept(values) if is_tracing() else values
