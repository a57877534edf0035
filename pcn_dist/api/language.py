"""What a stored language model can be asked: to score the next token, and to continue a text.

Its classes are its tokens, and its *context* is the most tokens that it reads at once. A *prompt* is a text. A run on
conversations takes it as the user's first message, and also takes a list of messages.
"""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pcn_dist.api.sampling import Sampling
from pcn_dist.api.stored_run import StoredRun, finite
from pcn_dist.data import text
from pcn_dist.data.chat import Message
from pcn_dist.data.corpora import conversations
from pcn_dist.data.corpora.messages import read_messages
from pcn_dist.data.description import TEXT_READING
from pcn_dist.data.source_data import Reading
from pcn_dist.data.tokenizers import Tokenizer, find_tokenizer
from pcn_dist.engine.tasks import Noise
from pcn_dist.errors import InputError
from pcn_dist.training.pretrained import text_inputs

Prompt = str | Sequence[Message]

# What a token adds to a text depends on no more than so many tokens before it.
_DECODED_TOKENS = 8
_PART_OF_A_CHARACTER = "\N{REPLACEMENT CHARACTER}"

log = logging.getLogger(__name__)


def scores(run: StoredRun, inputs: Any) -> Tensor:
    """Return the probabilities of the next token.

    For a text, a list of texts or the path of a file of them, they are [texts, classes], of the token after each text.
    For rows of token numbers they are [samples, tokens, classes], of the token after each token.
    """
    if isinstance(inputs, os.PathLike):
        inputs = read_prompts(run, Path(inputs))
    elif isinstance(inputs, str) or _is_conversation(inputs):
        inputs = [inputs]

    if isinstance(inputs, Sequence) and inputs and (isinstance(inputs[0], str) or _is_conversation(inputs[0])):
        tokenizer = _tokenizer(run)
        return torch.cat([_probabilities_after_last(run, tokens[None]) for tokens in _encode(run, tokenizer, inputs)])

    batches = _as_token_rows(run, inputs).split(run.experiment.loader.size_in_order)
    return torch.cat([_probabilities_after_each(run, batch).cpu() for batch in batches])


def read_prompts(run: StoredRun, path: Path) -> list[str]:
    """Return each line of a text file that is not empty."""
    if not text.is_text(path):
        raise InputError(f"The run reads text, so it takes a .txt with a prompt on each line, not {path}.")
    reading = Reading(run.experiment.config.data, path.parent)
    content = "".join(text.blocks(path, reading))
    for warning in reading.warnings:
        log.warning(warning)
    prompts = [line for line in content.split("\n") if line]
    if not prompts:
        raise InputError(f"{path} is empty.")
    return prompts


def continuations(run: StoredRun, prompt: Prompt, count: int, sampling: Sampling, samples: int, seed: int) -> list[str]:
    """Return `samples` texts, each of which is the prompt and `count` more tokens, or those before an end token.

    A run on conversations returns its answers alone.
    """
    run.require(run.experiment.description.targets == "tokens", "was not trained on text, so it takes no prompt")
    if seed < 0:
        raise InputError("The seed must be 0 or more.")
    tokenizer = _tokenizer(run)
    generator = torch.Generator().manual_seed(seed)
    end_tokens = torch.tensor(_end_tokens(run, tokenizer), dtype=torch.long)

    (prompt_tokens,) = _encode(run, tokenizer, [prompt])
    tokens = prompt_tokens.repeat(samples, 1)
    lengths = torch.full((samples,), tokens.shape[1])
    has_ended = torch.zeros(samples, dtype=torch.bool)
    for _ in range(count):
        chosen = sampling.draw(_probabilities_after_last(run, tokens), generator)
        has_ended |= torch.isin(chosen, end_tokens)
        if has_ended.all():
            break
        tokens = torch.cat([tokens, chosen[:, None]], dim=1)
        lengths += ~has_ended
    data = run.experiment.description
    first = len(prompt_tokens) if data.chat else len(data.start_tokens)
    return [tokenizer.decode(row[first:length]) for row, length in zip(tokens.tolist(), lengths.tolist(), strict=True)]


def texts_of_next_tokens(run: StoredRun, prompts: Sequence[str], tokens: Sequence[Sequence[int]]) -> list[list[str]]:
    """Return, for each prompt, the text that each of its `tokens` would add to it.

    A token's name may spell a space as `Ġ` or `▁`, and a token that is decoded alone may lose its space.
    """
    tokenizer = _tokenizer(run)
    texts = []
    for prompt_tokens, next_tokens in zip(_encode(run, tokenizer, prompts), tokens, strict=True):
        last_tokens = prompt_tokens[-_DECODED_TOKENS:].tolist()
        texts.append([_added_text(tokenizer, last_tokens, token) for token in next_tokens])
    return texts


def _added_text(tokenizer: Tokenizer, last_tokens: list[int], token: int) -> str:
    """Return the text that `token` adds when it is decoded after `last_tokens`."""
    before = tokenizer.decode(last_tokens)
    after = tokenizer.decode([*last_tokens, token])
    added = after.removeprefix(before) if after.startswith(before) else tokenizer.decode([token])
    name = tokenizer.names[token]
    if added == _PART_OF_A_CHARACTER and name.startswith("<"):
        return name  # a byte's name, such as <c3>, says more
    return added


def _tokenizer(run: StoredRun) -> Tokenizer:
    """Return the run's tokenizer, after checking that it still has the tokens that the run was trained on."""
    name = run.experiment.config.data.tokenizer
    classes = run.experiment.description.classes
    tokenizer = find_tokenizer(name, classes)
    if tuple(tokenizer.names) != classes:
        raise InputError(f"data.tokenizer {name} is not the one that the run was trained with.")
    return tokenizer


def _is_conversation(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], dict)


def _encode(run: StoredRun, tokenizer: Tokenizer, prompts: Sequence[Prompt]) -> list[Tensor]:
    """Return each prompt's tokens as training would have had them: after the start token, or in the chat template."""
    data = run.experiment.description
    chat_format = conversations.format_of(data, tokenizer) if data.chat else None
    rows = []
    for prompt in prompts:
        if chat_format is not None:
            messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else list(prompt)
            row = chat_format.encode_prompt(read_messages(messages, "the prompt")).tolist()
        else:
            run.require(isinstance(prompt, str), "was not trained on conversations, so its prompt is a text")
            row = [*data.start_tokens, *tokenizer.encode(str(prompt)).tolist()]
        if not row:
            raise InputError("The prompt is empty. The model needs at least one token to go on from.")
        text_inputs.check_tokens_are_known(run.experiment.network, data, max(row))
        rows.append(torch.tensor(row))
    return rows


def _end_tokens(run: StoredRun, tokenizer: Tokenizer) -> list[int]:
    """Return the tokens at which generating stops: those that ended the run's texts, and the model's own."""
    data = run.experiment.description
    if data.reading < TEXT_READING:
        return [] if tokenizer.end_token is None else [tokenizer.end_token]
    model = text_inputs.transformers_model_in(run.experiment.network)
    stated = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    if stated is None or tokenizer.end_token is None:  # with no end token, it is not the model's own tokenizer
        return list(data.end_tokens)
    return [*data.end_tokens, *([stated] if isinstance(stated, int) else stated)]


def _context(run: StoredRun) -> int:
    """Return the most tokens that the model reads. In a conversation that is all it can, to keep the prompt."""
    data = run.experiment.description
    model = text_inputs.transformers_model_in(run.experiment.network)
    if not data.chat or model is None:
        return data.shape[0]
    return max(text_inputs.positions_of(model.config) or 0, data.shape[0])


def _as_token_rows(run: StoredRun, inputs: Any) -> Tensor:
    """Check a caller's token numbers, and return them as [samples, tokens]."""
    context = _context(run)
    vocabulary_size = text_inputs.known_tokens(run.experiment.network, run.experiment.description)
    tokens = torch.atleast_2d(torch.as_tensor(inputs))
    are_rows = tokens.dim() == 2 and 0 < tokens.shape[1] <= context and not tokens.is_floating_point()
    if not are_rows or ((tokens < 0) | (tokens >= vocabulary_size)).any():
        raise InputError(
            f"The run takes texts, or rows of up to {context} whole numbers from 0 to {vocabulary_size - 1}."
        )
    return tokens.long()


def _probabilities_after_last(run: StoredRun, tokens: Tensor) -> Tensor:
    """Return [samples, classes] on the CPU, from as many of each row's last tokens as the context holds."""
    context = _context(run)
    if tokens.shape[1] > context:
        kept = min(len(run.experiment.description.start_tokens), context - 1)  # a model may rely on its start token
        tokens = torch.cat([tokens[:, :kept], tokens[:, kept - context :]], dim=1)
    return _probabilities_after_each(run, tokens)[:, -1].cpu()


def _probabilities_after_each(run: StoredRun, tokens: Tensor) -> Tensor:
    """Return the probabilities of the token after each token, as [samples, tokens, classes]."""
    experiment = run.experiment
    probabilities = experiment.tasks.classify(tokens.to(experiment.device), Noise({}))
    vocabulary_size = len(experiment.description.classes)  # a model may have more outputs than there are tokens
    return finite(probabilities[..., :vocabulary_size])
