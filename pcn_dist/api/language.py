"""What a language model can be asked: to score the next token, and to continue a text."""

import logging
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pcn_dist.api.stored_run import StoredRun, finite
from pcn_dist.data import text
from pcn_dist.data.source_data import Reading
from pcn_dist.data.tokenizers import Tokenizer, find_tokenizer
from pcn_dist.engine.tasks import Noise
from pcn_dist.errors import InputError

log = logging.getLogger(__name__)


def scores(run: StoredRun, inputs: Any) -> Tensor:
    """[texts, classes] of the token after each text, or [samples, tokens, classes] for tokens given as numbers."""
    inputs = read_prompts(run, Path(inputs)) if isinstance(inputs, os.PathLike) else inputs
    inputs = [inputs] if isinstance(inputs, str) else inputs
    if isinstance(inputs, Sequence) and inputs and isinstance(inputs[0], str):
        tokenizer = _tokenizer(run)
        return torch.cat([_of_next(run, _tokens(tokenizer, prompt)[None]) for prompt in inputs])
    tokens, data = torch.atleast_2d(torch.as_tensor(inputs)), run.experiment.description
    is_fit = tokens.dim() == 2 and 0 < tokens.shape[1] <= data.shape[0] and not tokens.is_floating_point()
    if not is_fit or ((tokens < 0) | (tokens >= len(data.classes))).any():
        raise InputError(
            f"The run takes texts, or rows of up to {data.shape[0]} whole numbers from 0 to {len(data.classes) - 1}."
        )
    return torch.cat([_of_each(run, part).cpu() for part in tokens.long().split(run.experiment.loader.size_in_order)])


def read_prompts(run: StoredRun, path: Path) -> list[str]:
    """Each line that is not empty."""
    if not text.is_text(path):
        raise InputError(f"The run reads text, so it takes a .txt with a prompt on each line, not {path}.")
    reading = Reading(run.experiment.config.data, path.parent)
    prompts = [line for line in "".join(text.blocks(path, reading)).split("\n") if line]
    for warning in reading.warnings:
        log.warning(warning)
    if not prompts:
        raise InputError(f"{path} is empty.")
    return prompts


def continuations(run: StoredRun, prompt: str, count: int, temperature: float, samples: int, seed: int) -> list[str]:
    run.require(run.experiment.description.targets == "tokens", "was not trained on text, so it takes no prompt")
    if not 0 <= temperature < math.inf or seed < 0:
        raise InputError("The temperature and the seed must be 0 or more.")
    tokenizer, random = _tokenizer(run), torch.Generator().manual_seed(seed)
    tokens = _tokens(tokenizer, prompt).repeat(samples, 1)
    for _ in range(count):
        chances = _of_next(run, tokens)
        if temperature:
            chosen = torch.multinomial((chances.double().log() / temperature).softmax(1), 1, generator=random)
        else:
            chosen = chances.argmax(1, keepdim=True)
        tokens = torch.cat([tokens, chosen], dim=1)
    return [tokenizer.decode(row) for row in tokens.tolist()]


def _tokenizer(run: StoredRun) -> Tokenizer:
    name, classes = run.experiment.config.data.tokenizer, run.experiment.description.classes
    tokenizer = find_tokenizer(name, classes)
    if tuple(tokenizer.names) != classes:
        raise InputError(f"data.tokenizer {name} is not the one that the run was trained with.")
    return tokenizer


def _tokens(tokenizer: Tokenizer, prompt: str) -> Tensor:
    tokens = torch.tensor(tokenizer.encode(prompt).tolist())
    if not len(tokens):
        raise InputError("The prompt is empty. The model needs at least one token to go on from.")
    return tokens


def _of_next(run: StoredRun, tokens: Tensor) -> Tensor:
    return _of_each(run, tokens[:, -run.experiment.description.shape[0] :])[:, -1].cpu()


def _of_each(run: StoredRun, tokens: Tensor) -> Tensor:
    """A model may have more outputs than there are tokens."""
    chances = run.experiment.tasks.classify(tokens.to(run.experiment.device), Noise({}))
    return finite(chances[..., : len(run.experiment.description.classes)])
