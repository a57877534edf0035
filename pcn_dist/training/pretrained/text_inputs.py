"""Checks that text fits a model of transformers, and hides the padding of sentences from any model that can mask it."""

import inspect
import logging
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.data.description import Description
from pcn_dist.errors import InputError
from pcn_dist.module.calling import in_mode
from pcn_dist.pickling import picklable
from pcn_dist.training.pretrained.source import is_transformers_model

_RESERVED_POSITIONS = 2  # RoBERTa counts its positions from 2, so 514 of them hold 512 tokens

log = logging.getLogger(__name__)


def check_text_fits(model: nn.Module, data: Description) -> None:
    """Refuse more kinds of token than a model of transformers has rows for, and more tokens than it has positions."""
    if not data.token_names or not is_transformers_model(model):
        return
    _check_vocabulary(model, len(data.token_names))
    _check_context(model, data.shape[0])


def mask_padding(model: nn.Module, data: Description) -> None:
    """If the samples are padded sentences and the model takes an `attention_mask`, make every call pass one."""
    if data.pad_token is not None and "attention_mask" in inspect.signature(model.forward).parameters:
        model.register_forward_pre_hook(partial(_add_attention_mask, data.pad_token), with_kwargs=True)


def _check_vocabulary(model: Any, kinds: int) -> None:
    rows = getattr(model.get_input_embeddings(), "num_embeddings", kinds)
    if kinds > rows:
        raise InputError(
            f"data.tokenizer has {kinds:,} kinds of token, but the model knows only {rows:,}. Give data.tokenizer the "
            "model's own, or save the model again after resize_token_embeddings."
        )


def _check_context(model: Any, context: int) -> None:
    """Refuse a `context` beyond the model's positions, or only warn if the model still runs on it."""
    positions = getattr(model.config, "max_position_embeddings", None)
    if not isinstance(positions, int) or positions < 1 or context <= positions - _RESERVED_POSITIONS:
        return
    embeddings = getattr(model.base_model, "embeddings", None)
    padding_position = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
    if padding_position is not None:
        positions -= padding_position + 1
    if context <= positions:
        return
    # Rotary positions go on for ever, though the model has not seen the later ones. A table of positions ends.
    if getattr(model.config, "rope_parameters", None) or _accepts_length(model, context):
        log.warning(f"data.context is {context:,}, but the model was trained on at most {positions:,} tokens at once.")
    else:
        raise InputError(f"data.context is {context:,}, but the model has only {positions:,} positions. Lower it.")


def _accepts_length(model: Any, context: int) -> bool:
    """Whether a forward pass on `context` tokens succeeds."""
    token = 1 if getattr(model.config, "pad_token_id", None) == 0 else 0
    try:
        with torch.no_grad(), in_mode(model, is_training=False):
            model(torch.full((1, context), token, device=model.device))
    except (IndexError, RuntimeError, ValueError):
        return False
    return True


@picklable
def _add_attention_mask(
    pad_token: int, model: nn.Module, args: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """Add a mask of the padding to a call's keywords. It is a forward pre-hook."""
    if len(args) != 1 or "attention_mask" in keywords:
        return None  # a caller of the trained model has said what to mask
    return args, {**keywords, "attention_mask": _attention_mask(args[0], pad_token)}


def _attention_mask(tokens: Tensor, pad_token: int) -> Tensor:
    """Return 1 up to each row's last real token, and 0 after. The pad token may also occur within a sentence."""
    real_tokens_to_come = (tokens != pad_token).flip(1).cumsum(1).flip(1)
    is_first = torch.arange(tokens.shape[1], device=tokens.device) == 0  # even an empty row needs one to attend to
    return ((real_tokens_to_come > 0) | is_first).long()
