"""A hooked model is compiled a block at a time. Its hooks stay outside, and equal blocks share their code."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from pcn_dist.compiler.compiler import Compiler

# A block is compiled for each shape, with and without its weights' gradients.
_MOST_VERSIONS = 128


def compiled_forward(compiler: Compiler, module: nn.Module) -> Callable[..., Any]:
    if module not in compiler.regions:
        from pcn_dist.compiler.cpu_products import ToOneDnn  # slow to import

        plain = module.forward
        options: dict[str, Any] = {
            "fallback_random": True,  # so that every version of a block draws the same masks
            "layout_optimization": False,  # it would copy the weights to channels-last in every pass
            "post_grad_custom_post_pass": ToOneDnn(),
        }
        compiled = torch.compile(plain, fullgraph=False, options=options)

        def forward(*arguments: Any, **keywords: Any) -> Any:
            try:
                return (plain if compiler.failure else compiled)(*arguments, **keywords)
            except torch._dynamo.exc.TorchDynamoException as error:
                compiler.give_up(error)
                return plain(*arguments, **keywords)

        compiler.regions[module] = forward
    return compiler.regions[module]


@contextlib.contextmanager
def region_settings() -> Iterator[None]:
    """Blocks of one class and other widths are not one block of varying width. A graph serves several buckets."""
    import torch._functorch.config as backward  # slow to import

    dynamo: Any = torch._dynamo.config
    with dynamo.patch(recompile_limit=_MOST_VERSIONS), backward.patch(donated_buffer=False):
        yield
