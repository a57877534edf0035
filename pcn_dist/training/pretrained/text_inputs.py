"""Checks that text fits a model of transformers, and gives a classifier what its tokenizer would give it.

A batch of sentences is only their tokens. A hook on the model works out the rest from those: which are padding, and
each token's position and *type*, which tells the two sentences of a pair apart.
"""

import inspect
import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pcn_dist.data.description import TEXT_READING, Description
from pcn_dist.errors import InputError
from pcn_dist.module.calling import in_mode, output_of
from pcn_dist.module.info import MODEL_ERRORS
from pcn_dist.module.network import HookedNetwork
from pcn_dist.module.probe import trial
from pcn_dist.module.trials import is_close
from pcn_dist.pickling import picklable
from pcn_dist.training.pretrained.source import is_transformers_model

_RESERVED_POSITIONS = 2  # RoBERTa counts its positions from 2, so 514 of them hold 512 tokens
_TRIED_TOKENS = 4  # of the sentence that shows whether a model reads its padding

log = logging.getLogger(__name__)


def check_text_fits(model: nn.Module, data: Description) -> None:
    """Refuse tokens that a model of transformers has no rows for, and more tokens than it has positions."""
    inner = transformers_model_in(model)
    if not data.token_names or inner is None:
        return
    check_tokens_are_known(inner, data, data.greatest_token)
    _check_context(inner, data.shape[0])


def check_tokens_are_known(model: nn.Module, data: Description, greatest_token: int) -> None:
    """Refuse a text whose greatest token has no row in the model. A tokenizer may have such tokens if none is used."""
    rows = known_tokens(model, data)
    if greatest_token >= rows:
        raise InputError(
            f"data.tokenizer has {len(data.token_names):,} kinds of token, but the model knows only {rows:,}, and not "
            f"{data.token_names[greatest_token]!r}, which the text has. Give data.tokenizer the model's own, or save "
            "the model again after resize_token_embeddings."
        )


def known_tokens(model: nn.Module, data: Description) -> int:
    """Return how many of the tokenizer's tokens, from 0, the model has a row for."""
    inner = transformers_model_in(model)
    kinds = len(data.token_names)
    if inner is None:
        return kinds
    return min(getattr(inner.get_input_embeddings(), "num_embeddings", kinds), kinds)


def transformers_model_in(model: nn.Module) -> Any | None:
    """Return the model if it is one of transformers', or the one that PEFT or a network has wrapped, or else None."""
    if isinstance(model, HookedNetwork):
        model = model.model
    inner = getattr(model, "get_base_model", lambda: model)()
    return inner if is_transformers_model(inner) else None


def positions_of(model_config: Any) -> int | None:
    """Return the most tokens that a model of transformers was trained on at once, if its config says."""
    positions = getattr(model_config.get_text_config(), "max_position_embeddings", None)
    return positions if isinstance(positions, int) and positions > 0 else None


def random_tokens(model: nn.Module, data: Description, shares: Tensor) -> Tensor:
    """Return rows of tokens that the model takes, drawn by `shares`: [samples, tokens] of random numbers in 0..1."""
    kinds = known_tokens(model, data)
    tokens = (shares * kinds).long() % kinds
    inner = transformers_model_in(model)
    if inner is None or not inner.config.is_encoder_decoder or not isinstance(inner.config.eos_token_id, int):
        return tokens
    # T5 and BART classify by the end token, and want it equally often in each row, however a trial pass crops that.
    end_token = inner.config.eos_token_id
    tokens[tokens == end_token] = (end_token + 1) % kinds
    tokens[:, min(1, tokens.shape[1] - 1)] = end_token
    return tokens


def mask_padding(model: nn.Module, data: Description) -> None:
    """If the samples are padded sentences, make every call pass an `attention_mask`, and whatever goes with it."""
    if data.pad_token is None:
        return
    inner = transformers_model_in(model) if data.reading >= TEXT_READING else None
    if inner is not None:  # a decoder finds a sentence's last token by this
        inner.config.get_text_config().pad_token_id = data.pad_token
    parameters = inspect.signature((inner or model).forward).parameters
    if "attention_mask" not in parameters:
        return
    hook = partial(
        _add_attention_mask,
        data.pad_token,
        pads_left=data.pads_left,
        adds_positions=data.pads_left and "position_ids" in parameters,
        types=data.token_types if "token_type_ids" in parameters else (),
        separator_token=data.separator_token,
    )
    model.register_forward_pre_hook(hook, with_kwargs=True)


@torch.no_grad()
def warn_if_padding_is_read(model: nn.Module, data: Description) -> None:
    """Warn if a classifier of transformers scores a sentence with its padding otherwise than it does alone."""
    inner = transformers_model_in(model)
    if data.pad_token is None or inner is None or data.shape[0] < 2 * _TRIED_TOKENS:
        return
    sentence = random_tokens(model, data, torch.linspace(0.2, 0.8, _TRIED_TOKENS)[None]).to(inner.device)
    padding = torch.full_like(sentence, data.pad_token)
    padded = torch.cat([padding, sentence] if data.pads_left else [sentence, padding], dim=1)
    try:
        with trial(model), in_mode(model, is_training=False):
            is_unchanged = is_close(output_of(model(padded)), output_of(model(sentence)))
    except MODEL_ERRORS:  # it takes no sentence so short
        return
    if not is_unchanged and data.pad_token not in sentence:
        side = "left" if data.pads_left else "right"
        log.warning(
            f"The model's scores change with the padding, which the tokenizer puts on the {side}. So they hold only "
            "for sentences that are padded to data.context. Check padding_side in its tokenizer_config.json."
        )


def _check_context(model: Any, context: int) -> None:
    """Refuse a `context` beyond the model's positions, or only warn if the model still runs on it."""
    positions = positions_of(model.config)
    if positions is None or context <= positions - _RESERVED_POSITIONS:
        return
    embeddings = getattr(model.base_model, "embeddings", None)
    padding_position = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
    if padding_position is not None:
        positions -= padding_position + 1
    if context <= positions:
        return
    # Rotary positions go on for ever, though the model has not seen the later ones. A table of positions ends.
    if getattr(model.config.get_text_config(), "rope_parameters", None) or _accepts_length(model, context):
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
    pad_token: int,
    model: nn.Module,
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    *,
    pads_left: bool = False,
    adds_positions: bool = False,
    types: Sequence[int] = (),
    separator_token: int | None = None,
) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """Add a mask of the padding to a call's keywords, and perhaps positions and types. It is a forward pre-hook."""
    if len(args) != 1 or "attention_mask" in keywords:
        return None  # a caller of the trained model has said what to mask
    tokens = args[0]
    mask = _attention_mask(tokens.flip(1), pad_token).flip(1) if pads_left else _attention_mask(tokens, pad_token)
    added = {"attention_mask": mask}
    if adds_positions:  # a sentence begins at position 0, as it does alone
        added["position_ids"] = (mask.cumsum(1) - 1).clamp_min(0)
    if types:
        added["token_type_ids"] = _token_types(tokens, mask, types, separator_token)
    return args, added | keywords


def _attention_mask(tokens: Tensor, pad_token: int) -> Tensor:
    """Return 1 up to each row's last real token, and 0 after. The pad token may also occur within a sentence."""
    real_tokens_to_come = (tokens != pad_token).flip(1).cumsum(1).flip(1)
    is_first = torch.arange(tokens.shape[1], device=tokens.device) == 0  # even an empty row needs one to attend to
    return ((real_tokens_to_come > 0) | is_first).long()


def _token_types(tokens: Tensor, mask: Tensor, types: Sequence[int], separator_token: int | None) -> Tensor:
    """Return each token's type. `types` and `separator_token` are as in `Description`."""
    of_first_token, of_first_sentence, of_second_sentence, of_last_token = types
    result = torch.full_like(tokens, of_first_sentence)
    if separator_token is not None:
        is_separator = (tokens == separator_token).long() * mask
        result.masked_fill_(is_separator.cumsum(1) > is_separator, of_second_sentence)
    count = mask.cumsum(1)  # of the real tokens so far
    result.masked_fill_(count == 1, of_first_token)
    return result.masked_fill_(count == count[:, -1:], of_last_token)
