"""Draws a language model's next token from its probabilities."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pcn_dist.errors import InputError


@dataclass(frozen=True)
class Sampling:
    """How tokens are drawn. The three settings apply in this order, as they do in Hugging Face's `generate`.

    Attributes:
        temperature: Divides the logits. At 0, the likeliest token is taken.
        top_k: Only so many of the likeliest tokens may be drawn. None allows all.
        top_p: Only the fewest likeliest tokens that together have this probability may be drawn.
    """

    temperature: float = 1.0
    top_k: int | None = None
    top_p: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.temperature < math.inf:
            raise InputError(f"The temperature must be 0 or more, not {self.temperature}.")
        if self.top_k is not None and not (self.top_k >= 1 and self.top_k % 1 == 0):
            raise InputError(f"top-k must be a whole number of 1 or more, not {self.top_k}.")
        if not 0 < self.top_p <= 1:
            raise InputError(f"top-p must be above 0 and at most 1, not {self.top_p}.")

    def draw(self, probabilities: Tensor, generator: torch.Generator) -> Tensor:
        """Return a token for each row of `probabilities`, which are [samples, classes]."""
        if not self.temperature:
            return probabilities.argmax(1)
        return torch.multinomial(self.weights(probabilities), 1, generator=generator)[:, 0]

    def weights(self, probabilities: Tensor) -> Tensor:
        """Return what each token's chance of being drawn is proportional to."""
        weights = (probabilities.double().log() / self.temperature).softmax(1)
        if self.top_k is None and self.top_p == 1:
            return weights
        ranked, order = weights.sort(dim=1, descending=True, stable=True)
        if self.top_k is not None:
            ranked[:, int(self.top_k) :] = 0
        if self.top_p < 1:
            mass_of_likelier = ranked.cumsum(1) - ranked
            ranked[mass_of_likelier >= self.top_p * ranked.sum(1, keepdim=True)] = 0
        return weights.scatter(1, order, ranked)
