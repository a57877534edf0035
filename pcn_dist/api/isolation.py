"""Makes a call from Python give the same result in whatever context it is made, and leave that context as it was."""

import contextlib
from collections.abc import Iterator

import torch

from pcn_dist.distributed.devices import without_tf32


@contextlib.contextmanager
def default_torch_modes(*, grad_enabled: bool = False) -> Iterator[None]:
    """Turn off the caller's inference mode, autocast and TF32, and restore them on exit.

    Inference needs autograd, which `inference_mode` rules out, and `precision` alone must decide the dtypes.

    Args:
        grad_enabled: Whether autograd records inside the block.
    """
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad_enabled))
        for device_type in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
                stack.callback(torch.clear_autocast_cache)  # it holds casts of the weights as they were before
        stack.enter_context(without_tf32())
        yield
