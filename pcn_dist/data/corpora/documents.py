"""Turns the documents of a corpus into one long row of tokens for each split, with an end token between them."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcn_dist.data.corpora import plain_text
from pcn_dist.data.corpora.text_tables import texts_in
from pcn_dist.data.corpora.tokenizing import Piece, on_all_cores, pieces_of
from pcn_dist.data.source_data import Reading
from pcn_dist.data.tokenizers import CharacterTokenizer, Tokenizer
from pcn_dist.progress import Progress

# A document is read as blocks of text, one after another.
Document = Iterable[str]


@dataclass(frozen=True)
class DocumentReader:
    """Reads documents from files of plain text, or from the column `column` of tables."""

    reading: Reading
    column: str | None = None

    def documents(self, paths: Sequence[Path], title: str) -> Iterator[Document]:
        """Yield the documents of these files in order, and report progress under `title`. A null is an empty one."""
        sizes = [path.stat().st_size for path in paths]
        with Progress(title, sum(sizes), unit="B") as progress:
            for path, size in zip(paths, sizes, strict=True):
                on_read = functools.partial(_advance, progress, progress.done, size)
                if self.column is None:
                    yield plain_text.blocks(path, self.reading, on_read)
                else:
                    yield from ([text or ""] for text in texts_in(path, self.column, self.reading, on_read))
                on_read(size)

    def characters(self, paths: Sequence[Path]) -> tuple[set[str], int]:
        """Return the characters that occur in these files' documents, and the number of documents."""
        characters: set[str] = set()
        count = 0
        for document in self.documents(paths, "Finding the characters"):
            count += 1
            for block in document:
                characters.update(block)
        return characters, count

    def tokens(self, paths: Sequence[Path], tokenizer: Tokenizer, split: str) -> Iterator[np.ndarray]:
        """Yield the tokens of all these files' documents, a chunk at a time."""
        pieces = self._pieces(self.documents(paths, f"Tokenising the {split} split"), tokenizer, split)
        work = functools.partial(_joined_tokens, tokenizer=tokenizer, separator=_separator(tokenizer))
        return on_all_cores(work, pieces, lambda piece: len(piece.text), tokenizer)

    def _pieces(self, documents: Iterable[Document], tokenizer: Tokenizer, split: str) -> Iterator[Piece]:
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
            self.reading.note(f"The {split} split has {filled:,} documents, parted by {_name_of_separator(tokenizer)}.")


def _advance(progress: Progress, bytes_before: int, size: int, bytes_read: int) -> None:
    """Show that so many bytes have been read of a file of this `size`."""
    progress.advance_to(bytes_before + min(bytes_read, size))


def _joined_tokens(pieces: list[Piece], tokenizer: Tokenizer, separator: np.ndarray) -> np.ndarray:
    parts = []
    for piece in pieces:
        if piece.follows_document:
            parts.append(separator)
        parts.append(piece.tokens(tokenizer))
    return np.concatenate(parts, dtype=np.int32)


def _separator(tokenizer: Tokenizer) -> np.ndarray:
    """Return the tokens that stand between two documents: the end token, or else a newline."""
    if tokenizer.end_token is not None:
        return np.array([tokenizer.end_token])
    if isinstance(tokenizer, CharacterTokenizer) and "\n" not in tokenizer.names:  # a run on one line of text
        return np.empty(0, np.int32)
    return tokenizer.encode("\n")


def _name_of_separator(tokenizer: Tokenizer) -> str:
    if tokenizer.end_token is not None:
        return tokenizer.names[tokenizer.end_token]
    return "newlines, since the tokenizer has no end token"
