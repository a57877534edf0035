"""A call from Python gives the same result in whatever context it is made, and leaves that as it was."""

import contextlib
from collections.abc import Iterator

import torch

from pcn_dist.distributed.devices import without_tf32


@contextlib.contextmanager
def default_torch_modes(grad_enabled: bool = False) -> Iterator[None]:
    """Under `inference_mode` autograd would give no feedback, and a caller's `autocast` would overrule `precision`."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad_enabled))
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(device, enabled=False))
            stack.callback(torch.clear_autocast_cache)  # it holds the weights as they were
        stack.enter_context(without_tf32())
        yield
