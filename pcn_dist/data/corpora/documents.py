"""Turns the documents of a corpus into one long row of tokens for each split, with an end token between them."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcn_dist.data.corpora import plain_text
from pcn_dist.data.corpora.text_tables import each_file, texts_in
from pcn_dist.data.corpora.tokenizing import Piece, on_all_cores, pieces_of
from pcn_dist.data.source_data import Reading
from pcn_dist.data.tokenizers import CharacterTokenizer, Tokenizer

# A document is read as blocks of text, one after another.
Document = Iterable[str]


@dataclass(frozen=True)
class DocumentReader:
    """Reads documents from files of plain text, or from the column `column` of tables."""

    reading: Reading
    column: str | None = None

    def documents(self, paths: Sequence[Path], title: str) -> Iterator[Document]:
        """Yield the documents of these files in order, and report progress under `title`. A null is an empty one."""
        for path, on_read in each_file(paths, title):
            if self.column is None:
                yield plain_text.blocks(path, self.reading, on_read)
            else:
                yield from ([text or ""] for text in texts_in(path, self.column, self.reading, on_read))

    def characters(self, paths: Sequence[Path]) -> tuple[set[str], int]:
        """Return the characters that occur in these files' documents, and the number of documents."""
        characters: set[str] = set()
        count = 0
        for document in self.documents(paths, "Finding the characters"):
            count += 1
            for block in document:
                characters.update(block)
        return characters, count

    def tokens(
        self, paths: Sequence[Path], tokenizer: Tokenizer, start_tokens: Sequence[int], split: str
    ) -> Iterator[np.ndarray]:
        """Yield the tokens of all these files' documents, a chunk at a time. Each begins with the `start_tokens`."""
        closing_tokens = () if self.reading.has_old_text_rules else tokenizer.closing_tokens
        separator = _separator(tokenizer, closing_tokens, start_tokens)
        pieces = self._pieces(self.documents(paths, f"Tokenising the {split} split"), tokenizer, separator, split)
        work = functools.partial(_joined_tokens, tokenizer=tokenizer, separator=np.array(separator, np.int32))
        chunks = on_all_cores(work, pieces, lambda piece: len(piece.text), tokenizer)
        first_chunk = next(chunks, None)
        if first_chunk is not None:
            yield np.array(start_tokens, np.int32)
            yield first_chunk
            yield from chunks
            yield np.array(closing_tokens, np.int32)

    def _pieces(
        self, documents: Iterable[Document], tokenizer: Tokenizer, separator: list[int], split: str
    ) -> Iterator[Piece]:
        """Yield the pieces of all documents, and then say how many documents there were."""
        filled = 0
        empty = 0
        for document in documents:
            pieces = pieces_of(document, tokenizer)
            first = next(pieces, None)
            if first is None:
                empty += 1
                continue
            yield first._replace(follows_document=filled > 0)
            yield from pieces
            filled += 1
        if empty:
            self.reading.warn(
                f"Left out, as empty: {empty:,} of the {empty + filled:,} documents of the {split} split."
            )
        if filled > 1:
            parted_by = tokenizer.decode(separator)
            if not parted_by.strip():
                parted_by = "newlines, since the tokenizer has no end token"
            self.reading.note(f"The {split} split has {filled:,} documents, parted by {parted_by}.")


def _joined_tokens(pieces: list[Piece], tokenizer: Tokenizer, separator: np.ndarray) -> np.ndarray:
    parts = []
    for piece in pieces:
        if piece.follows_document:
            parts.append(separator)
        parts.append(piece.tokens(tokenizer))
    return np.concatenate(parts, dtype=np.int32)


def _separator(tokenizer: Tokenizer, closing_tokens: Sequence[int], start_tokens: Sequence[int]) -> list[int]:
    """Return the tokens between two documents: those around each, and the end token, or else a newline.

    The end token stands there once, even if it is also the start token, as OPT's is.
    """
    if tokenizer.end_token is not None and tokenizer.end_token not in (*closing_tokens, *start_tokens):
        return [*closing_tokens, tokenizer.end_token, *start_tokens]
    if closing_tokens or start_tokens:
        return [*closing_tokens, *start_tokens]
    if isinstance(tokenizer, CharacterTokenizer) and "\n" not in tokenizer.names:  # a run on one line of text
        return []
    return tokenizer.encode("\n").tolist()
