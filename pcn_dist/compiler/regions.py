"""Compiles a user's own model one block at a time, which PyTorch calls regional compilation.

Inference adjusts each block's output through a forward hook. The hooks stay outside the graphs, and equal blocks share
their compiled code.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import nn

from pcn_dist.compiler.compiler import Compiler
from pcn_dist.compiler.cpu_products import onednn_pass
from pcn_dist.torch_private import compile_failure, recompile_limit

# Dynamo counts all blocks of one class as one function. It compiles that anew for each width and each shape of input,
# with and without the weights' gradients, which soon passes its default limit.
_RECOMPILE_LIMIT = 128


def compiled_forward(compiler: Compiler, module: nn.Module) -> Callable[..., Any]:
    """Return a compiled stand-in for `module.forward`, which is made once for each module."""
    if module not in compiler.regions:
        compiler.regions[module] = _compile_with_fallback(compiler, module.forward)
    return compiler.regions[module]


def region_settings() -> AbstractContextManager[None]:
    """Return the context in which the compiled blocks must be called."""
    return recompile_limit(_RECOMPILE_LIMIT)


def _compile_with_fallback(compiler: Compiler, eager: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function. Once anything has failed to compile, the result calls it eagerly."""
    options: dict[str, Any] = {
        "fallback_random": True,  # so that every compiled version of a block draws the same dropout masks
        "layout_optimization": False,  # it would copy the weights to channels-last in every pass
        "post_grad_custom_post_pass": onednn_pass(),
    }
    compiled = torch.compile(eager, fullgraph=False, options=options)

    def forward(*arguments: Any, **keywords: Any) -> Any:
        if compiler.failure:
            return eager(*arguments, **keywords)
        try:
            return compiled(*arguments, **keywords)
        except compile_failure() as error:
            compiler.give_up(error)
            return eager(*arguments, **keywords)

    return forward
