"""Tokenises a text of any length on all of a node's cores, and gets the tokens that it would get in one call.

A long text is cut into pieces. Tokenising each piece alone would not do: a token may span the cut, and many tokenizers
add a mark to the start of whatever they are given. So a cut is made only where the tokenizer is seen to end a token,
and each piece is tokenised behind a *lead*: the text before the cut, whose tokens are then dropped.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from pcn_dist.data.decoding import map_in_order
from pcn_dist.data.tokenizers import HuggingFaceTokenizer, Tokenizer

T = TypeVar("T")
R = TypeVar("R")

_PIECE_CHARACTERS = 2**16
_TASK_CHARACTERS = 2**17  # about what a worker is sent at a time
_LEAD_CHARACTERS = 256  # far more than a token has
_CUTS_TRIED = 16  # in each stretch of `_PIECE_CHARACTERS`
# The best places for a cut are the ends of words. Scripts with no spaces still have punctuation.
_BEFORE_SPACE = re.compile(r"(?<=\S)\s")
_AFTER_LETTER = re.compile(r"(?<=\w)\W")
# The tokens of a run such as "-----" depend on where it begins and ends, which may be out of sight.
_LONG_RUN = re.compile(r"(.{1,4})\1{31}", re.DOTALL)


class Piece(NamedTuple):
    """A stretch of a document."""

    text: str
    lead: str = ""  # the text just before it
    follows_document: bool = False  # it begins a document that is not the first

    def tokens(self, tokenizer: Tokenizer) -> np.ndarray:
        """Return the tokens that this stretch has within its document."""
        if not self.lead:
            return tokenizer.encode(self.text)
        return tokenizer.encode(self.lead + self.text)[len(tokenizer.encode(self.lead)) :]


def pieces_of(blocks: Iterable[str], tokenizer: Tokenizer) -> Iterator[Piece]:
    """Cut a document, given as blocks of any size, into pieces whose tokens join up to the whole document's.

    A stretch with no safe place for a cut stays whole, however long it is.
    """
    if not isinstance(tokenizer, HuggingFaceTokenizer):  # characters and bytes can be cut anywhere
        yield from map(Piece, _stretches(blocks))
        return
    lead = ""
    uncut: list[str] = []
    for stretch in _stretches(blocks):
        cut = _safe_cut(stretch, tokenizer) if uncut else None
        if cut is None:
            uncut.append(stretch)
            continue
        yield Piece("".join(uncut) + stretch[:cut], lead)
        lead = stretch[cut - _LEAD_CHARACTERS : cut]
        uncut = [stretch[cut:]]
    if uncut:
        yield Piece("".join(uncut), lead)


def most_characters(context: int) -> int:
    """Return a length past which no character of a sample is among its first `context` tokens, with room to spare."""
    return max(_TASK_CHARACTERS, _LEAD_CHARACTERS * context)


def on_all_cores(
    work: Callable[[list[T]], R], items: Iterable[T], length_of: Callable[[T], int], tokenizer: Tokenizer
) -> Iterator[R]:
    """Yield the result of `work` on one batch of texts after another. `length_of` counts an item's characters."""
    batches = _batches(items, length_of)
    if isinstance(tokenizer, HuggingFaceTokenizer):
        return map_in_order(work, batches, "Tokenising")
    return map(work, batches)  # sending characters to a worker takes longer than numbering them


def _batches(items: Iterable[T], length_of: Callable[[T], int]) -> Iterator[list[T]]:
    batch = []
    characters = 0
    for item in items:
        batch.append(item)
        characters += length_of(item)
        if characters >= _TASK_CHARACTERS:
            yield batch
            batch = []
            characters = 0
    if batch:
        yield batch


def _stretches(blocks: Iterable[str]) -> Iterator[str]:
    for block in blocks:
        for start in range(0, len(block), _PIECE_CHARACTERS):
            yield block[start : start + _PIECE_CHARACTERS]


def _safe_cut(text: str, tokenizer: Tokenizer) -> int | None:
    """Return a place in the text where the tokens before it are the same, whether or not the text goes on."""
    for cut in _places_to_try(text):
        surroundings = text[cut - _LEAD_CHARACTERS : cut + _LEAD_CHARACTERS]
        if _LONG_RUN.search(surroundings):
            continue
        before = tokenizer.encode(surroundings[:_LEAD_CHARACTERS])
        if np.array_equal(before, tokenizer.encode(surroundings)[: len(before)]):
            return cut
    return None


def _places_to_try(text: str) -> Iterator[int]:
    """Yield some ends of words, from all over the text but its very ends."""
    last = len(text) - _LEAD_CHARACTERS
    step = len(text) // _CUTS_TRIED + 1
    for pattern in (_BEFORE_SPACE, _AFTER_LETTER):
        for start in range(_LEAD_CHARACTERS, last, step):
            if place := pattern.search(text, start, min(start + step, last)):
                yield place.start()
