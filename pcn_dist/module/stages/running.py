"""Runs one stage of a chain through the model's own `forward`, which thus still makes its masks and positions.

The links of other stages are replaced. The last one before the stage returns what the stage has received, and the
first one after it ends the pass.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.errors import InputError
from pcn_dist.inference.patching import forward_replaced

_SKIPS = "learning.sync stages needs a model that calls each of its blocks in every pass, but this pass skipped one."


class _Left(Exception):
    """The pass has reached the next stage."""


def run_stage(
    model: nn.Module, links: Sequence[str], own: range, call_model: Callable[[], Any], received: Tensor | None
) -> Any:
    """Return what the stage hands on or, if it is the last, what `call_model` returns.

    Args:
        model: The whole model. The weights of other stages may have any values.
        links: The names of all its links.
        own: The numbers of the stage's links.
        call_model: Calls the model on its inputs.
        received: What the stage before has handed on.
    """
    waiting = [] if received is None else [received]
    leaving: list[Tensor] = []
    with contextlib.ExitStack() as stack:
        for number, name in enumerate(links[: own.stop + 1]):
            if number == own.stop:
                stack.enter_context(forward_replaced(model.get_submodule(name), partial(_leave, leaving)))
            elif number < own.start:
                forward = partial(_enter, waiting) if number == own.start - 1 else _pass_over
                stack.enter_context(forward_replaced(model.get_submodule(name), forward))
        if own.start:
            for embedding in _embeddings_outside(model, links):
                stack.enter_context(forward_replaced(embedding, partial(_no_embedding, embedding, waiting)))
        try:
            result = call_model()
        except _Left:
            result = None
    if waiting or bool(leaving) != (own.stop < len(links)):
        raise InputError(_SKIPS)
    return leaving.pop() if leaving else result


def unknown(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a tensor in place of one that only another stage knows. It is NaN, so that any use of it shows."""
    return torch.full((), torch.nan if dtype.is_floating_point else 0, dtype=dtype, device=device).expand(tuple(shape))


def _embeddings_outside(parent: nn.Module, links: Sequence[str], prefix: str = "") -> list[nn.Embedding]:
    found: list[nn.Embedding] = []
    for name, child in parent.named_children():
        if prefix + name in links:
            continue
        found += [child] if isinstance(child, nn.Embedding) else _embeddings_outside(child, links, f"{prefix}{name}.")
    return found


def _no_embedding(embedding: nn.Embedding, waiting: list[Tensor], tokens: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Return no values for an embedding that comes before the stage. Looking them up would copy the whole table."""
    if not waiting:
        return type(embedding).forward(embedding, tokens, *args, **kwargs)
    return unknown((*tokens.shape, embedding.embedding_dim), embedding.weight.dtype, tokens.device)


def _pass_over(x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return unknown(x.shape, x.dtype, x.device)


def _enter(waiting: list[Tensor], *args: Any, **kwargs: Any) -> Tensor:
    return waiting.pop()


def _leave(leaving: list[Tensor], x: Tensor, *args: Any, **kwargs: Any) -> None:
    leaving.append(x)
    raise _Left
