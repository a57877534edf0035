"""`torch.compile`, falling back to eager."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import torch

T = TypeVar("T")

_MOST_GRAPHS = 64

log = logging.getLogger(__name__)


def compiled(function: Callable[..., T], name: str, device: torch.device) -> Callable[..., T]:
    """Compiled as one graph, so that a failure to compile comes before any of its work is done."""
    is_broken = False
    # Each layer's shape, and the short last batch, is a graph of its own.
    torch._dynamo.config.recompile_limit = max(torch._dynamo.config.recompile_limit, _MOST_GRAPHS)
    mode = "reduce-overhead" if device.type == "cuda" else None
    fast = torch.compile(function, fullgraph=True, dynamic=False, mode=mode)

    def call(*arguments: Any) -> T:
        nonlocal is_broken
        if not is_broken:
            try:
                return fast(*arguments)
            except (torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit) as error:
                is_broken = True
                cause = str(error).strip().splitlines()[0]
                log.warning(f"Cannot compile {name} ({cause}); running it eagerly.")
        return function(*arguments)

    return call
